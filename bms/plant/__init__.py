"""The virtual pack of a pack file, and the ways to close the loop around it."""
