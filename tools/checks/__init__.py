"""The checks beyond `make test`."""
