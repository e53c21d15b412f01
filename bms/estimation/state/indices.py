"""Checks the stored numbers that the kernels use as indices, counts or sets of faults, and take on trust."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms.native import Floats, lib
from bms.safety.faults import FAULTS


def fits(name: str, values: Floats, into: NDArray[Any], cells: int) -> bool:
    """Whether `values` may be written into the array of that name."""
    if name == "shared.governor.next_cell":
        most = cells - 1
    elif name in ("shared.governor.allowed.cell", "faults.cell"):
        most = cells
    elif name == "shared.governor.allowed.reason":
        most = lib.BMS_BY_SWITCH
    elif name == "shared.detector.thermometers":
        most = lib.BMS_MAX_CELLS
    elif into.dtype == np.uint64:  # a bit for each fault
        most = (1 << len(FAULTS)) - 1
    elif into.dtype.kind in "iu":
        most = np.iinfo(into.dtype).max
    else:
        return True
    return bool(np.all((values >= 0) & (values <= most) & (values == np.floor(values))))
