"""Heat capacity and cooling, from how the surface temperature follows the heat."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from bms.cell.file import Thermal
from bms.cell.physics import with_heat_capacity
from bms.fit.numerics import lagged
from bms.fit.segments import Segment
from bms.native import Floats

STEP_S = 10.0
TIMES_S = np.geomspace(60.0, 20000.0, 60)
LEAST_EXPLAINED = 0.7
LEAST_RISE_K = 1.0


def fit_thermal(template: Thermal, segments: Sequence[Segment], heats_w: Sequence[Floats]) -> Thermal | None:
    """None unless heating clearly explains the temperature. Each segment has its own ambient and start."""
    series = [
        _evenly(segment, heat_w)
        for segment, heat_w in zip(segments, heats_w, strict=True)
        if np.ptp(segment.surface_c) >= LEAST_RISE_K and segment.dt_s.sum() >= 30 * STEP_S and np.ptp(heat_w) > 0
    ]
    if not series:
        return None
    fits = [(*_fit_at(time_s, series), time_s) for time_s in TIMES_S]
    _, k_per_w, explained, rise_k, time_s = min(fits)
    if explained < LEAST_EXPLAINED or rise_k < LEAST_RISE_K or time_s in (TIMES_S[0], TIMES_S[-1]):
        return None
    return replace(with_heat_capacity(template, time_s / k_per_w), ambient_k_per_w=k_per_w)


def _evenly(segment: Segment, heat_w: Floats) -> tuple[Floats, Floats]:
    time_s = np.cumsum(segment.dt_s)
    grid_s = np.arange(0.0, min(time_s[-1], 1e6), STEP_S)
    mean_w = np.diff(np.interp(grid_s, time_s, np.cumsum(heat_w * segment.dt_s)), prepend=0.0) / STEP_S
    return mean_w, np.interp(grid_s, time_s, segment.surface_c)


def _fit_at(time_s: float, series: Sequence[tuple[Floats, Floats]]) -> tuple[float, float, float, float]:
    """The squared error, kelvin per watt, share explained and largest rise for one time constant."""
    kept = np.exp(-STEP_S / time_s)
    remainders, most_w = [], 0.0
    for heat_w, surface_c in series:
        lagged_w = lagged(heat_w, kept)
        own = np.column_stack([np.ones(len(heat_w)), kept ** np.arange(len(heat_w))])
        both = np.column_stack([lagged_w, surface_c])
        remainders.append((both - own @ np.linalg.lstsq(own, both, rcond=None)[0]) / np.sqrt(len(heat_w)))
        most_w = max(most_w, lagged_w.max())
    cause, effect = np.concatenate(remainders).T
    k_per_w = cause @ effect / max(cause @ cause, 1e-30)
    error = np.sum((effect - k_per_w * cause) ** 2)
    return float(error), float(k_per_w), float(1 - error / max(effect @ effect, 1e-30)), float(k_per_w * most_w)
