"""The kernels on ARM. See docs/arm.md."""
