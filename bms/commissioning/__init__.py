"""Writes a first pack file, and checks one against the pack. See docs/reference/commissioning.md."""
