"""A pack's operating limits. Whatever is not given follows from the cell. See docs/reference/limits.md."""

from itertools import pairwise
from typing import Annotated, Literal, Self

import msgspec
from msgspec import Meta

from bms.cell.file import Cell
from bms.native import ffi, lib
from bms.safety.daily_use import VOLTAGE_MARGIN_V, daily_use, is_characterised
from hal.errors import InputError

REASONS = tuple(name.removeprefix("BMS_BY_").lower() for _, name in sorted(ffi.typeof("bms_reason").elements.items()))
CHARGE_C, DISCHARGE_C = 1.0, 3.0  # the limits' ceilings for a pack whose ratings are not given

Amps = Annotated[float, Meta(gt=0, le=1e6)]
Volts = Annotated[float, Meta(ge=0.5, le=5)]
Celsius = Annotated[float, Meta(ge=-50, le=100)]
Fraction = Annotated[float, Meta(ge=0, le=1)]
Seconds = Annotated[float, Meta(gt=0)]
ByTemperature = tuple[tuple[Celsius, Annotated[float, Meta(ge=0, le=1e3)]], ...]  # °C and C-rate


class Limits(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Currents are the pack's and positive. Voltages are one cell's."""

    charge_a: Amps | None = None
    discharge_a: Amps | None = None
    charge_v: Volts | None = None
    discharge_v: Volts | None = None
    allow_beyond_rated_voltage: bool = False
    soc_max: Fraction = 1.0
    soc_min: Fraction = 0.0
    charge_from_c: Celsius = 0.0
    discharge_from_c: Celsius = -30.0
    charge_by_temperature: ByTemperature | None = None
    discharge_by_temperature: ByTemperature | None = None
    core_max_c: Celsius = 55.0
    plating_margin_v: Annotated[float, Meta(ge=-0.2, le=0.2)] | None = None
    model_trust: Fraction | None = None
    rise_time_s: Seconds = 10.0
    governor: Literal["nonlinear", "linear"] = "nonlinear"
    expect_obeyed: bool = False
    profile_soc: tuple[Fraction, ...] = ()
    profile_a: tuple[Annotated[float, Meta(ge=0)], ...] = ()

    def __post_init__(self) -> None:
        if self.soc_min >= self.soc_max:
            raise ValueError("`soc_min` is not below `soc_max`; swap them")
        if len(self.profile_soc) != len(self.profile_a) or list(self.profile_soc) != sorted(self.profile_soc):
            raise ValueError("`profile_soc` must rise and have one point for each of `profile_a`; correct the two")
        for key in ("charge_by_temperature", "discharge_by_temperature"):
            points = getattr(self, key) or ()
            if len(points) > lib.BMS_TABLE_POINTS or any(cold[0] >= warm[0] for cold, warm in pairwise(points)):
                raise ValueError(
                    f"`{key}` is no table; give up to {lib.BMS_TABLE_POINTS} of [°C, C-rate], coldest first"
                )

    def for_daily_use(self, cell: Cell) -> Self:
        """With a pack file's default voltages, which are the chemistry's. A characterised cell keeps its range."""
        if is_characterised(cell):
            return self
        usual = daily_use(cell)
        return msgspec.structs.replace(
            self, charge_v=self.charge_v or usual.charge_v, discharge_v=self.discharge_v or usual.discharge_v
        )

    def voltages_v(self, cell: Cell) -> tuple[float, float]:
        """One cell's, at the end of a charge and of a discharge."""
        charge_v = self.charge_v or cell.v_max - VOLTAGE_MARGIN_V
        discharge_v = self.discharge_v or cell.v_min + VOLTAGE_MARGIN_V
        if charge_v <= discharge_v:
            raise InputError(f"limits.charge_v: {charge_v:g} V is not above `discharge_v`; correct the two")
        if not self.allow_beyond_rated_voltage and (charge_v > cell.v_max or discharge_v < cell.v_min):
            key = "charge_v" if charge_v > cell.v_max else "discharge_v"
            raise InputError(
                f"limits.{key}: is outside the cell's {cell.v_min:g} to {cell.v_max:g} V; "
                "correct it, or set allow_beyond_rated_voltage = true"
            )
        return charge_v, discharge_v
