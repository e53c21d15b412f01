"""What a charge is asked to do, and the constraints that it must keep."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from bms.cell.file import Cell
from bms.cell.model import likely_branch

# As in the governor, so that it lets a profile through.
LEAST_THETA, MOST_DEPLETION = 0.002, 0.9


class Inside(NamedTuple):
    """What the constraints look at: numbers, arrays or CasADi expressions."""

    soc: Any
    voltage_v: Any
    anode_v: Any
    core_c: Any
    surface_n: Any
    surface_p: Any
    depletion: Any


class Constraint(NamedTuple):
    name: str
    mend: str


CONSTRAINTS = (
    Constraint("voltage", "lower --to, or raise --max-voltage if the cell allows it"),
    Constraint("anode potential", "lower --to or --plating-margin, or raise --temperature"),
    Constraint("core temperature", "lower --temperature or raise --max-core-temperature"),
    Constraint("anode surface stoichiometry", "lower --to"),
    Constraint("cathode surface stoichiometry", "lower --to"),
    Constraint("electrolyte depletion", "raise --temperature"),
    Constraint("current", "raise --max-current"),
)
VOLTAGE, CURRENT = 0, len(CONSTRAINTS) - 1


@dataclass(frozen=True, kw_only=True)
class Request:
    """The cell starts rested, at the ambient temperature."""

    cell: Cell
    from_soc: float
    to_soc: float
    max_current_a: float
    max_voltage_v: float
    max_core_c: float
    plating_margin_v: float
    ambient_c: float
    isothermal: bool
    max_time_s: float

    @property
    def charge_as(self) -> float:
        return (self.to_soc - self.from_soc) * self.cell.capacity_ah * 3600

    @property
    def branch(self) -> float:
        """Of the hysteresis at the start, as `bms simulate` takes it."""
        return float(likely_branch(self.from_soc))

    def slacks(self, inside: Inside) -> tuple[Any, ...]:
        """The room left under each of `CONSTRAINTS` but the current, scaled alike. Negative is a violation."""
        return (
            (self.max_voltage_v - inside.voltage_v) / 0.3,
            (inside.anode_v - self.plating_margin_v) / 0.1,
            (self.max_core_c - inside.core_c) / 20.0,
            1.0 - inside.surface_n - LEAST_THETA,
            inside.surface_p - LEAST_THETA,
            MOST_DEPLETION - inside.depletion,
        )
