"""A curve of any length in bounded memory, with its peaks and its gaps."""

import math

import numpy as np
from numpy.typing import NDArray

from bms.native import Floats

BUCKETS = 800  # at most, and at least half as many
_NARROWEST = 2.0**-20


class Thinned:
    """Keeps the first, lowest, highest and last point of each bucket of x (M4: Jugel et al., VLDB 2014).

    The buckets double in width as the curve grows. They nest, so the result does not depend on how it was fed.
    """

    def __init__(self) -> None:
        self.x, self.y = np.empty(0), np.empty(0)
        self._width = _NARROWEST

    def add(self, x: Floats, y: Floats) -> None:
        """`x` never falls. Points that are not finite are left out."""
        known = np.isfinite(x) & np.isfinite(y)
        if not known.any():
            return
        self.x, self.y = np.append(self.x, x[known]), np.append(self.y, y[known])
        while self.x[-1] - self.x[0] > BUCKETS * self._width:
            self._width *= 2
        starts = self._starts()
        sizes = np.diff(starts, append=len(self.x))
        kept = [starts, starts + sizes - 1]
        for extreme in (np.minimum, np.maximum):
            places = np.flatnonzero(self.y == np.repeat(extreme.reduceat(self.y, starts), sizes))
            kept.append(places[np.searchsorted(places, starts)])
        rows = np.unique(np.concatenate(kept))
        self.x, self.y = self.x[rows], self.y[rows]

    def stretches(self, gap: float = math.inf) -> list[Floats]:
        """Rows of x and y, cut wherever the curve had no point for longer than `gap`."""
        if not len(self.x):
            return []
        starts = self._starts()[1:]  # Only across a bucket's edge were two kept points surely neighbours.
        return np.split(np.column_stack([self.x, self.y]), starts[self.x[starts] - self.x[starts - 1] > gap])

    def _starts(self) -> NDArray[np.intp]:
        return np.flatnonzero(np.diff((self.x - self.x[0]) // self._width, prepend=-1))


def thinned(x: Floats, y: Floats) -> list[Floats]:
    curve = Thinned()
    curve.add(x, y)
    return curve.stretches()
