"""What an estimator has learnt, as a snapshot that outlives a release."""
