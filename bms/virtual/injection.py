"""Faults put into a virtual pack at given times: into its cells, or into what its sensors read."""

import math
from collections.abc import Sequence
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from bms.cell.file import STANDARD_CONDITIONS, Cell
from bms.cell.model import CellString
from hal.interface import Floats, Quantity
from hal.virtual.bank import Wiring

Kind = Literal[
    "short", "loose_connection", "imbalance", "heating", "runaway", "aged", "over_discharged", "over_charged",
    "voltage_stuck", "voltage_drift", "voltage_implausible", "voltage_stale", "open_wire", "pack_voltage_mismatch",
    "current_stuck", "current_drift", "current_implausible", "current_stale", "current_reversed",
    "temperature_stuck", "temperature_drift", "temperature_implausible", "temperature_stale",
    "rogue_current", "ambient", "unplugged", "switch_open", "breaker_open",
]  # fmt: skip

OF_WIRING = ("unplugged", "switch_open", "breaker_open")  # in the order of `Wiring`
_CONDITIONS = {condition.name: condition for condition in STANDARD_CONDITIONS}
_SENSORS = {
    "voltage": Quantity.CELLS_V,
    "open": Quantity.CELLS_V,
    "pack": Quantity.PACK_V,
    "current": Quantity.CURRENT_A,
    "temperature": Quantity.TEMPERATURES_C,
}
_PLAUSIBLE_SIZES = {
    "short": (1e-4, 1e9),
    "loose_connection": (0.0, 100.0),
    "imbalance": (-1.0, 1.0),
    "heating": (0.0, 1e6),
    "runaway": (0.0, 1e6),
    "ambient": (-60.0, 150.0),
}


class Injection(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """See docs/reference/virtual-pack.md for what `size` means to each kind."""

    kind: Kind
    at_s: Annotated[float, Meta(ge=0)]
    until_s: float | None = None
    cell: Annotated[int, Meta(ge=1)] | None = None
    size: Annotated[float, Meta(ge=-1e9, le=1e9)] | None = None

    def __post_init__(self) -> None:
        if self.until_s is not None and self.until_s <= self.at_s:
            raise ValueError("`until_s` is not after `at_s`; correct the two")
        of_pack = self.kind.startswith(("current", "pack", "rogue", "ambient", *OF_WIRING))
        if of_pack and self.cell:
            raise ValueError(f"`{self.kind}` is a fault of the whole pack; remove `cell`")
        if not (of_pack or self.cell):
            raise ValueError(f"`{self.kind}` needs a cell; add one, as in cell = 3")
        if self.size is not None:
            if self.kind in _CONDITIONS or self.kind.endswith(("stuck", "stale", "reversed", *OF_WIRING)):
                raise ValueError(f"`{self.kind}` has no size; remove `size`")
            lowest, highest = _PLAUSIBLE_SIZES.get(self.kind, (-math.inf, math.inf))
            if not lowest <= self.size <= highest:
                raise ValueError(f"`size` is out of range for `{self.kind}`; give {lowest:g} to {highest:g}")

    @property
    def index(self) -> int:
        return (self.cell or 1) - 1

    def lasts_at(self, time_s: float) -> bool:
        return self.at_s <= time_s < (self.until_s or math.inf)


def _default_sizes(cell: Cell, series: int) -> dict[str, float]:
    thermal, middle_v = cell.model.c[0].thermal, (cell.v_min + cell.v_max) / 2
    k_per_minute_w = (thermal.core_j_per_k + thermal.surface_j_per_k) / 60
    return {
        "short": 100 * middle_v / cell.rated_ah,
        "loose_connection": 0.2 / cell.rated_ah,
        "imbalance": 0.15,
        "heating": 2 * k_per_minute_w,
        "runaway": 60 * k_per_minute_w,
        "voltage_drift": 0.05,
        "voltage_implausible": 0.0,
        "open_wire": 0.5,
        "pack_voltage_mismatch": max(1.0, 0.02 * series * middle_v),
        "current_drift": 0.02 * cell.rated_ah,
        "current_implausible": 200 * cell.rated_ah,
        "temperature_drift": 5.0,
        "temperature_implausible": -80.0,
        "rogue_current": -cell.rated_ah,
        "ambient": 70.0,
    }


class Scenario:
    """`cell` is one parallel group."""

    def __init__(self, injections: Sequence[Injection], plant: CellString, cell: Cell) -> None:
        self._injections, self._plant, self._series = injections, plant, len(plant.soc)
        defaults = _default_sizes(cell, self._series)
        self._sizes = [defaults.get(each.kind, 0.0) if each.size is None else each.size for each in injections]
        self._ambient_c = plant.ambient_c
        self._active: list[int] = []
        self._stuck_at: dict[int, float] = {}
        self._time_s = 0.0

    def advance(self, time_s: float) -> float:
        self._time_s = time_s
        active = [n for n, each in enumerate(self._injections) if each.lasts_at(time_s)]
        changed, self._active = set(active) ^ set(self._active), active
        for number in sorted(changed):
            self._switch(self._injections[number], self._sizes[number] * (1 if number in active else -1))
        return sum(self._sizes[n] for n in active if self._injections[n].kind == "rogue_current")

    def wiring(self, time_s: float) -> Wiring:
        """`advance`, for a string of a bank."""
        self.advance(time_s)
        kinds = [self._injections[number].kind for number in self._active]
        return Wiring(*(kind not in kinds for kind in OF_WIRING))

    def distort(self, quantity: Quantity, values: Floats) -> None:
        for number in self._active:
            injection, size = self._injections[number], self._sizes[number]
            sensor, _, manner = injection.kind.partition("_")
            if _SENSORS.get(sensor) is not quantity:
                continue
            channel = (2 * injection.index + 1) * len(values) // (2 * self._series)
            if sensor == "pack":
                values[channel] += size
            elif sensor == "open":
                values[channel] -= size
                values[channel + 1 if channel + 1 < len(values) else channel - 1] += size * (len(values) > 1)
            elif manner == "stuck" and not math.isnan(values[channel]):
                values[channel] = self._stuck_at.setdefault(number, values[channel])
            elif manner == "drift":
                values[channel] += size * (self._time_s - injection.at_s) / 3600
            elif manner == "reversed":
                values[channel] *= -1
            else:
                values[channel] = size if manner == "implausible" else math.nan

    def _switch(self, injection: Injection, change: float) -> None:
        def in_force(*kinds: str) -> list[tuple[str, float]]:
            everything = ((self._injections[number], self._sizes[number]) for number in self._active)
            return [
                (each.kind, size) for each, size in everything if each.kind in kinds and each.cell == injection.cell
            ]

        if injection.kind == "loose_connection":
            self._plant.add_resistance(injection.index, change)
        elif injection.kind == "imbalance":
            self._plant.shift_soc(injection.index, -change)
        elif injection.kind == "ambient":
            self._plant.ambient_c = dict(in_force("ambient")).get("ambient", self._ambient_c)
        elif injection.cell:
            conditions = ["healthy", *(kind for kind, _ in in_force(*_CONDITIONS))]
            self._plant.set_fault(
                injection.index,
                short_siemens=sum(1 / ohm for _, ohm in in_force("short")),
                heat_w=sum(heat_w for _, heat_w in in_force("heating", "runaway")),
                condition=_CONDITIONS[conditions[-1]],
            )
