"""Sources of samples and sinks of results. Knows nothing of estimation."""
