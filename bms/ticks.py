"""Turns samples, which come at any rate from any source, into the evenly spaced ticks that the estimator takes."""

import bisect
import functools
import math
from collections.abc import Iterable, Iterator, Sequence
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

    def cell_temperatures_c(self, series: int) -> Floats | None:
        """The sensors are taken to lie evenly along the string. One that has timed out is NaN."""
        sensors_c = self.temperatures_c.values
        if not len(sensors_c):
            return None
        return sensors_c[_nearest_sensors(series, len(sensors_c))]


@functools.lru_cache(maxsize=8)
def _nearest_sensors(series: int, sensors: int) -> NDArray[np.int_]:
    return (2 * np.arange(series) + 1) * sensors // (2 * series)


class _Channels:
    """Kept in lists: a frame brings a few values, and NumPy takes ten times as long to store so few."""

    def __init__(self, count: int, *, grows: bool = False) -> None:
        self._grows = grows
        self._values = [math.nan] * count
        self._times_s = [math.nan] * count
        self._fresh = bytearray(count)

    def add(self, time_s: float, values: Sequence[float] | Floats, first: int) -> None:
        if type(values) is not list:
            values = np.asarray(values, dtype=float).tolist()
        count = len(values)
        end = first + count
        if end > len(self._values):
            self._add_beyond_end(time_s, values, first)
        elif math.isfinite(sum(values)):
            self._values[first:end] = values
            self._times_s[first:end] = [time_s] * count
            self._fresh[first:end] = b"\1" * count
        elif count > 1:  # Halving finds the few that are missing.
            self.add(time_s, values[: count // 2], first)
            self.add(time_s, values[count // 2 :], first + count // 2)

    def _add_beyond_end(self, time_s: float, values: Sequence[float] | Floats, first: int) -> None:
        if self._grows:
            more = first + len(values) - len(self._values)
            self._values += [math.nan] * more
            self._times_s += [math.nan] * more
            self._fresh += bytes(more)
        if (room := len(self._values) - first) > 0:
            self.add(time_s, values[:room], first)

    def times_s(self) -> Floats:
        return np.fromiter(self._times_s, float, len(self._times_s))

    def take(self, now_s: float, timeout_s: float) -> Readings:
        values, ages_s = np.fromiter(self._values, float, len(self._values)), now_s - self.times_s()
        fresh = np.frombuffer(self._fresh, bool)
        if 0 in self._fresh:
            values = np.where(fresh | (ages_s <= timeout_s), values, np.nan)
        self._fresh = bytearray(len(fresh))
        return Readings(values, ages_s, fresh)


class Assembler:
    """`cell_count` is 0 for a pack with only a pack voltage. Tick times are the samples' less `origin_s`."""

    def __init__(
        self, cell_count: int, current_timeout_s: float, voltage_timeout_s: float, origin_s: float = 0.0
    ) -> None:
        self._current_timeout_s, self._voltage_timeout_s = current_timeout_s, voltage_timeout_s
        self._origin_s = origin_s
        self._pack_v, self._cells_v = _Channels(1), _Channels(cell_count)
        self._temperatures_c = _Channels(0, grows=True)
        self._fused = self._cells_v if cell_count else self._pack_v
        self._currents: list[tuple[float, float]] = []  # (time_s, current_a), from a little before this tick
        self._last_tick_s: float | None = None

    def add(self, samples: Iterable[Sample]) -> None:
        cells = Quantity.CELLS_V
        for time_s, quantity, values, first in samples:
            if quantity is cells:
                self._cells_v.add(time_s, values, first)
            elif quantity is Quantity.TEMPERATURES_C:
                self._temperatures_c.add(time_s, values, first)
            elif quantity is Quantity.PACK_V:
                self._pack_v.add(time_s, values, first)
            elif math.isfinite(values[0]):
                self._currents.append((time_s, float(values[0])))

    def tick(self, now_s: float, *, adopts_fit: bool = False, clears_faults: bool = False) -> Tick:
        start_s = now_s if self._last_tick_s is None else self._last_tick_s
        tick = Tick(
            time_s=round(now_s - self._origin_s, 6),
            dt_s=round(now_s - start_s, 6),
            current_a=self._mean_current_a(start_s, now_s),
            current_age_s=now_s - self._currents[-1][0] if self._currents else math.nan,
            pack_v=self._pack_v.take(now_s, self._voltage_timeout_s),
            cells_v=self._cells_v.take(now_s, self._voltage_timeout_s),
            temperatures_c=self._temperatures_c.take(now_s, self._voltage_timeout_s),
            voltage_currents_a=self._currents_at(self._fused.times_s()),
            adopts_fit=adopts_fit,
            clears_faults=clears_faults,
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
        times_s, currents_a = map(np.array, zip(*self._currents, strict=True))
        nearest = ((times_s[:-1] + times_s[1:]) / 2).searchsorted(moments_s, side="right")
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
