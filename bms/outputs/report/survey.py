"""What a report keeps of a log as it streams by. None of it grows with the log."""

import math
from collections import defaultdict, deque
from dataclasses import dataclass, field

import numpy as np

from bms.constants import HIGHEST_C, LOWEST_C, Z_95
from bms.estimation.estimator import Estimator
from bms.estimation.health.history import FIELDS
from bms.estimation.tuning import pulse_resistance_ohm
from bms.native import Floats, lib
from bms.outputs.report.thinning import Thinned
from bms.outputs.results import Columns, Extent, Summary
from bms.safety.faults import FaultEvent

LISTED_EVENTS = 20
REST_C = 0.02
BELIEVED_MARGIN_V = 0.7  # beyond the cell's limits
_GAP_STEPS = 10  # a gap is this many times longer than the log's slower steps
_STEP_EDGES_S = np.geomspace(60.0, lib.BMS_GAP_S, 25)  # the shortest that may count as a gap, to the longest


@dataclass
class FaultTally:
    first: FaultEvent
    count: int = 0
    cells: set[int] = field(default_factory=set)


class Survey:
    def __init__(self, estimator: Estimator, summary: Summary) -> None:
        self.estimator, self.summary, self.cell = estimator, summary, estimator.cell
        self.file_ohm = pulse_resistance_ohm(self.cell) * estimator.series
        self.believed_v = self.cell.v_min - BELIEVED_MARGIN_V, self.cell.v_max + BELIEVED_MARGIN_V
        self.over_time: dict[str, Thinned] = defaultdict(Thinned)
        self.over_cycles: dict[str, Thinned] = defaultdict(Thinned)
        self.soc, self.resistance_ohm, self.temperature_c = Extent(), Extent(), Extent()
        self.faults: dict[str, FaultTally] = {}
        self.latest_events: deque[FaultEvent] = deque(maxlen=LISTED_EVENTS)
        self.start_s, self.duration_s, self.longest_rest_s = math.nan, 0.0, 0.0
        self.has_cells, self.generic = False, self.cell.name.startswith("generic-")
        self.impossible_rows = 0
        self.has_past = estimator.faults.time_s > 0
        self._loaded_s = self._cycles = self._last_error_v = self._error_sum_v = 0.0
        self._error_count = 0
        self._heard_s = np.empty(0)
        self._step_counts, self._step_sums_s = np.zeros((2, len(_STEP_EDGES_S) + 1))
        past = dict(zip(FIELDS, estimator.health.history.T, strict=True))
        margin = Z_95 * past["soh_error"]
        self._add_health(past | {"soh_lo": past["soh"] - margin, "soh_hi": past["soh"] + margin})
        summary.on_event = self._add_event

    def add(self, columns: Columns) -> None:
        self.summary.add(columns)
        if math.isnan(self.start_s):
            self.start_s = float(columns["time_s"][0])
        time_s = np.maximum.accumulate(np.maximum(columns["time_s"] - self.start_s, self.duration_s))
        self.duration_s = float(time_s[-1])
        sensors_c = columns["sensors_c"]
        curves = self._voltages(columns) | {"hottest_c": np.fmax.reduce(sensors_c, axis=1, initial=np.nan)}
        heard = np.isfinite(curves["measured_v"]) | np.isfinite(columns["current_a"])
        curves |= {name: np.where(heard, columns[name], np.nan) for name in ("current_a", "soc", "soc_lo", "soc_hi")}
        curves["heard"] = np.where(heard, 0.0, np.nan)
        for name, values in curves.items():
            self.over_time[name].add(time_s, values)
        self._add_health(columns)
        self._add_steps(time_s[heard])
        self._add_rests(time_s, columns["current_a"])
        self.soc.add(columns["soc"])
        self.resistance_ohm.add(columns["resistance_ohm"])
        self.temperature_c.add(sensors_c[(sensors_c >= LOWEST_C) & (sensors_c <= HIGHEST_C)])

    @property
    def last(self) -> dict[str, float]:
        return self.summary.last

    @property
    def mean_error_v(self) -> float:
        """The size of the filter's error in predicting one cell's voltage."""
        return self._error_sum_v / self._error_count / self.estimator.series if self._error_count else math.nan

    @property
    def measured_resistance(self) -> bool:
        """The estimate moves only on a step of current."""
        return self.resistance_ohm.max > self.resistance_ohm.min

    @property
    def gap_s(self) -> float:
        """A longer silence is a gap."""
        return float(_STEP_EDGES_S[self._gap_edge()])

    def gaps(self) -> tuple[int, float]:
        """How many there are, and how many seconds they take."""
        longer = slice(self._gap_edge() + 1, None)
        return int(self._step_counts[longer].sum()), float(self._step_sums_s[longer].sum())

    def _gap_edge(self) -> int:
        slower = np.searchsorted(np.cumsum(self._step_counts), 0.95 * self._step_counts.sum())
        slower_s = self._step_sums_s[slower] / max(self._step_counts[slower], 1)
        return int(np.searchsorted(_STEP_EDGES_S[:-1], _GAP_STEPS * slower_s))

    def _voltages(self, columns: Columns) -> dict[str, Floats]:
        fused_v, error_v = columns["fused_v"], columns["voltage_error_v"]
        self.has_cells = fused_v.shape[1] > 1
        cells_v = fused_v * (fused_v.shape[1] / self.estimator.series)
        impossible = ((cells_v < self.believed_v[0]) | (cells_v > self.believed_v[1])).any(axis=1)
        self.impossible_rows += int(impossible.sum())
        sum_v = fused_v.sum(axis=1)
        # The error is held between the filter's updates. Taken from newer readings, it would flatter the model.
        predicted = (np.diff(error_v, prepend=self._last_error_v) != 0) & ~impossible & np.isfinite(sum_v + error_v)
        self._last_error_v = error_v[-1]
        self._error_sum_v += float(np.abs(error_v[predicted]).sum())
        self._error_count += int(predicted.sum())
        error_v = np.where(predicted, error_v, np.nan)
        return {
            "measured_v": np.where(np.isnan(sum_v), columns["voltage_v"], sum_v),
            "modelled_v": sum_v - error_v,
            "error_v": error_v,
            "lowest_v": np.fmin.reduce(cells_v, axis=1),
            "highest_v": np.fmax.reduce(cells_v, axis=1),
        }

    def _add_health(self, columns: Columns) -> None:
        cycles = np.fmax.accumulate(np.fmax(columns["cycles"], self._cycles))
        self._cycles = cycles.max(initial=self._cycles)
        for name in ("soh", "soh_lo", "soh_hi", "resistance_ohm"):
            self.over_cycles[name].add(cycles, columns[name])

    def _add_steps(self, time_s: Floats) -> None:
        time_s = np.append(self._heard_s, time_s)
        self._heard_s, steps_s = time_s[-1:], np.diff(time_s)
        bins = np.searchsorted(_STEP_EDGES_S, steps_s)
        self._step_counts += np.bincount(bins, minlength=len(self._step_counts))
        self._step_sums_s += np.bincount(bins, steps_s, len(self._step_counts))

    def _add_rests(self, time_s: Floats, current_a: Floats) -> None:
        resting = np.abs(current_a) <= REST_C * self.cell.rated_ah
        loaded_s = np.maximum.accumulate(np.where(resting, self._loaded_s, time_s))
        self._loaded_s = loaded_s[-1]
        self.longest_rest_s = max(self.longest_rest_s, float((time_s - loaded_s).max()))

    def _add_event(self, event: FaultEvent) -> None:
        self.latest_events.append(event)
        if event.raised:
            tally = self.faults.setdefault(event.fault.name, FaultTally(event))
            tally.count += 1
            tally.cells.add(event.cell)
