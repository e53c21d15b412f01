"""A pack's limits and protection levels. Whatever is not given follows from the cell. See docs/limits.md."""

from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta

from bms.cell import Cell
from bms.faults import FAULTS, REACTIONS
from bms.native import ffi, lib
from hal.errors import InputError

REASONS = tuple(name.removeprefix("BMS_BY_").lower() for _, name in sorted(ffi.typeof("bms_reason").elements.items()))
CHARGE_C, DISCHARGE_C = 1.0, 3.0  # the limits' ceilings for a pack whose ratings are not given
UNRATED_C = 12.0  # protection then stays clear of anything that a power cell is used for
VOLTAGE_MARGIN_V = 0.005

Amps = Annotated[float, Meta(gt=0, le=1e6)]
Volts = Annotated[float, Meta(ge=0.5, le=5)]
Celsius = Annotated[float, Meta(ge=-50, le=100)]
Fraction = Annotated[float, Meta(ge=0, le=1)]
Seconds = Annotated[float, Meta(gt=0)]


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
    core_max_c: Celsius = 55.0
    plating_margin_v: Annotated[float, Meta(ge=-0.2, le=0.2)] | None = None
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


class Protection(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Each pair is the warning level and then the trip level."""

    over_voltage_v: tuple[Volts, Volts] | None = None
    under_voltage_v: tuple[Volts, Volts] | None = None
    charge_a: tuple[Amps, Amps] | None = None
    discharge_a: tuple[Amps, Amps] | None = None
    over_temperature_c: tuple[Celsius, Celsius] = (50.0, 60.0)
    under_temperature_c: tuple[Celsius, Celsius] = (-20.0, -35.0)
    voltage_timeout_s: Seconds = 60.0
    temperature_timeout_s: Seconds = 120.0

    def __post_init__(self) -> None:
        for key, levels in msgspec.structs.asdict(self).items():
            if isinstance(levels, tuple) and (levels[0] < levels[1] if "under" in key else levels[0] > levels[1]):
                raise ValueError(f"`{key}` trips before it warns; give the warning level first")


def configure(setup: Any, cell: Cell, limits: Limits, protection: Protection) -> None:
    """Fills in the `constraints` and `protection` of a C `bms_setup`."""
    charge_v, discharge_v = limits.voltages_v(cell)
    charge_a = limits.charge_a or CHARGE_C * cell.rated_ah
    grid = np.linspace(0.0, 1.0, lib.BMS_PROFILE_POINTS)
    profile_a = np.interp(grid, limits.profile_soc, limits.profile_a) if limits.profile_a else grid + 2 * charge_a
    setup.constraints = {
        "current_a": (charge_a, limits.discharge_a or DISCHARGE_C * cell.rated_ah),
        "voltage_v": (charge_v, discharge_v),
        "soc": (limits.soc_max, limits.soc_min),
        "coldest_c": (limits.charge_from_c, limits.discharge_from_c),
        "core_c": limits.core_max_c,
        "plating_margin_v": cell.stress.plating_margin_v
        if limits.plating_margin_v is None
        else limits.plating_margin_v,
        "profile_a": profile_a.tolist(),
        "rise_time_s": limits.rise_time_s,
        "linear": limits.governor == "linear",
        "watched": limits.expect_obeyed,
    }

    def over_current_a(rated_a: float | None) -> tuple[float, float]:
        rated_a = rated_a or UNRATED_C * cell.rated_ah
        return 1.1 * rated_a, 1.5 * rated_a

    highest_v, lowest_v = max(cell.v_max, charge_v), min(cell.v_min, discharge_v)
    setup.protection = {
        "over_v": protection.over_voltage_v or (highest_v + 0.025, highest_v + 0.06),
        "under_v": protection.under_voltage_v or (lowest_v - 0.025, lowest_v - 0.15),
        "charge_a": protection.charge_a or over_current_a(limits.charge_a),
        "discharge_a": protection.discharge_a or over_current_a(limits.discharge_a),
        "over_c": protection.over_temperature_c,
        "under_c": protection.under_temperature_c,
        "voltage_timeout_s": protection.voltage_timeout_s,
        "temperature_timeout_s": protection.temperature_timeout_s,
        "rules": [
            (fault.raise_s, fault.clear_s or 0.0, *REACTIONS[fault.reaction], fault.readings, fault.clear_s is None)
            for fault in FAULTS
        ],
    }
