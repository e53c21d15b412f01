"""What every kind of file looks like to the rest of the reader: numbered rows of text fields."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

Row = tuple[int, list[str]]  # the number that an editor or a spreadsheet shows, and the fields
Note = Callable[[str, str], None]  # takes a kind and a text, and tells the user once for each kind

HEAD_ROWS = 1000  # the data must start within these
MAX_COLUMNS = 2000
CHUNK_ROWS = 8192
CHUNK_FIELDS = 1 << 18


@dataclass(frozen=True)
class Chunk:
    rows: Iterable[Row]  # may be lazy, so that the fast path never pays for splitting
    progress: float
    plain_lines: list[str] | None = None  # the same rows, where splitting at `separator` is all they need
    separator: str = ""


class Grid(ABC):
    where: str  # how messages name it
    notes: list[str]

    @abstractmethod
    def head(self) -> Iterator[Row]:
        """The first HEAD_ROWS rows, read leniently because title rows follow no rules."""

    @abstractmethod
    def chunks(self, first_row: int) -> Iterator[Chunk]:
        """Every row from that number on. Each call starts afresh."""


def batches(rows: Iterator[Row]) -> Iterator[list[Row]]:
    for first in rows:
        yield [first, *itertools.islice(rows, min(CHUNK_ROWS, CHUNK_FIELDS // (len(first[1]) + 1)))]
