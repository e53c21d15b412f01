"""Strings in parallel as one battery: how they share the current, and what follows. See docs/reference/parallel.md."""
