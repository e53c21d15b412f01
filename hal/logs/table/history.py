"""A history with one reading on each row, as from Home Assistant or InfluxDB, with a column for each sensor."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime

from hal.errors import InputError
from hal.logs.table.grid import HEAD_ROWS, MAX_COLUMNS, Chunk, Grid, Row, batches
from hal.logs.table.names import meaning_of

MAX_READINGS = 2_000_000  # the export is grouped by sensor, so it has to be sorted in memory
_NAMES = (
    ("entity_id", "_field", "field", "sensor", "signal", "metric", "topic", "parameter", "variable", "name", "key"),
    ("_value", "value", "state"),
    ("last_changed", "_time", "time", "timestamp", "datetime"),
)
_DEVICES = ("device", "host", "source")
_UNITS = ("unit", "units", "unit_of_measurement")
_NO_TAGS = ("", "result", "table", "_start", "_stop", *_UNITS)
_EPOCH = re.compile(r"\d{10}(\d{3}){0,3}(\.\d*)?")
_TITLE_ROWS = 10
_SAME_POLL_S = 0.5


def as_columns(grid: Grid) -> Grid:
    """The grid itself unless it is such a history."""
    for number, fields in itertools.islice(grid.head(), _TITLE_ROWS):
        names = [field.strip().lower() for field in fields]
        found = [next((names.index(name) for name in choice if name in names), -1) for choice in _NAMES]
        if min(found) >= 0 and not any(meaning_of(name).role in ("current", "voltage") for name in names):
            return _History(grid, number + 1, names, found)
    return grid


def _seconds(stamp: str) -> float:
    """Of an ISO 8601 time, or of a count since 1970 whose size shows its unit."""
    if _EPOCH.fullmatch(stamp):
        return float(stamp) / 10.0 ** (len(stamp.partition(".")[0]) - 10)
    moment = datetime.fromisoformat(stamp)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


class _History(Grid):
    def __init__(self, grid: Grid, first_row: int, names: list[str], columns: list[int]) -> None:
        self.where = grid.where
        self.notes = [*grid.notes, "readings are sorted into one row for each moment; each holds until it changes"]
        self._sensors: dict[tuple[str, str, str], int] = {}  # by device, name and unit
        self._readings: list[tuple[float, int, str, int]] = []
        tagged = "_field" in names  # InfluxDB's other columns are tags, which tell series of one name apart
        tags = [at for at, name in enumerate(names) if name in _DEVICES or (tagged and name not in _NO_TAGS)]
        tags = [at for at in tags if at not in columns]
        units = [at for at, name in enumerate(names) if name in _UNITS]
        for number, fields in itertools.chain.from_iterable(chunk.rows for chunk in grid.chunks(first_row)):
            if not "".join(fields).strip() or fields[0].startswith("#"):
                continue
            try:
                sensor, state, stamp = (fields[column].strip() for column in columns)
                if stamp.lower() == names[columns[2]]:  # a repeated header
                    continue
                time_s = _seconds(stamp)
                device, unit = (" ".join(fields[at].strip() for at in each) for each in (tags, units))
            except (IndexError, ValueError):
                raise InputError(
                    f"{self.where}, row {number}: expected a sensor, its state and an ISO 8601 time or one since 1970. "
                    "Correct or delete the row."
                ) from None
            key = (device, sensor, unit)
            self._readings.append((time_s, self._sensors.setdefault(key, len(self._sensors)), state, number))
            if len(self._readings) > MAX_READINGS or len(self._sensors) > MAX_COLUMNS:
                raise InputError(
                    f"{self.where}: the history passes the limit of {MAX_READINGS:,} readings or {MAX_COLUMNS:,} "
                    "sensors. Export fewer days or sensors."
                )
        self._readings.sort()

    def head(self) -> Iterator[Row]:
        uses = Counter(name for _, name, _ in self._sensors)
        labels = [
            (f"{device} {name}" if uses[name] > 1 else name).strip() + f" ({unit})" * bool(unit)
            for device, name, unit in self._sensors
        ]
        yield 1, ["last_changed", *labels]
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
            polled: dict[int, float] = {}
            while at < len(self._readings) and self._readings[at][0] - start_s < _SAME_POLL_S:
                time_s, sensor, _, _ = self._readings[at]
                if polled.setdefault(sensor, time_s) != time_s:  # a fast sensor's next reading
                    break
                _, _, states[sensor], number = self._readings[at]
                at += 1
            yield number, [datetime.fromtimestamp(start_s, UTC).isoformat(), *states]
