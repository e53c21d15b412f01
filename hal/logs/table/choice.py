"""Chooses the column for each signal, by the flags, the names and a sample of the values."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from hal.errors import InputError
from hal.logs.table.header import Column, Header
from hal.logs.table.names import is_answer
from hal.logs.table.numbers import is_missing
from hal.logs.table.options import TableOptions
from hal.logs.table.sign import direction_of
from hal.logs.table.units import folded

_SAMPLE_FIELDS = 50_000
_SAMPLE_ROWS = 1000
_BATTERY_DEVICE = re.compile(r"battery monitor|bms|shunt")
_MOTOR = re.compile(r"motor|rpm")
_LISTED_COLUMNS = 30


@dataclass
class Chooser:
    header: Header
    options: TableOptions

    def __post_init__(self) -> None:
        self.where = self.header.grid.where
        self._by_role: dict[str | None, list[Column]] = defaultdict(list)
        for column in sorted(self.header.columns, key=lambda column: column.meaning.rank):
            self._by_role[column.meaning.role].append(column)
        if any(_MOTOR.search(folded(column.name)) for column in self.header.columns):
            for role in ("current", "voltage"):  # a motor controller's input is the battery
                self._by_role[role] = self._by_role[role] or self._by_role[f"input_{role}"]
        rows = next(self.header.grid.chunks(self.header.first_row)).rows
        count = min(_SAMPLE_ROWS, _SAMPLE_FIELDS // len(self.header.columns))
        self._sample = [texts for _, (_, texts) in zip(range(count), rows, strict=False)]

    def texts(self, column: Column, most: int | None = None) -> list[str]:
        """The column's first values, without the blanks."""
        present = (row[column.index].strip() for row in self._sample if column.index < len(row))
        return list(itertools.islice((text for text in present if text[-1:].isdigit() or not is_missing(text)), most))

    def aligned(self, column: Column) -> list[str]:
        """The column's text on each of the first rows."""
        return [row[column.index] if column.index < len(row) else "" for row in self._sample]

    def all_of(self, role: str | None) -> list[Column]:
        """The columns named like that role, the best first."""
        return self._by_role[role]

    def flagged(self, role: str) -> list[Column] | None:
        """The column that a flag names, no column for "none", or None without the flag."""
        wanted = getattr(self.options, f"{role}_column", None)
        if wanted is None:
            return None
        if wanted.lower() == "none" and role not in ("time", "current"):
            return []
        found = [column for column in self.header.columns if column.answers_to(wanted)]
        found = [column for column in found if wanted == str(column.index + 1)] or found
        if not found:
            raise InputError(f"{self.where}: --{role}-column {wanted!r} names no column. {self._listing()}")
        if any(map(is_answer, found[0].labels)):
            raise InputError(f"{self.where}: ref_* columns are never read. Give --{role}-column another column.")
        return [self._only(role, found)]

    def one(self, role: str, sift: Callable[[str, list[Column]], list[Column]]) -> Column | None:
        """`sift` may narrow down columns whose names are equally good."""
        found = self.flagged(role)
        if found is None:
            found = self.all_of(role)
            found = [column for column in found if column.meaning.rank == found[0].meaning.rank]
            # An installation's export repeats the names for each device, of which one measures the battery.
            found = [column for column in found if _BATTERY_DEVICE.search(folded(column.name))] or found
            found = sift(role, found) if len(found) > 1 else found
        return self._only(role, found) if found else None

    def missing(self, role: str) -> InputError:
        if not any(column.labels for column in self.header.columns):
            return InputError(
                f"{self.where}, row {self.header.first_row}: no header names the columns. Add one, or number them "
                "from 1 with --time-column, --current-column and --voltage-column."
            )
        mend = " or give the right --encoding" * any("cp1252" in note for note in self.header.grid.notes)
        return InputError(
            f"{self.where}: found no {role} column. Name it with --{role}-column{mend}. {self._listing()}"
        )

    def mode(self) -> list[Column]:
        flagged = self.flagged("mode")
        if flagged is not None:
            return flagged
        modes = self.all_of("mode")
        return [column for column in modes if not all(math.isnan(direction_of(t)) for t in self.texts(column))][:1]

    def numbered(self, role: str) -> list[Column]:
        """The best named family of numbered columns, in the order of their numbers."""
        family = self.all_of(role)
        family = [column for column in family if column.meaning.rank == family[0].meaning.rank]
        return sorted(family, key=lambda column: column.meaning.number)

    def cells(self) -> list[Column]:
        pattern = self.options.cell_columns
        if pattern is None:
            found = [(column.meaning.number, column) for column in self.numbered("cell")]
        elif pattern.lower() == "none":
            return []
        else:
            regex = re.compile(r"(\d+)".join(map(re.escape, folded(pattern).split("*", 1))))
            readable = [column for column in self.header.columns if not any(map(is_answer, column.labels))]
            matches = [(regex.fullmatch(folded(column.name)), column) for column in readable if "*" in pattern]
            found = sorted(((int(match[1]), column) for match, column in matches if match), key=lambda item: item[0])
            if not found:
                raise InputError(f"{self.where}: --cell-columns {pattern!r} matches no column. {self._listing()}")
        start = 0 if not found else found[0][0] if pattern else min(found[0][0], 1)
        for expected, (number, column) in enumerate(found, start):
            if number != expected:
                raise InputError(
                    f"{self.where}: cell {expected} should come next, but the next cell voltage is {column.title}. "
                    "Number the cells without gaps or repeats, or give --cell-columns a pattern or 'none'."
                )
        return [column for _, column in found]

    def _only(self, role: str, found: list[Column]) -> Column:
        if len(found) > 1:
            rivals = " or ".join(f"{column.title} (number {column.index + 1})" for column in found[:_LISTED_COLUMNS])
            raise InputError(f"{self.where}: the {role} may be {rivals}. Choose with --{role}-column.")
        return found[0]

    def _listing(self) -> str:
        titles = [column.title for column in self.header.columns]
        return f"The columns are {', '.join(titles[:_LISTED_COLUMNS])}{', ...' * (len(titles) > _LISTED_COLUMNS)}."
