"""The compiled loops: free functions on integer arrays and flat vectors, without any state."""
