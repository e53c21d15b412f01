"""Learns the pack's own cell from its use. See docs/reference/learning.md."""
