"""The virtual pack as a pack file describes it."""
