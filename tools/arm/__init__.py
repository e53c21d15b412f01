"""The kernels and the runtime on ARM, and the wheels for it. See docs/methods/arm.md."""
