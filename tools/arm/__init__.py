"""The kernels on ARM. See docs/methods/arm.md."""
