"""Cuts logs into unbroken stretches that the model can follow, and picks the rows that it is judged on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bms.cell.file import Cell
from bms.cell.model import held_temperatures_c
from bms.native import Floats, lib
from hal.logs.table import Block

MAX_ROWS = 300_000  # for all logs together, after steady stretches are merged
MAX_SEGMENTS = 24
MAX_CYCLES = 6  # of each log; over more, the cell ages and the count of charge drifts
JUDGED_ROWS = 12_000
LEAST_ROWS = 20
LEAST_MOVED = 0.001  # of the rated capacity; a stretch with less is a rest
MARGIN_V = 0.1  # beyond the limits, past which a reading is not believed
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
    start_soc: float | None = None  # where a count knows it better than the voltage can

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
            notes.append(
                f"{name}: left out, as it has no stretch of {LEAST_ROWS} rows with a current and a cell's voltage; "
                "give a longer log, or check --time-unit"
            )
        elif not (usable := [part for part in usable if np.ptp(part.charge_ah) >= LEAST_MOVED * cell.rated_ah]):
            notes.append(
                f"{name}: left out, as it moves under {LEAST_MOVED:.1%} of {cell.rated_ah:g} Ah; "
                "check --capacity (in Ah, not mAh) and --current-unit"
            )
        # The start of a long log is kept, because a cell file describes one age.
        most_segments = max(MAX_SEGMENTS // len(logs), 1)
        room = MAX_ROWS // len(logs)
        start = _start_of(usable[:most_segments], room, 2 * MAX_CYCLES * cell.rated_ah)
        if sum(map(len, start)) < sum(map(len, usable)):
            hours = sum(segment.dt_s.sum() for segment in start) / 3600
            notes.append(
                f"{name}: only its first {hours:.3g} h of data are used; the limits for it are {MAX_CYCLES} full "
                f"cycles, {most_segments} unbroken stretches and {room:,} changing rows"
            )
        segments += start
    return segments


def _start_of(segments: list[Segment], rows: int, throughput_ah: float) -> list[Segment]:
    kept: list[Segment] = []
    for segment in segments:
        moved_ah = np.cumsum(np.abs(segment.current_a) * segment.dt_s) / 3600
        # A count that passes the limit at once is wrong input, which the caller has to see.
        allowed = max(int(np.searchsorted(moved_ah, throughput_ah)), 0 if kept else LEAST_ROWS)
        part = segment.rows(slice(min(rows, allowed)))
        if np.isfinite(part.voltage_v).sum() >= LEAST_ROWS:
            kept.append(part)
        if len(part) < len(segment):
            break
        rows, throughput_ah = rows - len(part), throughput_ah - moved_ah[-1]
    return kept


def cell_voltage_v(log: Block) -> tuple[Floats, str]:
    """One cell's voltage and, for a pack's log, a note on which."""
    count = log.cell_voltages_v.shape[1]
    if not count:
        return log.voltage_v, ""
    median_v = np.ma.median(np.ma.masked_invalid(log.cell_voltages_v), axis=1).filled(np.nan)
    mean_v = log.voltage_v / count
    agree = np.abs(mean_v - median_v) < 0.1
    steps_a = np.diff(log.current_a[agree])
    median_response, mean_response = (-np.nansum(np.diff(volts[agree]) * steps_a) for volts in (median_v, mean_v))
    # A vehicle may report its cells far more rarely than its current, and late readings would hide the resistance.
    if agree.mean() > 0.5 and mean_response > 2 * abs(median_response):
        return mean_v, f"fitting the pack's voltage over its {count} cells, as their own readings lag the current"
    return median_v, f"fitting the median of its {count} cells"


def _single_cell(name: str, log: Block, cell: Cell, notes: list[str]) -> Segment:
    voltage_v, note = cell_voltage_v(log)
    if note:
        notes.append(f"{name}: {note}")
    known = np.abs(log.current_a) <= 100 * cell.rated_ah
    possible = (voltage_v >= cell.v_min - MARGIN_V) & (voltage_v <= cell.v_max + MARGIN_V)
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
