"""Thins a pack's readings into stretches of its median cell's use."""

import math
from array import array

import msgspec
import numpy as np

from bms.cell.file import Cell
from bms.cell.model import held_temperatures_c
from bms.fit.segments import MARGIN_V, Segment
from bms.native import Floats, lib

LONGEST_S, MOST_ROWS = 2 * 86_400.0, 20_000  # of a stretch
LEAST_READINGS, LEAST_SWING = 30, 0.05
LONGEST_ROW_S = 120.0
STEP_C = 0.02  # a smaller change of current is merged into the row
PROMPT_S = 2.5  # in a longer reading, it is not known whether the voltage came before a step or after it
REST_C, PULSE_C = 0.01, 0.2
SOC_BANDS, BAND_K = 10, 10.0
CHARGE, REST, DISCHARGE, PULSE, LASTING = range(5)  # The last is added to the first three, once a load has settled.
SETTLED_ROW_S = 100.0
COLUMNS = 5  # dt_s, current_a, voltage_v, temperature_c, soc

Situation = tuple[int, int, int]  # the band of SOC, the kind of load, and the band of temperature


class Stretch(msgspec.Struct, frozen=True):
    """Unbroken use."""

    ended_s: float  # on the store's clock
    rows: bytes  # `COLUMNS` little-endian floats each
    situations: frozenset[Situation]
    moved_ah: float

    def __post_init__(self) -> None:
        if not self.rows or len(self.rows) % (4 * COLUMNS):
            raise ValueError("a stretch has broken rows")

    @property
    def count(self) -> int:
        return len(self.rows) // (4 * COLUMNS)

    @property
    def columns(self) -> Floats:
        return _columns(self.rows)

    def segment(self) -> Segment:
        dt_s, current_a, voltage_v, temperature_c, _ = self.columns
        known = bool(np.isfinite(temperature_c).any())
        return Segment("use", dt_s, current_a, voltage_v, held_temperatures_c(temperature_c, None), known)


class Thinner:
    """Merges readings while the current is steady, into rows that lengthen after each step. Charge is conserved."""

    def __init__(self, cell: Cell) -> None:
        self._rated_ah, self._step_a = cell.rated_ah, STEP_C * cell.rated_ah
        self._lowest_v, self._highest_v = cell.v_min - MARGIN_V, cell.v_max + MARGIN_V
        self.restart()

    def restart(self) -> None:
        self._rows = array("f")
        self._length_s = self._row_s = self._row_as = self._steady_s = 0.0
        self._level_a = math.nan
        self._last = math.nan, math.nan, math.nan

    @property
    def full(self) -> bool:
        return self._length_s >= LONGEST_S or len(self._rows) >= COLUMNS * MOST_ROWS

    def add(self, dt_s: float, current_a: float, voltage_v: float, temperature_c: float, soc: float) -> None:
        stepped = not abs(current_a - self._level_a) <= self._step_a
        if stepped:
            self._end_row()
            self._level_a, self._steady_s = current_a, 0.0
        if (stepped and dt_s > PROMPT_S) or not self._lowest_v <= voltage_v <= self._highest_v:
            voltage_v = math.nan
        self._row_s += dt_s
        self._row_as += current_a * dt_s
        self._steady_s += dt_s
        self._length_s += dt_s
        self._last = voltage_v, temperature_c, soc
        # A row is also short under a heavy load, which moves along the curve.
        due = self._row_s >= min(0.5 * self._steady_s, LONGEST_ROW_S) or abs(self._row_as) > 15 * self._rated_ah
        if stepped or (due and not math.isnan(voltage_v)) or self._row_s >= min(2 * LONGEST_ROW_S, lib.BMS_GAP_S / 2):
            self._end_row()

    def stretch(self, now_s: float) -> Stretch | None:
        """What there is so far, unless that is too little to teach anything."""
        rows = np.asarray(self._rows, "<f4").tobytes()
        dt_s, current_a, voltage_v, temperature_c, soc = _columns(rows)
        read, charge_ah = np.isfinite(voltage_v), current_a * dt_s / 3600
        if read.sum() < LEAST_READINGS or np.ptp(np.cumsum(charge_ah)) < LEAST_SWING * self._rated_ah:
            return None
        c_rate = current_a / self._rated_ah
        load = np.where(np.abs(c_rate) < REST_C, REST, np.where(c_rate < 0, CHARGE, DISCHARGE))
        load[np.abs(np.diff(c_rate, prepend=c_rate[0])) > PULSE_C] = PULSE
        load[(load != PULSE) & (dt_s >= SETTLED_ROW_S)] += LASTING
        soc_band = np.clip(np.nan_to_num(soc, nan=0.5) * SOC_BANDS, 0, SOC_BANDS - 1)
        bands = np.column_stack([soc_band, load, held_temperatures_c(temperature_c, None) // BAND_K])[read].astype(int)
        situations = frozenset(map(tuple, bands.tolist()))
        return Stretch(now_s, rows, situations, float(np.abs(charge_ah).sum()))

    def _end_row(self) -> None:
        if self._row_s > 0:
            self._rows.extend((self._row_s, self._row_as / self._row_s, *self._last))
        self._row_s = self._row_as = 0.0


def _columns(rows: bytes) -> Floats:
    return np.ascontiguousarray(np.frombuffer(rows, "<f4").reshape(-1, COLUMNS).T, dtype=float)
