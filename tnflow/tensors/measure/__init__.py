"""Numbers from a state or a density operator: entries, means, correlations and samples."""
