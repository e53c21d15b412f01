"""Branch coverage of the safety path, and a mutation run on it: `make test-safety`."""
