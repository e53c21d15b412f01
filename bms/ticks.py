"""Turns samples, which come at any rate from any source, into the evenly spaced ticks that the estimator takes."""

import bisect
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hal.interface import Floats, Quantity, Sample

_SKIP_SILENCE_S = 120.0
_LATE_VOLTAGE_S = 0.5  # A voltage that comes in many frames is this much older than its arrival, at most.


class Readings(NamedTuple):
    """The latest value of each channel, with its age. Both are NaN before the first; the value also once too old."""

    values: Floats
    ages_s: Floats
    fresh: NDArray[np.bool_]  # came in this tick

    def new(self) -> Floats:
        return np.where(self.fresh, self.values, np.nan)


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
        return not (math.isnan(self.current_a) or np.isnan(self.voltages_v.values).any())

    def cell_temperatures_c(self, series: int) -> Floats | None:
        """The sensors are taken to lie evenly along the string. One that has timed out is NaN."""
        sensors_c = self.temperatures_c.values
        if not len(sensors_c):
            return None
        return sensors_c[(2 * np.arange(series) + 1) * len(sensors_c) // (2 * series)]


class _Channels:
    def __init__(self, count: int, *, grows: bool = False) -> None:
        self._grows = grows
        self._values = np.full(count, np.nan)
        self.times_s = np.full(count, np.nan)
        self._fresh = np.zeros(count, dtype=bool)

    def add(self, sample: Sample) -> None:
        end = sample.first + len(sample.values)
        if self._grows and (more := end - len(self._values)) > 0:
            self._values = np.append(self._values, np.full(more, np.nan))
            self.times_s = np.append(self.times_s, np.full(more, np.nan))
            self._fresh = np.append(self._fresh, np.zeros(more, dtype=bool))
        span = slice(sample.first, end)
        values = np.asarray(sample.values[: len(self._values[span])], dtype=float)
        valid = np.isfinite(values)
        np.copyto(self._values[span], values, where=valid)
        np.copyto(self.times_s[span], sample.time_s, where=valid)
        self._fresh[span] |= valid

    def take(self, now_s: float, timeout_s: float) -> Readings:
        ages_s = now_s - self.times_s
        fresh, self._fresh = self._fresh, np.zeros_like(self._fresh)
        return Readings(np.where(fresh | (ages_s <= timeout_s), self._values, np.nan), ages_s, fresh)


class Assembler:
    """`cell_count` is 0 for a pack with only a pack voltage. Tick times are the samples' less `origin_s`."""

    def __init__(
        self, cell_count: int, current_timeout_s: float, voltage_timeout_s: float, origin_s: float = 0.0
    ) -> None:
        self._current_timeout_s, self._voltage_timeout_s = current_timeout_s, voltage_timeout_s
        self._origin_s = origin_s
        self._channels = {
            Quantity.PACK_V: _Channels(1),
            Quantity.CELLS_V: _Channels(cell_count),
            Quantity.TEMPERATURES_C: _Channels(0, grows=True),
        }
        self._fused = self._channels[Quantity.CELLS_V if cell_count else Quantity.PACK_V]
        self._currents: list[tuple[float, float]] = []  # (time_s, current_a), from a little before this tick
        self._last_tick_s: float | None = None

    def add(self, samples: Iterable[Sample]) -> None:
        for sample in samples:
            if sample.quantity is not Quantity.CURRENT_A:
                self._channels[sample.quantity].add(sample)
            elif math.isfinite(sample.values[0]):
                self._currents.append((sample.time_s, float(sample.values[0])))

    def tick(self, now_s: float) -> Tick:
        start_s = now_s if self._last_tick_s is None else self._last_tick_s
        pack_v, cells_v, temperatures_c = (
            channels.take(now_s, self._voltage_timeout_s) for channels in self._channels.values()
        )
        tick = Tick(
            time_s=round(now_s - self._origin_s, 6),
            dt_s=round(now_s - start_s, 6),
            current_a=self._mean_current_a(start_s, now_s),
            current_age_s=now_s - self._currents[-1][0] if self._currents else math.nan,
            pack_v=pack_v,
            cells_v=cells_v,
            temperatures_c=temperatures_c,
            voltage_currents_a=self._currents_at(self._fused.times_s),
        )
        self._last_tick_s = now_s
        del self._currents[: max(0, bisect.bisect(self._currents, (now_s - _LATE_VOLTAGE_S,)) - 1)]
        return tick

    def _mean_current_a(self, start_s: float, end_s: float) -> float:
        """Each sample holds until the next, or until it times out. Unknown unless most of the interval is covered."""
        if not self._currents:
            return math.nan
        if end_s == start_s:
            time_s, current_a = self._currents[-1]
            return current_a if end_s - time_s <= self._current_timeout_s else math.nan
        charge_as = known_s = 0.0
        next_s = end_s
        for time_s, current_a in reversed(self._currents):
            held_s = max(0.0, min(next_s, time_s + self._current_timeout_s) - max(time_s, start_s))
            charge_as += current_a * held_s
            known_s += held_s
            next_s = min(next_s, time_s)
        return charge_as / known_s if 2 * known_s >= end_s - start_s else math.nan

    def _currents_at(self, moments_s: Floats) -> Floats:
        """The nearest sample's: a device that sends a burst may put the current just after the voltages."""
        if not self._currents:
            return np.full(len(moments_s), np.nan)
        times_s, currents_a = np.array(self._currents).T
        nearest = np.searchsorted((times_s[:-1] + times_s[1:]) / 2, moments_s, side="right")
        return np.where(np.abs(times_s[nearest] - moments_s) <= self._current_timeout_s, currents_a[nearest], np.nan)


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
