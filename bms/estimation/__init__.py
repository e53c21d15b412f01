"""The estimator of a pack, its results and tuning, its health, and what it has learnt."""
