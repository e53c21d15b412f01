"""A charger or inverter that ends its charge at a voltage. Like a real one, it sees only the pack's terminals."""

from typing import Annotated, Protocol

from msgspec import Meta

from bms.toml_table import Table
from hal.virtual.pack import Demand

# The regulator takes a cell to drop this much at 1C. It is stable with cells that drop up to twice as much in a step.
_ONE_C_DROP_V = 0.5
_REACHED_V = 0.001

CellVoltage = Annotated[float, Meta(gt=0, le=5)]


class ChargerSpec(Table, frozen=True, kw_only=True):
    """Voltages are the pack's over the number of cells."""

    charge_cell_v: CellVoltage
    tail_c_rate: Annotated[float, Meta(gt=0, le=20)] | None = None  # without it there is no taper
    float_cell_v: CellVoltage | None = None
    restart_drop_v: Annotated[float, Meta(gt=0, le=2)] = 0.15

    def __post_init__(self) -> None:
        if self.float_cell_v and self.float_cell_v > self.charge_cell_v:
            raise ValueError("`float_cell_v` is above `charge_cell_v`; swap them")


class Terminals(Protocol):
    """Of a string or a bank."""

    current_a: float

    @property
    def pack_v(self) -> float: ...


class Charger:
    """Passes on what `demand` wants, but for the charge that the voltage does not allow."""

    def __init__(self, spec: ChargerSpec, demand: Demand, battery: Terminals, series: int, capacity_ah: float) -> None:
        self._spec, self._demand, self._battery, self._one_c_a = spec, demand, battery, capacity_ah
        self._series = series
        self._finished = False

    def current_a(self, time_s: float, lowest_soc: float, highest_soc: float) -> float:
        spec, cell_v = self._spec, self._battery.pack_v / self._series
        c_rate = max(0.0, -self._battery.current_a) / self._one_c_a
        if self._finished:
            self._finished = cell_v > spec.charge_cell_v - spec.restart_drop_v
        elif cell_v >= spec.charge_cell_v - _REACHED_V and (spec.tail_c_rate is None or c_rate <= spec.tail_c_rate):
            self._finished, highest_soc = True, 1.0  # A load that cycles turns round here.
        wanted_a = self._demand.current_a(time_s, lowest_soc, highest_soc)
        target_v = spec.float_cell_v if self._finished else spec.charge_cell_v
        allowed_c_rate = max(0.0, c_rate + (target_v - cell_v) / _ONE_C_DROP_V) if target_v else 0.0
        return max(wanted_a, -allowed_c_rate * self._one_c_a) + 0.0
