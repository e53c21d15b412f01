"""The pack file. See docs/pack-file.md."""
