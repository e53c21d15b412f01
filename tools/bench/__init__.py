"""Speed and memory. See docs/methods/speed.md."""
