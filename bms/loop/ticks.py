"""Turns samples, which come at any rate from any source, into the evenly spaced ticks that the estimator takes."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms.estimation.spec import EstimatorSpec
from hal import packed
from hal._native import ffi, lib
from hal.interface import MAX_CHANNELS, UNTOLD, BoardState, Floats, Sample, Status

_SKIP_SILENCE_S = 120.0


class Readings(NamedTuple):
    """The latest value of each channel, with its age. Both are NaN before the first; the value also once too old."""

    values: Floats
    ages_s: Floats
    fresh: NDArray[np.bool_]  # came in this tick

    @property
    def all_fresh(self) -> bool:
        return 0 not in self.fresh.tobytes()  # far quicker than all() on so short an array

    def new(self) -> Floats:
        return self.values if self.all_fresh else np.where(self.fresh, self.values, np.nan)


class Tick(NamedTuple):
    time_s: float
    dt_s: float
    current_a: float  # the mean over `dt_s`
    current_age_s: float
    pack_v: Readings
    cells_v: Readings  # no channels if the pack has only a pack voltage
    temperatures_c: Readings  # one channel for each sensor heard so far
    voltage_currents_a: Floats  # the current at the moment of each of `voltages_v`
    adopts_fit: bool = False  # a health fit from another thread takes effect just before this tick
    clears_faults: bool = False  # and so does a request to clear the latched faults
    sets_soc: float = math.nan  # and the SOC that the owner has set
    board_soc: float = math.nan  # the board's own count, if it tells it
    adopts: EstimatorSpec | None = None  # the estimator changes to this cell just before the tick
    board: BoardState = UNTOLD
    shunt: tuple[float, float] | None = None  # a bank's current and voltage, recorded with its first string

    @property
    def voltages_v(self) -> Readings:
        """Those that the estimator fuses."""
        return self.cells_v if len(self.cells_v.values) else self.pack_v

    @property
    def pack_voltage_v(self) -> float:
        measured = float(self.pack_v.values[0])
        return float(self.voltages_v.values.sum()) if math.isnan(measured) else measured

    @property
    def checking_voltage_v(self) -> float:
        """A new reading of the pack's voltage, if it comes from other sensors than those that are fused."""
        return float(self.pack_v.values[0]) if self.pack_v.fresh[0] and len(self.cells_v.values) else math.nan

    @property
    def complete(self) -> bool:
        return not (math.isnan(self.current_a) or 1 in np.isnan(self.voltages_v.values).tobytes())


class Assembler:
    """`cell_count` is 0 for a pack with only a pack voltage. Tick times are the samples' less `origin_s`."""

    def __init__(
        self, cell_count: int, current_timeout_s: float, voltage_timeout_s: float, origin_s: float = 0.0
    ) -> None:
        self._cell_count, self._origin_s = cell_count, origin_s
        self._last_tick_s: float | None = None
        self._currents = ffi.new("hal_current[]", 1)
        timeouts_s = {"current_timeout_s": current_timeout_s, "voltage_timeout_s": voltage_timeout_s}
        self._latest = ffi.new("hal_latest *", {"currents": self._currents, **timeouts_s})
        self._latest.board_count = math.nan, math.nan
        most = 1 + cell_count + MAX_CHANNELS
        self._readings = ffi.new("hal_reading[]", [(math.nan, math.nan)] * most)
        self._latest.channels[lib.HAL_PACK_V] = self._readings, 1, 1
        self._latest.channels[lib.HAL_CELLS] = self._readings + 1, cell_count, cell_count
        self._latest.channels[lib.HAL_TEMPERATURES] = self._readings + 1 + cell_count, 0, MAX_CHANNELS
        self._numbers, self._fresh = np.empty(3 * most), np.empty(most, bool)
        self._take = (
            lib.HAL_CELLS if cell_count else lib.HAL_PACK_V,
            ffi.from_buffer("double[]", self._numbers),
            ffi.from_buffer(self._fresh),
        )

    def add(self, samples: Iterable[Sample]) -> None:
        data, latest = packed.pack(samples), self._latest
        if (most := latest.current_count + len(data) // packed.HEAD.size) > len(self._currents):
            larger = ffi.new("hal_current[]", 2 * most)
            ffi.memmove(larger, self._currents, ffi.sizeof(self._currents))
            latest.currents = self._currents = larger
        lib.hal_latest_add(latest, data, len(data))

    def tick(self, now_s: float, statuses: Iterable[Status] = ()) -> Tick:
        """The board is the first of `statuses` that has lately told of itself."""
        start_s = now_s if self._last_tick_s is None else self._last_tick_s
        self._last_tick_s = now_s
        count, sensors = lib.hal_latest_take(self._latest, start_s, now_s, *self._take), 1 + self._cell_count
        numbers, fresh = self._numbers[: 2 * count + (self._cell_count or 1)].copy(), self._fresh[:count].copy()
        ages_s = numbers[count : 2 * count]
        return Tick(
            round(now_s - self._origin_s, 6),
            round(now_s - start_s, 6),
            self._latest.mean_current_a,
            self._latest.current_age_s,
            Readings(numbers[:1], ages_s[:1], fresh[:1]),
            Readings(numbers[1:sensors], ages_s[1:sensors], fresh[1:sensors]),
            Readings(numbers[sensors:count], ages_s[sensors:], fresh[sensors:]),
            numbers[2 * count :],
            board_soc=self._latest.board_soc,
            board=self._board(now_s, statuses),
        )

    def _board(self, now_s: float, statuses: Iterable[Status]) -> BoardState:
        for status in statuses:
            if (board := status.board(now_s - self._latest.voltage_timeout_s)) != UNTOLD:
                return board
        return UNTOLD


def log_ticks(samples: Iterable[Sample], assembler: Assembler, period_s: float) -> Iterator[Tick]:
    """The ticks that the loop would have made of a log's samples, but for one long tick across a long silence."""
    start_s = heard_s = math.nan
    number = 0
    for sample in samples:
        if math.isnan(start_s):
            start_s = heard_s = sample.time_s
        while (deadline_s := start_s + number * period_s) < sample.time_s:
            yield assembler.tick(deadline_s)
            number += 1
            if deadline_s - heard_s > _SKIP_SILENCE_S:
                number = max(number, int((sample.time_s - start_s) / period_s))
        assembler.add((sample,))
        heard_s = sample.time_s
    if not math.isnan(start_s):
        yield assembler.tick(start_s + number * period_s)
