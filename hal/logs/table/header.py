"""Finds the table in a grid: the row where its data starts, and the names and units above that."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from hal.errors import InputError
from hal.logs.table.grid import HEAD_ROWS, MAX_COLUMNS, Grid
from hal.logs.table.names import Meaning, is_answer, meaning_of
from hal.logs.table.numbers import is_missing
from hal.logs.table.options import TableOptions
from hal.logs.table.units import folded, unit_named

_HEADER_ROWS = 3  # a group, a name and a unit
# "12V Battery" is a name.
_VALUE = re.compile(r"(?!\d+[A-Za-z]+[ _][A-Za-z]{2})[-+\u2212]?[.,]?\d|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}")
_SIGNALS = ("time", "current", "voltage")
_STANDS_IN_FOR = {
    "cell": "voltage",
    "discharge_current": "current",
    "input_current": "current",
    "input_voltage": "voltage",
}


@dataclass(frozen=True)
class Column:
    index: int
    labels: tuple[str, ...]  # from the top down
    stated_unit: str = ""  # from a row of units

    @property
    def name(self) -> str:
        return " ".join(self.labels)

    @property
    def title(self) -> str:
        return repr(self.name[:60]) if self.name else f"column {self.index + 1}"

    @property
    def meaning(self) -> Meaning:
        if any(map(is_answer, self.labels)):
            return Meaning()
        meanings = [meaning_of(label) for label in (*reversed(self.labels), self.name)]
        return next((meaning for meaning in meanings if meaning.role), meanings[-1])

    def answers_to(self, wanted: str) -> bool:
        return wanted == str(self.index + 1) or folded(wanted) in map(folded, (*self.labels, self.name))


@dataclass(frozen=True)
class Header:
    grid: Grid
    columns: list[Column]
    first_row: int
    signals: int  # how many of time, current and voltage it offers


def find_header(grids: list[Grid], options: TableOptions, *, exclusive: bool) -> Header:
    """The first header that offers the most signals. If `exclusive`, the grids are sheets and only one may do so."""
    best: list[Header] = []
    for grid in grids:
        if header := _best_header(grid, options):
            best.append(header)
            if header.signals == len(_SIGNALS) and not exclusive:
                break
    if not best:
        raise InputError(
            f"{grids[0].where}: found no data rows in the first {HEAD_ROWS} rows. A log needs rows of time, current "
            "and voltage; if this one has them, give --separator or --encoding."
        )
    chosen = max(best, key=_merit)
    rivals = [header.grid.where for header in best if header.signals == chosen.signals > 1]
    if exclusive and len(rivals) > 1:
        raise InputError(f"{' and '.join(rivals)} each hold a log. Choose one with --sheet.")
    return chosen


def _merit(header: Header) -> tuple[int, int]:
    return header.signals, len(header.columns)


def _best_header(grid: Grid, options: TableOptions) -> Header | None:
    best = None
    for header in headers(grid, options):
        if header.signals == len(_SIGNALS):
            return header
        if best is None or _merit(header) > _merit(best):
            best = header
    return best


def headers(grid: Grid, options: TableOptions) -> Iterator[Header]:
    """Each way to read the rows above a run of data rows as a header, the fewest rows first."""
    above: list[list[str]] = []
    width = 0  # of the run of data rows that the previous row belongs to
    for number, raw_fields in grid.head():
        fields = [field.strip() for field in raw_fields]
        if len(fields) > MAX_COLUMNS:
            raise InputError(
                f"{grid.where}, row {number}: more than the limit of {MAX_COLUMNS:,} columns. "
                "Export the log with one sample on each row and fewer columns."
            )
        if not any(fields):
            continue
        if not _is_data(fields):
            above, width = [*above[1 - _HEADER_ROWS :], fields], 0
            continue
        if len(fields) > width:
            width = len(fields)
            named = [_columns(above[-depth:]) for depth in range(1, len(above) + 1)]
            named.sort(key=_repeats_a_signal)  # a row of devices above may tell them apart
            nameless = [Column(index, ()) for index in range(width)]
            for columns in [*(each for each in named if 2 * len(each) > width), nameless]:
                yield Header(grid, columns, number, _count_signals(columns, options))
        above = []


def _repeats_a_signal(columns: list[Column]) -> bool:
    names = [column.name for column in columns if column.meaning.role in ("current", "voltage")]
    return len(set(names)) < len(names)


def _is_data(fields: list[str]) -> bool:
    words = [field for field in fields if not _VALUE.match(field) and not is_missing(field)]
    values = sum(1 for field in fields if _VALUE.match(field))
    names_signals = len({meaning_of(word).role for word in words} & set(_SIGNALS)) > 1
    return len(fields) > 1 and values >= (2 if words else 1) and not names_signals


def _columns(rows: list[list[str]]) -> list[Column]:
    width = max(map(len, rows))
    rows = [[row[0].lstrip("#~ "), *row[1:]] + [""] * (width - len(row)) for row in rows]
    stated = [field for field in rows[-1] if field]
    units = [""] * width
    if len(rows) > 1 and 2 * sum(1 for field in stated if unit_named(field) or field[0] in "[(") >= len(stated):
        units = rows.pop()
    return [Column(at, tuple(row[at] for row in rows if row[at]), units[at].strip("()[] ")) for at in range(width)]


def _count_signals(columns: list[Column], options: TableOptions) -> int:
    roles = {_STANDS_IN_FOR.get(role, role) for column in columns if (role := column.meaning.role)}
    count = 0
    for signal in _SIGNALS:
        wanted = getattr(options, f"{signal}_column")
        count += signal in roles if wanted is None else any(column.answers_to(wanted) for column in columns)
    return count
