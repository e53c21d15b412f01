"""What `bms init` takes from a device that the search has found."""

import math
import statistics
from typing import NamedTuple

from bms.commissioning.diagnosis import APART_K, OPEN_INPUTS_C
from hal.boards.search import Found
from hal.interface import Quantity

_EXAMPLES = {"line": "bench-serial", "daly-80": "daly"}  # Every other example has its protocol's name.
_LFP_V = (2.9, 3.5)  # Other chemistries are there only when nearly empty.
_LFP_MOST_CUT_OFF_V = 3.9


class Facts(NamedTuple):
    """None is not known."""

    series: int | None = None
    capacity_ah: float | None = None  # of the pack
    cell: str | None = None
    thermometers: tuple[str, ...] = ()


def example_of(protocol: str) -> str:
    return _EXAMPLES.get(protocol, protocol)


def facts_of(found: Found) -> Facts:
    cells_v, sensors_c = (found.readings.get(each, []) for each in (Quantity.CELLS_V, Quantity.TEMPERATURES_C))
    read_v = [cell_v for cell_v in cells_v if math.isfinite(cell_v)]
    cut_off_v = found.status.thresholds.over_v if found.status.thresholds else None
    is_lfp = read_v and _LFP_V[0] <= statistics.median(read_v) <= _LFP_V[1] and (cut_off_v or 0) <= _LFP_MOST_CUT_OFF_V
    roles = tuple(
        "unused" if each_c in OPEN_INPUTS_C and any(other_c >= each_c + APART_K for other_c in sensors_c) else "cell"
        for each_c in sensors_c
    )
    return Facts(len(cells_v) or None, found.status.board().rated_capacity_ah, "lfp" if is_lfp else None, roles)


def describe(found: Found, facts: Facts) -> str:
    parts = [
        f"{facts.series} cells" if facts.series else "",
        f"{facts.capacity_ah:g} Ah" if facts.capacity_ah else "",
        f"{len(facts.thermometers)} temperature sensor{'s' * (len(facts.thermometers) != 1)}",
    ]
    return f"Found {found.candidate}: {', '.join(filter(None, parts))}."
