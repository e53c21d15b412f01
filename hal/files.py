"""Opens a file whether or not it is gzipped."""

import codecs
import gzip
import io
from pathlib import Path
from typing import Any


def open_binary(path: Path) -> Any:
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if compressed else path.open("rb")


def open_text(path: Path) -> io.TextIOWrapper:
    """For files in which all that matters is ASCII, so that a legacy code page needs no guess."""
    with open_binary(path) as file:
        wide = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    return io.TextIOWrapper(open_binary(path), "utf-16" if wide else "utf-8-sig", errors="replace")
