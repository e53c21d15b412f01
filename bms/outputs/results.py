"""Estimates as rows: the columns of `--out`, and the summary of `--json`."""

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms.estimation.estimator import COLUMNS, Estimate, Estimator
from bms.estimation.health.history import LONGEST_CYCLES
from bms.estimation.side_reactions import MARKS, SIDE_COLUMNS
from bms.loop.cycle import Result
from bms.process.worker import Spool
from bms.safety.faults import FaultEvent, names_in
from bms.safety.limits import REASONS
from hal.interface import Floats
from hal.logs.table import TableWriter

INPUT_COLUMNS = ("time_s", "current_a", "voltage_v")
_RIDE_THROUGH_COLUMNS = ("discharge_ride_through_a", "discharge_ride_through_s")
_ENERGY_COLUMNS = ("energy_in_wh", "energy_out_wh")
OUT_COLUMNS = (
    *INPUT_COLUMNS,
    *(name for name in COLUMNS if name not in {*SIDE_COLUMNS, *_RIDE_THROUGH_COLUMNS, *_ENERGY_COLUMNS}),
    "faults",
)
BANK_COLUMNS: tuple[str, ...] = (*OUT_COLUMNS, "board_soc", *_ENERGY_COLUMNS)
LISTED_EVENTS = 1000
# These hold from the first tick: a limit is zero, not unknown, while the cells have not been heard.
_NEVER_GUESSED = {"ready", "fault_bits", *(name for name in COLUMNS if name.startswith(("charge_", "discharge_")))}

LONGEST_TIME_S = 360_000.0  # the kernels' "not in sight"
_HORIZONS = {
    **dict.fromkeys(("time_to_empty_s", "time_to_full_s"), LONGEST_TIME_S),
    **dict.fromkeys(("life_cycles", "life_cycles_lo", "life_cycles_hi"), LONGEST_CYCLES),
}
# Each mark, with its estimate and the bound.
_MARKED = {"side_current_mark": ("side_current_a", "side_current_bound_a"), "film_mark": ("film_ohm", "film_bound_ohm")}

Row = tuple[float, ...]
Columns = dict[str, NDArray[Any]]


def out_columns(estimator: Estimator) -> tuple[str, ...]:
    """Newer columns are last, so that released columns keep their places."""
    return (*OUT_COLUMNS, *estimator.side_reactions, "board_soc", *_ENERGY_COLUMNS)


def row(result: Result) -> Row:
    tick = result.tick
    return tick.time_s, tick.current_a, tick.pack_voltage_v, *result.estimate.row(), tick.board_soc


def columns_of(rows: Sequence[Row]) -> Columns:
    return finished(dict(zip((*INPUT_COLUMNS, *COLUMNS, "board_soc"), np.array(rows, dtype=float).T, strict=True)))


def finished(columns: Columns) -> Columns:
    """The inputs and estimates as `--out` has them."""
    patterns, which = np.unique(columns["fault_bits"], return_inverse=True)
    names = np.array([" ".join(names_in(bits)) for bits in patterns.tolist()], dtype=object)
    return _blank_guesses(columns) | {"faults": names[which]} | _marked(columns)


def _marked(columns: Columns) -> Columns:
    """The marks in words, and blanks for what is not estimated."""
    marked = {}
    for mark, names in _MARKED.items():
        marked[mark] = np.array(MARKS, dtype=object)[columns[mark].astype(int)]
        estimated = (columns[mark] > 0) & (columns["ready"] > 0)
        marked |= {name: np.where(estimated, columns[name], np.nan) for name in names}
    return marked


def describe_side_reactions(last: Mapping[str, float]) -> list[str]:
    lines = []
    for label, unit, (mark, (value, bound)) in zip(("Side", "Film"), ("mA", "mOhm"), _MARKED.items(), strict=True):
        figures = f"{1000 * last[value]:.4g} ± {1000 * last[bound]:.2g} {unit}"
        if last[mark] == MARKS.index("observable"):
            lines.append(f"{label:<11}{figures}, observable")
        elif last[mark]:
            lines.append(f"{label:<11}not observable: the error swamps it ({figures})")
    return lines


def _blank_guesses(columns: Columns) -> Columns:
    """Before its first valid reading the estimator holds only priors."""
    ready = columns["ready"].astype(bool)
    if ready.all():
        return columns
    return columns | {name: np.where(ready, columns[name], np.nan) for name in COLUMNS if name not in _NEVER_GUESSED}


def for_display(estimate: Estimate | Mapping[str, float]) -> dict[str, float]:
    """NaN stands for what nobody should be shown as a number: priors, and ends that are not in sight."""
    values = dict(zip(COLUMNS, estimate.row(), strict=True)) if isinstance(estimate, Estimate) else dict(estimate)
    if not values["ready"]:
        return {name: value if name in _NEVER_GUESSED else math.nan for name, value in values.items()}
    return values | {name: math.nan for name, horizon in _HORIZONS.items() if values[name] > horizon - 0.5}


class RowSpool:
    """Writes a live run's rows off the loop's thread. The file appears at the end, if it is whole and has a row."""

    def __init__(self, path: str, names: Sequence[str], to_columns: Callable[[list[Row]], Columns]) -> None:
        self._writer = TableWriter(path, names).__enter__()
        self._spool = Spool[Row](path, lambda rows: self._writer.write(to_columns(rows)))
        self._empty = True

    def add(self, values: Row) -> None:
        """The time comes first."""
        self._empty = False
        self._spool.add(values[0], values)

    def close(self) -> None:
        with contextlib.suppress(_NoRows), contextlib.ExitStack() as stack:
            stack.push(self._writer)
            self._spool.close()
            if self._empty:
                raise _NoRows  # A run that failed to start leaves an earlier file as it was.


class _NoRows(Exception):
    pass


class RowWriter(RowSpool):
    def __init__(self, path: str, names: Sequence[str] = OUT_COLUMNS) -> None:
        super().__init__(path, names, columns_of)

    def consume(self, result: Result) -> None:
        self.add(row(result))


class Extent:
    """How many valid readings there were, and their range."""

    def __init__(self) -> None:
        self.count, self.min, self.max = 0, math.inf, -math.inf

    def add(self, values: Sequence[float] | Floats) -> None:
        valid = np.asarray(values)[np.isfinite(values)]
        if len(valid):
            self.count += len(valid)
            self.min, self.max = min(self.min, float(valid.min())), max(self.max, float(valid.max()))

    def as_dict(self) -> dict[str, float | None]:
        lowest, highest = (self.min + 0.0, self.max + 0.0) if self.count else (None, None)
        return {"count": self.count, "min": lowest, "max": highest}


class Summary:
    def __init__(self) -> None:
        self.rows = 0
        self.last: dict[str, float] = {}
        self.readings = {"current_a": Extent(), "voltage_v": Extent()}
        self.events: list[FaultEvent] = []  # the first LISTED_EVENTS
        self.event_count = 0
        self.on_event: Callable[[FaultEvent], object] = lambda _: None
        self._start_s = math.nan

    def add_events(self, events: Iterable[FaultEvent]) -> None:
        for event in events:
            self.event_count += 1
            if len(self.events) < LISTED_EVENTS:
                self.events.append(event)
            self.on_event(event)

    def add(self, columns: Columns) -> None:
        if not self.rows:
            self._start_s = float(columns["time_s"][0])
        self.rows += len(columns["time_s"])
        self.last = {name: float(columns[name][-1]) for name in ("time_s", *COLUMNS) if name not in _MARKED}
        self.last |= {mark: MARKS.index(columns[mark][-1]) for mark in _MARKED}

    def as_dict(self) -> dict[str, Any]:
        return {
            "rows": self.rows,
            "duration_s": round(self.last["time_s"] - self._start_s, 6),
            **{name: value if math.isfinite(value) else None for name, value in self.last.items()},
            **{name: REASONS[int(value)] for name, value in self.last.items() if name.endswith("_reason")},
            **{mark: MARKS[int(self.last[mark])] for mark in _MARKED},
            "faults": list(names_in(self.last["fault_bits"])),
            "event_count": self.event_count,
            "events": [event.as_dict() for event in self.events],
            "ready": bool(self.last["ready"]),
            "readings": {name: extent.as_dict() for name, extent in self.readings.items()},
        }
