"""Optimal charging profiles. See docs/charging.md."""
