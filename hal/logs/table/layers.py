"""The records of a layered export, without the less indented rows for cycles and steps between them."""

import itertools
from collections.abc import Iterable, Iterator

from hal.logs.table.grid import Chunk, Grid, Row
from hal.logs.table.names import meaning_of

_HEAD_ROWS = 30


def records_only(grid: Grid) -> Grid:
    """The grid itself unless an indented header of the signals stands under a less indented one."""
    rows = [fields for _, fields in itertools.islice(grid.head(), _HEAD_ROWS) if "".join(fields).strip()]
    for at in range(1, len(rows)):
        depth = _indent(rows[at])
        if depth > _indent(rows[at - 1]) and {"time", "current", "voltage"} <= {meaning_of(f).role for f in rows[at]}:
            below = [_indent(fields) for fields in rows[at + 1 :]]
            if below and below[0] < depth and depth in below:
                return _Records(grid, depth)
    return grid


def _indent(fields: list[str]) -> int:
    return next((at for at, field in enumerate(fields) if field.strip()), len(fields))


class _Records(Grid):
    def __init__(self, grid: Grid, depth: int) -> None:
        self.where = grid.where
        self.notes = [*grid.notes, "the rows are layered; those that sum up a cycle or a step are skipped"]
        self._grid, self._depth = grid, depth

    def head(self) -> Iterator[Row]:
        return self._records(self._grid.head())

    def chunks(self, first_row: int) -> Iterator[Chunk]:
        return (Chunk(self._records(chunk.rows), chunk.progress) for chunk in self._grid.chunks(first_row))

    def _records(self, rows: Iterable[Row]) -> Iterator[Row]:
        return (row for row in rows if _indent(row[1]) >= self._depth)
