"""Writes the built-in cells, and checks the models against PyBaMM."""
