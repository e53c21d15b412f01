"""Speed and memory. See docs/speed.md."""
