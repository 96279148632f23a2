"""Numbers from a state: entries, means, correlations and samples."""
