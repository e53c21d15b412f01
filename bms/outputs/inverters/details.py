"""What some dialects add for the inverter's display. No limit depends on it."""

from typing import NamedTuple

import numpy as np

from bms.estimation.estimate import Estimate
from bms.loop.cycle import Result
from hal.interface import Floats


class Details(NamedTuple):
    """The readings are as old as their tick, so use them only while the report has its own."""

    capacity_ah: float = 0.0  # the cell file's, until it is learnt
    cycles: float = 0.0
    series: int = 1
    cells_v: Floats = np.empty(0)
    temperatures_c: Floats = np.empty(0)  # of the sensors on cells


NO_DETAILS = Details()


def learnt_details(estimate: Estimate) -> Details:
    return Details(estimate.capacity_ah, estimate.cycles, estimate.series)


def details_of(result: Result) -> Details:
    return learnt_details(result.estimate)._replace(
        cells_v=result.tick.cells_v.values, temperatures_c=result.cell_temperatures_c
    )
