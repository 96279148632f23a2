"""The mixed canonical form: isometries around a centre, and what is done at that centre."""
