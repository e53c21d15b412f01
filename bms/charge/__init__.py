"""Optimal charging profiles. See docs/reference/charging.md."""
