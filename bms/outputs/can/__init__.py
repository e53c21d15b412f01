"""Our own CAN frames. See docs/can-frames.md."""
