"""Tells the current's sign from the voltage, which falls when the discharge rises."""

import math
from collections.abc import Sequence

import numpy as np

from hal.interface import Floats

LEAST_STEP_C = 0.05
_SPAN_S = 2.0  # Longer than a board's delay between its current and its voltages, and too short for the SOC to move.
_LEAST_RESPONSE_V = 0.002
_LEAST_CORRELATION = 0.6


def resistance_ohm(pairs: Sequence[tuple[float, Floats, Floats]], capacity_ah: float, cells_per_reading: int) -> float:
    """Of one cell, and negative if the current is reversed. NaN unless the steps of the load show it clearly."""
    if not pairs:
        return math.nan
    times_s, voltages_v, currents_a = map(np.array, zip(*pairs, strict=True))
    steps = []
    for channel_v, channel_a in zip(voltages_v.T / cells_per_reading, currents_a.T, strict=True):
        known = np.isfinite(channel_v + channel_a)
        readings = np.array([channel_v[known], channel_a[known]])
        earlier = np.maximum(np.searchsorted(times_s[known], times_s[known] - _SPAN_S, side="right") - 1, 0)
        steps.append(readings - readings[:, earlier])
    every = np.concatenate(steps, axis=1)
    steps_v, steps_a = every[:, np.abs(every[1]) >= LEAST_STEP_C * capacity_ah]
    if not len(steps_a):
        return math.nan
    slope_ohm = float(-steps_v @ steps_a / (steps_a @ steps_a))
    response_v = abs(slope_ohm) * _rms(steps_a)
    return slope_ohm if response_v >= max(_LEAST_RESPONSE_V, _LEAST_CORRELATION * _rms(steps_v)) else math.nan


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
