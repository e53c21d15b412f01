"""The weakest cell's health over its life, in bounded memory, and the life that its trend leaves."""

from typing import NamedTuple

import numpy as np

from bms.constants import Z_95
from bms.estimation.state.snapshot import Point
from bms.native import Floats

POINTS = 256
FIELDS: tuple[str, ...] = Point.__struct_fields__
END_OF_LIFE_SOH = 0.8
LONGEST_CYCLES = 20_000.0  # stands for "no end in sight"
LEAST_POINTS = 4
TREND_CHANGE = 0.25  # wear is no straight line: its rate is taken to change by this share


class Forecast(NamedTuple):
    """Full cycles until the end of life, with 95 % bounds."""

    cycles: float = LONGEST_CYCLES
    low: float = 0.0
    high: float = LONGEST_CYCLES


def with_point(history: Floats, point: Floats) -> Floats:
    """When it is full, the point whose neighbours are closest makes room. The first and the last stay."""
    history = np.vstack([history, point])
    if len(history) <= POINTS:
        return history
    cycles = history[:, 0]
    return np.delete(history, 1 + np.argmin(cycles[2:] - cycles[:-2]), axis=0)


def forecast(history: Floats) -> Forecast:
    """Continues a line through the later half of the life so far."""
    if len(history) < LEAST_POINTS:
        return Forecast()
    cycles = history[:, 0]
    first = min(int(np.searchsorted(cycles, (cycles[0] + cycles[-1]) / 2)), len(history) - LEAST_POINTS)
    ago, soh, errors = cycles[first:] - cycles[-1], history[first:, 2], history[first:, 3]
    if ago[0] > -1.0:
        return Forecast()
    slope, now = np.polyfit(ago, soh, 1)
    # Each estimate builds on the ones before, so the points count as two however many there are.
    scatter = np.std(soh - now - slope * ago)
    now_error = np.hypot(errors[-1], scatter)
    slope_error = np.hypot(np.hypot(0.5 * errors.mean(), 2 * scatter) / -ago[0], TREND_CHANGE * slope)

    def until_end(deviations: float) -> float:
        margin, rate = now + deviations * now_error - END_OF_LIFE_SOH, -slope - deviations * slope_error
        return 0.0 if margin <= 0 else float(margin / max(rate, margin / LONGEST_CYCLES))

    return Forecast(until_end(0.0), until_end(-Z_95), until_end(Z_95))
