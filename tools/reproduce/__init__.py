"""The five papers, redone with the product. `make reproduce` runs them. See docs/methods/reproductions.md."""
