"""The `[virtual]` table of a pack file."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from bms.cell.dfn import MOST_AGEING
from bms.cell.model import can_age
from bms.toml_table import Table
from bms.virtual.balancer import Balancer
from bms.virtual.charger import ChargerSpec
from bms.virtual.house import HouseSpec
from bms.virtual.injection import Injection
from bms.virtual.site import Site
from bms.virtual.sun import SunSpec
from hal.interface import MAX_CHANNELS
from hal.virtual.load import LoadSpec
from hal.virtual.sensor import SensorSpec

Count = Annotated[int, Meta(ge=1, le=MAX_CHANNELS)]
Spread = Annotated[float, Meta(ge=0, le=0.3)]
Loss = Annotated[float, Meta(ge=0, le=0.6)]
AddedOhm = Annotated[float, Meta(ge=0, le=100)]


class AgedCells(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """What is left out is as in the rest of the pack."""

    cell_numbers: Annotated[list[Count], Meta(min_length=1)]
    lli: Loss | None = None
    lam_n: Loss | None = None
    lam_p: Loss | None = None
    added_ohm: AddedOhm | None = None


class Link(Table, frozen=True, kw_only=True):
    """A cable between two cells, inside the reading of one."""

    cell: Count
    ohm: AddedOhm


class Virtual(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    cell: str | None = None
    model: Literal["spme", "dfn"] = "spme"
    ageing: Annotated[float, Meta(ge=0, le=MOST_AGEING)] | None = None
    seed: Annotated[int, Meta(ge=0)] = 1
    step_s: Annotated[float, Meta(ge=0.01, le=10)] | None = None
    soc: Annotated[float, Meta(ge=0, le=1)] = 0.8
    soc_spread: Spread = 0.005
    capacity_scale: Annotated[float, Meta(ge=0.1, le=2)] = 1.0
    capacity_spread: Spread = 0.01
    resistance_scale: Annotated[float, Meta(ge=0.1, le=20)] = 1.0
    resistance_spread: Spread = 0.03
    lli: Loss = 0.0
    lam_n: Loss = 0.0
    lam_p: Loss = 0.0
    added_ohm: AddedOhm = 0.0
    aged: list[AgedCells] = []
    busbar_ohm: AddedOhm = 0.0
    busbar_spread: Spread = 0.25
    link: list[Link] = []
    cable_ohm: AddedOhm = 0.0
    balancer: Balancer | None = None
    fault: list[Injection] = []
    ambient_c: Annotated[float, Meta(ge=-40, le=80)] = 25.0
    temperature_sensors: Count = 1
    load: LoadSpec = LoadSpec()
    site: Site = Site()
    sun: SunSpec | None = None
    house: HouseSpec | None = None
    charger: ChargerSpec | None = None
    current: SensorSpec = SensorSpec(noise=0.01, resolution=0.01)
    pack_voltage: SensorSpec = SensorSpec(noise=0.01, resolution=0.01)
    cells: SensorSpec = SensorSpec(noise=0.001, resolution=0.001)
    temperatures: SensorSpec = SensorSpec(noise=0.1, resolution=0.1, period_s=1.0)

    def __post_init__(self) -> None:
        if not can_age(self.model, self.ageing):
            raise ValueError('only the DFN ages by use; add model = "dfn", or remove `ageing`')
        if (self.sun or self.house) and self.load.profile != "solar":
            raise ValueError('`sun` and `house` are for a home; set profile = "solar" in `load`, or remove them')

    def check_cells(self, series: int) -> None:
        """That each cell which it names exists."""
        for index, aged in enumerate(self.aged):
            if (number := max(aged.cell_numbers)) > series:
                raise ValueError(f"virtual.aged[{index}].cell_numbers: has {number}; give 1 to {series}")
        for key in ("fault", "link"):
            for index, each in enumerate(getattr(self, key)):
                if (each.cell or 1) > series:
                    raise ValueError(f"virtual.{key}[{index}].cell: is {each.cell}; give 1 to {series}")
