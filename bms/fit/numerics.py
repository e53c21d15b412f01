"""The little of SciPy that a least-squares fit would need, since the default install has none."""

import numpy as np

from bms.native import Floats


def natural_spline(knots: Floats, values: Floats, at: Floats) -> Floats:
    """The cubic spline through each column of `values`, with no curvature at its ends."""
    widths = np.diff(knots)
    system = np.diag(2 * (widths[:-1] + widths[1:])) + np.diag(widths[1:-1], 1) + np.diag(widths[1:-1], -1)
    curvatures = np.zeros_like(values)
    curvatures[1:-1] = np.linalg.solve(system, 6 * np.diff(np.diff(values, axis=0) / widths[:, None], axis=0))
    left = np.clip(np.searchsorted(knots, at) - 1, 0, len(widths) - 1)
    width = widths[left, None]
    after = (at - knots[left])[:, None] / width
    before = 1 - after
    bend = (before**3 - before) * curvatures[left] + (after**3 - after) * curvatures[left + 1]
    return before * values[left] + after * values[left + 1] + bend * width**2 / 6


def lagged(values: Floats, kept: float) -> Floats:
    """A first-order lag from zero, which keeps this share of its state in each step."""
    state, reach = (1 - kept) * values, 1
    while reach < len(state):
        state[reach:] += kept**reach * state[:-reach]
        reach *= 2
    return state
