"""A history with one reading on each row, as Home Assistant exports it, as a grid with one column for each sensor."""

import itertools
from collections.abc import Iterator
from datetime import UTC, datetime

from hal.errors import InputError
from hal.logs.table.grid import HEAD_ROWS, MAX_COLUMNS, Chunk, Grid, Row, batches

MAX_READINGS = 2_000_000  # the export is grouped by sensor, so it has to be sorted in memory
_NAMES = ("entity_id", "state", "last_changed")
_SAME_POLL_S = 0.5


def as_columns(grid: Grid) -> Grid:
    """The grid itself unless it is such a history."""
    number, fields = next(grid.head(), (1, []))
    names = [field.strip().lower() for field in fields]
    return _History(grid, number + 1, [names.index(name) for name in _NAMES]) if set(_NAMES) <= set(names) else grid


class _History(Grid):
    def __init__(self, grid: Grid, first_row: int, columns: list[int]) -> None:
        self.where = grid.where
        self.notes = [*grid.notes, "readings are sorted into one row for each moment; each holds until it changes"]
        self._sensors: dict[str, int] = {}
        self._readings: list[tuple[float, int, str, int]] = []
        for number, fields in itertools.chain.from_iterable(chunk.rows for chunk in grid.chunks(first_row)):
            if not "".join(fields).strip():
                continue
            try:
                sensor, state, stamp = (fields[column].strip() for column in columns)
                moment = datetime.fromisoformat(stamp)
            except (IndexError, ValueError):
                raise InputError(
                    f"{self.where}, row {number}: expected a sensor, its state and an ISO 8601 time. Delete the row."
                ) from None
            time_s = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
            self._readings.append((time_s, self._sensors.setdefault(sensor, len(self._sensors)), state, number))
            if len(self._readings) > MAX_READINGS or len(self._sensors) > MAX_COLUMNS:
                raise InputError(
                    f"{self.where}: the history passes the limit of {MAX_READINGS:,} readings or {MAX_COLUMNS:,} "
                    "sensors. Export fewer days or sensors."
                )
        self._readings.sort()

    def head(self) -> Iterator[Row]:
        yield 1, ["last_changed", *self._sensors]
        yield from itertools.islice(self._rows(), HEAD_ROWS)

    def chunks(self, first_row: int) -> Iterator[Chunk]:
        for batch in batches(self._rows()):
            done_s = datetime.fromisoformat(batch[-1][1][0]).timestamp() - self._readings[0][0]
            yield Chunk(batch, min(done_s / (self._readings[-1][0] - self._readings[0][0] or 1.0), 1.0))

    def _rows(self) -> Iterator[Row]:
        states = [""] * len(self._sensors)
        at = 0
        while at < len(self._readings):
            start_s = self._readings[at][0]
            while at < len(self._readings) and self._readings[at][0] - start_s < _SAME_POLL_S:
                _, sensor, states[sensor], number = self._readings[at]
                at += 1
            yield number, [datetime.fromtimestamp(start_s, UTC).isoformat(), *states]
