"""What the views share in showing a bank and its strings."""

import math

from bms.loop.cycle import Result, Standing
from bms.outputs.results import for_display

STANDING_WORDS: dict[Standing, str] = {
    "starting": "starting",
    "connected": "connected",
    "silent": "board silent",
    "open": "disconnected",
    "charge_open": "charge switch open",
    "discharge_open": "discharge switch open",
}
_NO_CELL = {"weakest_cell": math.nan, "limiting_cell": math.nan, "charge_30s_cell": 0.0, "discharge_30s_cell": 0.0}


def shown_estimate(result: Result) -> dict[str, float]:
    """A bank names no cell, since the number would not say of which string."""
    estimate = for_display(result.estimate)
    return estimate | _NO_CELL if result.strings else estimate
