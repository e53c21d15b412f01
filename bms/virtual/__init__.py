"""The parts of a virtual pack, each with its keys in the pack file's `[virtual]`."""
