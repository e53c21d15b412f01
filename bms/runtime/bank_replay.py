"""Replays the recordings of a bank's strings together."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bms.loop.cycle import Result, estimate_tick, tick_events
from bms.loop.ticks import Tick
from bms.pack.file import Pack
from bms.runtime.bank_control import BankControl
from bms.runtime.devices import make_assembler
from bms.storage.recording import Recording, bridged
from hal.errors import InputError


def replay_bank(pack: Pack, folder: Path) -> Iterator[Result]:
    """It ends with the shortest recording."""
    paths = [folder / f"{string.name}.rec" for string in pack.strings]
    if sorted(paths) != sorted(folder.glob("*.rec")):
        raise InputError(
            f"{folder}: does not hold just {', '.join(path.name for path in paths)}; give the folder that "
            "`bms run --record` made for this bank. Hourly parts replay one string at a time, without --pack"
        )
    recordings = [Recording(path) for path in paths]
    estimators = [recording.estimator() for recording in recordings]
    control = BankControl(pack, [(each, own.spec) for each, own in zip(estimators, recordings, strict=True)])
    active = [tuple(estimator.faults.active()) for estimator in estimators]

    def advance(index: int, tick: Tick) -> Result:
        estimator = estimators[index]
        estimate = estimate_tick(estimator, tick)
        if (events := tick_events(estimator, tick)) or tick.adopts:
            active[index] = tuple(estimator.faults.active())
        return Result(tick, estimate, 0, events, active[index])

    unheard = make_assembler(pack).tick(0.0)
    for ticks in _together(recordings):
        first = ticks[0]
        if any(tick.time_s != first.time_s for tick in ticks):
            raise InputError(f"{folder}: the recordings part at {first.time_s:g} s; replay each string's by itself")
        current_a, voltage_v = first.shunt or (math.nan, math.nan)
        pack_v = unheard.pack_v._replace(values=np.array([voltage_v]))
        shunt = unheard._replace(time_s=first.time_s, dt_s=first.dt_s, current_a=current_a, pack_v=pack_v)
        yield control.step(ticks, shunt, advance)


def _together(recordings: list[Recording]) -> Iterator[tuple[Tick, ...]]:
    """The ticks that one string has lost to damage are left out for all."""
    streams, last_s = [recording.ticks() for recording in recordings], math.nan
    for ticks in zip(*streams, strict=False):
        level = list(ticks)
        while any(recording.lost_blocks for recording in recordings):
            times_s = [tick.time_s for tick in level]
            if min(times_s) == max(times_s):
                break
            behind = times_s.index(min(times_s))
            if (later := next(streams[behind], None)) is None:
                return
            level[behind] = bridged(later, last_s)._replace(adopts=later.adopts or level[behind].adopts)
        last_s = level[0].time_s
        yield tuple(level)
