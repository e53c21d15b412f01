"""A Jacobian kept in blocks of rows, since each segment's rows depend on few of the segments' own unknowns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms.native import Floats


class Block(NamedTuple):
    slopes: Floats
    columns: NDArray[np.intp]  # those of `slopes` that are in use
    places: NDArray[np.intp]  # and which of the whole Jacobian's they are


class Jacobian:
    """Offers the two products that Gauss-Newton needs."""

    def __init__(self, blocks: Sequence[Block], size: int) -> None:
        self._blocks = blocks
        self.information = np.zeros((size, size))  # the transpose times the Jacobian
        for slopes, columns, places in blocks:
            self.information[np.ix_(places, places)] += (slopes.T @ slopes)[np.ix_(columns, columns)]

    def pull(self, residuals: Floats) -> Floats:
        """The transpose times the residuals."""
        pull, first = np.zeros(len(self.information)), 0
        for slopes, columns, places in self._blocks:
            pull[places] += (residuals[first : first + len(slopes)] @ slopes)[columns]
            first += len(slopes)
        return pull
