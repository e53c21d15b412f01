"""Cuts logs into unbroken stretches that the model can follow, and picks the rows that it is judged on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bms.cell import Cell
from bms.model import held_temperatures_c
from bms.native import Floats, lib
from hal.table import Block

MAX_ROWS = 300_000  # for all logs together, after steady stretches are merged
MAX_SEGMENTS = 24
JUDGED_ROWS = 12_000
LEAST_ROWS = 20
STEADY_C = 0.01
STEADY_STEP_S = 10.0


@dataclass(frozen=True)
class Segment:
    name: str
    dt_s: Floats
    current_a: Floats
    voltage_v: Floats  # NaN where it is missing or impossible
    surface_c: Floats
    has_temperature: bool

    def __len__(self) -> int:
        return len(self.dt_s)

    @property
    def charge_ah(self) -> Floats:
        """Taken out since the start."""
        return np.cumsum(self.current_a * self.dt_s) / 3600

    def rows(self, part: slice) -> "Segment":
        columns = (self.dt_s[part].copy(), self.current_a[part], self.voltage_v[part], self.surface_c[part])
        columns[0][:1] = 0.0
        return Segment(self.name, *columns, self.has_temperature)

    def judged_rows(self, count: int, capacity_ah: float) -> tuple[NDArray[np.intp], Floats]:
        """Up to `count` rows, spread evenly over rows, time and charge alike, and the share that each stands for."""
        valid = np.isfinite(self.voltage_v)
        step_s = np.minimum(self.dt_s, 120.0)
        measures = (np.ones(len(self)), step_s, step_s * (np.abs(self.current_a) + 1e-3 * capacity_ah))
        weight = np.sum([valid * measure / max(measure[valid].sum(), 1e-30) for measure in measures], axis=0)
        targets = (np.arange(count) + 0.5) / count * weight.sum()
        rows, hits = np.unique(np.searchsorted(np.cumsum(weight), targets), return_counts=True)
        return rows, hits / count


def cut(logs: dict[str, Block], cell: Cell, notes: list[str]) -> list[Segment]:
    """`cell` gives the size and the voltage limits. Whatever is left out is added to `notes`."""
    segments = []
    for name, log in logs.items():
        whole = _single_cell(name, log, cell, notes)
        breaks = np.flatnonzero(whole.dt_s > lib.BMS_GAP_S)
        parts = [whole.rows(slice(a, b)) for a, b in zip([0, *breaks], [*breaks, len(whole)], strict=True)]
        usable = [_merge_steady(part, cell) for part in parts if np.isfinite(part.voltage_v).sum() >= LEAST_ROWS]
        if not usable:
            notes.append(f"{name}: left out, as it has no stretch of {LEAST_ROWS} rows with a cell's voltage")
        # The start of a long log is kept, because a cell file describes one age.
        most_segments = max(MAX_SEGMENTS // len(logs), 1)
        room = MAX_ROWS // len(logs)
        if len(usable) > most_segments or sum(map(len, usable)) > room:
            notes.append(f"{name}: only its first {most_segments} stretches, up to {room} changing rows, are used")
        for segment in usable[:most_segments]:
            if room >= LEAST_ROWS:
                segments.append(segment.rows(slice(room)))
            room -= len(segment)
    return segments


def _single_cell(name: str, log: Block, cell: Cell, notes: list[str]) -> Segment:
    voltage_v = log.voltage_v
    if log.cell_voltages_v.shape[1]:
        notes.append(f"{name}: fitting the median of its {log.cell_voltages_v.shape[1]} cells")
        voltage_v = np.ma.median(np.ma.masked_invalid(log.cell_voltages_v), axis=1).filled(np.nan)
    known = np.abs(log.current_a) <= 100 * cell.rated_ah
    possible = (voltage_v >= cell.v_min - 0.1) & (voltage_v <= cell.v_max + 0.1)
    time_s = log.time_s[known]
    return Segment(
        name,
        np.diff(time_s, prepend=time_s[:1]),
        log.current_a[known],
        np.where(possible, voltage_v, np.nan)[known],
        held_temperatures_c(log.temperature_c, None)[known],
        bool(np.isfinite(log.temperature_c).any()),
    )


def _merge_steady(segment: Segment, cell: Cell) -> Segment:
    """Joins rows in which the current has long been steady. Charge is conserved."""
    time_s, current_a = np.cumsum(segment.dt_s), segment.current_a
    level = np.round(current_a / (5 * STEADY_C * cell.rated_ah))
    changed = np.abs(np.diff(current_a, prepend=np.inf)) > STEADY_C * cell.rated_ah
    changed |= np.diff(level, prepend=np.inf) != 0
    since_s = time_s - np.maximum.accumulate(np.where(changed, time_s, 0.0))
    kept = (since_s < STEADY_STEP_S) | (np.diff(time_s // STEADY_STEP_S, prepend=-1) > 0) | np.append(changed[1:], True)
    dt_s = np.diff(time_s[kept], prepend=0.0)
    charge_as = np.diff(np.cumsum(current_a * segment.dt_s)[kept], prepend=0.0)
    mean_a = np.where(dt_s > 1e-3, charge_as / np.maximum(dt_s, 1e-3), current_a[kept])
    return Segment(
        segment.name, dt_s, mean_a, segment.voltage_v[kept], segment.surface_c[kept], segment.has_temperature
    )
