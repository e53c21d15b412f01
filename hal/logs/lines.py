"""The lines of a text log, none of which may fill the memory."""

import io
from collections.abc import Iterator
from pathlib import Path

from hal.errors import InputError

MAX_LINE_CHARACTERS = 100_000


def bounded_lines(file: io.TextIOBase, path: Path) -> Iterator[str]:
    number = 0
    while line := file.readline(MAX_LINE_CHARACTERS + 1):
        number += 1
        if len(line) > MAX_LINE_CHARACTERS and not line.endswith("\n"):
            raise InputError(
                f"{path}: line {number} is over the limit of {MAX_LINE_CHARACTERS:,} characters; "
                "check that this is the log"
            )
        yield line


class LineFile(io.TextIOBase):
    """Lines as the file that python-can's readers want."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = lines

    def readline(self, _size: int = -1, /) -> str:  # type: ignore[override]
        return next(self._lines, "")
