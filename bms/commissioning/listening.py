"""Listens to a pack's sources, and keeps what a diagnosis needs."""

import collections
import math
from collections.abc import Iterable, Sequence

import numpy as np

from bms.loop.cycle import Schedule
from bms.pack.file import BluetoothSource, Pack
from bms.runtime.devices import make_assembler
from hal.interface import MAX_CHANNELS, Clock, Floats, Frame, Quantity, Sample, Source, Status

PATIENCE_S = 5.0
_CONNECTING_S = 30.0  # that a Bluetooth board may take to be found and to answer
_PERIOD_S = 0.1
_KEPT_TICKS = 3000


class Signal:
    """One quantity. Each array has a place for every cell or sensor that there could be."""

    def __init__(self) -> None:
        self.counts = np.zeros(MAX_CHANNELS, dtype=int)
        self.values, self.first_s, self.last_s = np.full((3, MAX_CHANNELS), np.nan)

    def add(self, sample: Sample) -> None:
        values = np.asarray(sample.values, dtype=float)[: max(0, MAX_CHANNELS - sample.first)]
        valid = np.flatnonzero(np.isfinite(values))
        places = sample.first + valid
        self.counts[places] += 1
        self.values[places], self.last_s[places] = values[valid], sample.time_s
        self.first_s[places] = np.fmin(self.first_s[places], sample.time_s)

    @property
    def latest(self) -> Floats:
        """Of those that were heard."""
        return self.values[self.counts > 0]

    @property
    def interval_s(self) -> float:
        """Between two readings of the slowest channel. NaN until one was heard twice."""
        again = self.last_s > self.first_s
        intervals_s = (self.last_s - self.first_s)[again] / (self.counts[again] - 1)
        return float(np.fmax.reduce(intervals_s, initial=math.nan))

    def age_s(self, now_s: float) -> float:
        """Of the oldest channel."""
        return now_s - float(np.fmin.reduce(self.last_s, initial=math.nan))


class Traffic:
    """Notes every ID on a bus, mapped or not, which tells a silent bus from a wrong profile."""

    def __init__(self) -> None:
        self.can_ids: set[int] = set()

    def decode(self, frame: Frame, time_s: float, status: Status) -> list[Sample]:
        self.can_ids.add(frame.can_id)
        return []


class Heard:
    def __init__(self, pack: Pack) -> None:
        self.signals = {quantity: Signal() for quantity in Quantity}
        self.now_s = self.duration_s = 0.0
        # (time_s, a row of new voltages, a row of the currents at their moments)
        self.pairs: collections.deque[tuple[float, Floats, Floats]] = collections.deque(maxlen=_KEPT_TICKS)
        self._assembler = make_assembler(pack)

    @property
    def channel_count(self) -> int:
        return sum(len(signal.latest) for signal in self.signals.values())

    def add(self, now_s: float, samples: Iterable[Sample]) -> None:
        for sample in samples:
            if isinstance(sample.quantity, Quantity):
                self.signals[sample.quantity].add(sample)
            self._assembler.add([sample])
        self.now_s, tick = now_s, self._assembler.tick(now_s)
        if tick.voltages_v.fresh.any():
            self.pairs.append((now_s, tick.voltages_v.new(), tick.voltage_currents_a))


def listen(pack: Pack, sources: list[Source], clock: Clock, duration_s: float) -> Heard:
    """Without a duration, it goes on while cells that take turns are still coming in."""
    return listen_to_all([(pack, sources)], clock, duration_s)[0]


def listen_to_all(
    parts: Sequence[tuple[Pack, list[Source]]], clock: Clock, duration_s: float, round_s: float = 0.0
) -> list[Heard]:
    """At once, since boards may share a port. `round_s` is how long they may then take to be asked."""
    heard, schedule = [Heard(pack) for pack, _ in parts], Schedule(clock, _PERIOD_S, duration_s)
    news_s, known = schedule.start_s, 0
    news_s += _CONNECTING_S * any(isinstance(source, BluetoothSource) for pack, _ in parts for source in pack.sources)
    for now_s in schedule:
        for own, (_, sources) in zip(heard, parts, strict=True):
            own.add(now_s, (sample for source in sources for sample in source.read(now_s)))
            own.duration_s = now_s - schedule.start_s
        if (count := sum(own.channel_count for own in heard)) > known:
            news_s, known = now_s, count
        if all(source.status.finished for _, sources in parts for source in sources):
            break
        if math.isinf(duration_s) and now_s - news_s >= max(PATIENCE_S, round_s):
            break
    return heard
