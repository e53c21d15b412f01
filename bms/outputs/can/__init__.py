"""Our own CAN frames. See docs/reference/can-frames.md."""
