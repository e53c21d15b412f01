"""Scripts that measure, check and generate. See README.md."""
