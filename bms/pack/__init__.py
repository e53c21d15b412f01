"""The pack file. See docs/reference/pack-file.md."""
