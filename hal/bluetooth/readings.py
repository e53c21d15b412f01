"""Turns one of aiobmsble's readings into samples and a board's state. Its current is positive on charge."""

import math
from collections.abc import Mapping
from typing import Any

from hal.interface import BoardState, Kind, Quantity, Reported, Sample, Status, set_bits

_ON_CELLS = {"GENERIC", "CELL", "CELL_MAX", "CELL_MIN"}  # kinds of sensor; the switches run far hotter
_NAME_THEIR_CELLS = {"daren", "humsienk", "jbd", "seplos_v2"}  # For other makes `balancer` may be a mode.


class Translator:
    def __init__(self, status: Status) -> None:
        self._status = status
        self._most_cells = 0

    def samples(self, reading: Mapping[str, Any], make: str, time_s: float) -> list[Sample]:
        """Raises ValueError for a reading that is not of one string of cells."""
        if (packs := reading.get("pack_count", 1)) > 1:
            raise ValueError(f"it speaks for {packs} packs at once, which is not read")
        level = reading.get("battery_level", math.nan)
        values: dict[Kind, list[float]] = {
            Quantity.CURRENT_A: [reading["current"]] if "current" in reading else [],
            Quantity.PACK_V: [reading["voltage"]] if reading.get("voltage") else [],
            Quantity.CELLS_V: self._cells_v(reading),
            Quantity.TEMPERATURES_C: [s.value for s in reading.get("temp_values", ()) if s.type.name in _ON_CELLS],
            Reported.BOARD_SOC: [level / 100] if 0 <= level <= 100 else [],
        }
        self._status.received += 1
        self._status.tell(time_s, _state(reading, make))
        return [Sample(time_s, kind, numbers) for kind, numbers in values.items() if numbers]

    def _cells_v(self, reading: Mapping[str, Any]) -> list[float]:
        """The library leaves out a cell that reads 0 V, and the others' places are then unknown."""
        cells_v = list(reading.get("cell_voltages", ()))
        self._most_cells = max(self._most_cells, len(cells_v))
        if cells_v and len(cells_v) < (reading.get("cell_count") or self._most_cells):
            self._status.rejected += 1
            return []
        return cells_v


def _state(reading: Mapping[str, Any], make: str) -> BoardState:
    code, balancer = reading.get("problem_code"), reading.get("balancer")
    alarms: tuple[str, ...] | None = None
    if code or reading.get("problem"):
        alarms = (f"code {code:#x}" if code else "unnamed alarm",)
    elif code is not None or "problem" in reading:
        alarms = ()
    named = balancer is not None and (make in _NAME_THEIR_CELLS or not balancer)
    return BoardState(
        charge_on=reading.get("chrg_mosfet"),
        discharge_on=reading.get("dischrg_mosfet"),
        alarms=alarms,
        balancing=set_bits(int(balancer or 0)) if named else None,
        rated_capacity_ah=reading.get("design_capacity") or None,
    )
