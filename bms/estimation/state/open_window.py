"""The rows of the open health window as text, exactly."""

import base64
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms.estimation.state.cache import MisfitError, bytes_in
from bms.native import lib

_COUNTERS = "row_count", "due", "closed", "eager", "throughput", "fitted_throughput", "throughput_between_fits"


def dump(window: NDArray[Any], readings: NDArray[Any]) -> dict[str, Any]:
    """`window` is one `bms_window`, and `readings` has room for all of its rows."""
    stored = {name: window[name].item() for name in _COUNTERS}
    return stored | {name: _packed(used) for name, used in _used(window, readings, stored["row_count"]).items()}


def load(stored: Any, window: NDArray[Any], readings: NDArray[Any]) -> None:
    try:
        count = stored["row_count"]
        if not 0 <= count <= lib.BMS_WINDOW_ROWS - (stored["closed"] != 1) or (stored["due"] and not count):
            raise ValueError("the kernels would write beyond its rows, or fit none")
        for name, used in _used(window, readings, count).items():
            planes = np.frombuffer(bytes_in(stored[name]), np.uint8)
            used.view(np.uint8)[:] = planes.reshape(used.itemsize, len(used)).T.ravel()
        for name in _COUNTERS:
            window[name] = stored[name]
    except (KeyError, TypeError, ValueError, OverflowError, zlib.error):
        window[...] = 0
        raise MisfitError("is damaged") from None


def _used(window: NDArray[Any], readings: NDArray[Any], count: int) -> dict[str, NDArray[Any]]:
    return {"rows": window["rows"][0][:count], "readings": readings[: count * len(readings) // lib.BMS_WINDOW_ROWS]}


def _packed(records: NDArray[Any]) -> str:
    """Like bytes of all the records lie together, which compresses far better."""
    planes = records.view(np.uint8).reshape(len(records), records.itemsize).T
    return base64.b64encode(zlib.compress(planes.tobytes(), 1)).decode()
