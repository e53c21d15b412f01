"""The pack file's `[charging]`, and the plan that it makes with the limits and the cell."""

from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta

from bms.cell.file import Cell
from bms.safety.daily_use import daily_use, is_characterised
from bms.safety.limits import CHARGE_C, Limits, Seconds, Volts
from hal.errors import InputError


class Charging(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Voltages are one cell's."""

    absorption_v: Volts | None = None
    float_v: Volts | None = None
    tail_c_rate: Annotated[float, Meta(gt=0, le=1)] = 0.02
    absorption_s: Seconds = 7200.0
    balanced_v: Annotated[float, Meta(gt=0, le=1)] = 0.03
    balancing_s: Annotated[float, Meta(ge=0)] = 14400.0
    rebulk_drop: Annotated[float, Meta(ge=0.01, le=0.9)] = 0.1
    full_every_days: Annotated[float, Meta(gt=0)] = 14.0
    full_from_grid: bool = False


class ChargePlan(NamedTuple):
    """With no value left open. Voltages are one cell's."""

    settings: Charging
    series: int
    rated_ah: float  # of the pack
    rated_a: float
    charge_v: float  # for the highest cell
    absorption_v: float
    float_v: float
    discharge_v: float
    knee_v: float | None


def charge_plan(settings: Charging, stated: Limits, cell: Cell, series: int, parallel: int) -> ChargePlan:
    """`stated` is as in the pack file: a `charge_v` there is also the voltage to ask for, unless another is given."""
    usual, rated_ah, whole_range = daily_use(cell), cell.rated_ah * parallel, is_characterised(cell)
    charge_v, discharge_v = stated.for_daily_use(cell).voltages_v(cell)
    absorption_v = settings.absorption_v or (charge_v if stated.charge_v or whole_range else usual.absorption_v)
    # A flat curve relaxes to its plateau from any voltage. A sloped one stays where it was charged to.
    relaxed_v = usual.float_v if usual.knee_v else absorption_v - (usual.absorption_v - usual.float_v)
    float_v = settings.float_v or (absorption_v if whole_range else min(relaxed_v, absorption_v))
    if absorption_v > charge_v:
        raise InputError(
            f"charging.absorption_v: is above `limits.charge_v`, {charge_v:g} V; lower the one or raise the other"
        )
    if float_v > absorption_v:
        raise InputError(f"charging.float_v: is above `absorption_v`, {absorption_v:g} V; lower it")
    if float_v <= discharge_v:
        raise InputError(
            f"charging.float_v: {float_v:g} V is not above `limits.discharge_v`, {discharge_v:g} V; correct the two"
        )
    rated_a = stated.charge_a or CHARGE_C * rated_ah
    return ChargePlan(settings, series, rated_ah, rated_a, charge_v, absorption_v, float_v, discharge_v, usual.knee_v)
