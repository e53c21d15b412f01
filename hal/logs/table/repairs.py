"""Mends what takes the neighbouring rows to see: a time of zero among rising ones, and signals on alternate rows."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hal.logs.table.block import Floats, Signals
from hal.logs.table.grid import Note

_SHORT_STEP_S = 60.0  # up to here, "10, 0, 10" is a timer that restarts
_SHARED_ROWS = 0.1  # of the rarer signal's rows; with fewer, current and voltage are logged apart
_LEAST_READINGS = 3
_REACH = 2.0  # of a signal's usual interval: beyond it, a reading is missing and stays so


def without_lone_zeros(blocks: Iterator[Signals], note: Note) -> Iterator[Signals]:
    """Blanks a time of zero after which the clock goes on from where it was."""
    before_s = np.nan
    ahead = next(blocks, None)
    while (signals := ahead) is not None:
        time_s = signals["time"][:, 0]
        ahead = next(blocks, None) if time_s[-1] == 0 else None
        if (time_s == 0).any():
            after_s = ahead["time"][:, 0] if ahead else np.empty(0)
            around_s = np.concatenate([[before_s], time_s, after_s])
            earlier, later = _neighbours(np.abs(around_s) > 0)
            last_s, next_s = (around_s[at[1 : len(time_s) + 1]] for at in (earlier, later))
            goes_on = (next_s > last_s) | ((next_s == last_s) & (last_s > _SHORT_STEP_S))
            if (lone := (time_s == 0) & (last_s > 0) & goes_on).any():
                note("zero", f"the time at row {signals['row'][lone.argmax(), 0]:.0f} is a stray zero, read as blank")
                time_s[lone] = np.nan
        counted_s = time_s[np.abs(time_s) > 0]
        before_s = counted_s[-1] if len(counted_s) else before_s
        yield signals
        ahead = ahead or next(blocks, None)


def paired(blocks: Iterator[Signals], note: Note) -> Iterator[Signals]:
    """Where current and voltage are logged on rows of their own, gives each row the readings nearest in time."""
    first = next(blocks)
    blocks = itertools.chain([first], blocks)
    volts = "voltage" if first["voltage"].shape[1] or "cells" not in first else "cells"
    has_current, has_voltage = (~np.isnan(first[part]).all(axis=1) for part in ("current", volts))
    rarer = min(has_current.sum(), has_voltage.sum())
    if rarer < _LEAST_READINGS or np.sum(has_current & has_voltage) > _SHARED_ROWS * rarer:
        yield from blocks
        return
    note("paired", "current and voltage are on separate rows; each row takes the readings nearest in time")
    recent: dict[tuple[str, int], Floats] = {}  # each column's last readings in earlier blocks, under their times
    for signals in blocks:
        time_s = signals["time"].sum(axis=1)
        for part in signals.keys() & {"current", "voltage", "cells"}:
            for at, column in enumerate(signals[part].T):
                both = np.hstack([recent.get((part, at), np.empty((2, 0))), [time_s, column]])
                recent[part, at] = both[:, ~np.isnan(both[1])][:, -_LEAST_READINGS:]
                column[:] = _nearest(both[0], both[1])[-len(column) :]
        yield signals


def _nearest(time_s: Floats, values: Floats) -> Floats:
    present = ~np.isnan(values)
    steps_s = np.diff(time_s[present & ~np.isnan(time_s)])
    if not len(steps_s):
        return values
    earlier, later = _neighbours(present)
    back_s, on_s = (np.where(present[at], np.abs(time_s[at] - time_s), np.inf) for at in (earlier, later))
    near = np.minimum(back_s, on_s) <= _REACH * np.median(np.abs(steps_s))
    return np.where(near, values[np.where(on_s < back_s, later, earlier)], values)


def _neighbours(present: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """For each place, the last present one up to it and the first from it on; an end where there is none."""
    places = np.arange(len(present))
    later = np.minimum.accumulate(np.where(present, places, places[-1])[::-1])[::-1]
    return np.maximum.accumulate(np.where(present, places, 0)), later
