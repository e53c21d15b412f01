"""What suits each chemistry in daily use, and how far a cell file may overrule it. See docs/reference/limits.md."""

from typing import NamedTuple

import numpy as np

from bms.cell.file import Cell

Points = tuple[tuple[float, float], ...]  # °C and C-rate

VOLTAGE_MARGIN_V = 0.005
_MEASURED_ERROR, _GUESSED_ERROR = 0.3, 0.6  # of a file's resistance
_WARM_C = 25.0, 45.0  # where the whole charge rating holds
_COLD_DISCHARGE = (-20.0, 0.25), (-10.0, 0.5), (0.0, 1.0)  # shares of the rating


class DailyUse(NamedTuple):
    """Voltages are one cell's, inside the cut-offs of the usual protection boards."""

    charge_v: float
    absorption_v: float
    float_v: float
    discharge_v: float
    cold_charge: Points
    hottest_charge_c: float
    knee_v: float | None = None  # where a flat curve turns steeply upwards


_LAYERED = (0.0, 0.05), (5.0, 0.1), (10.0, 0.25), (15.0, 0.5)
_BY_CHEMISTRY = {
    "lfp": DailyUse(3.52, 3.45, 3.375, 2.9, ((0.0, 0.05), (5.0, 0.12), (10.0, 0.3), (15.0, 0.5)), 55.0, 3.4),
    "nmc": DailyUse(4.18, 4.15, 4.1, 3.0, _LAYERED, 50.0),
    "nca": DailyUse(4.18, 4.15, 4.1, 3.0, _LAYERED, 50.0),
    "lco": DailyUse(4.18, 4.15, 4.1, 3.1, _LAYERED, 50.0),
    "lmo": DailyUse(4.18, 4.15, 4.1, 3.1, _LAYERED, 50.0),
}


def model_trust(cell: Cell) -> float:
    """The share of the allowed current that the model's view of the inside may take away."""
    return float(np.interp(cell.error.resistance, (_MEASURED_ERROR, _GUESSED_ERROR), (1.0, 0.0)))


def is_characterised(cell: Cell) -> bool:
    """Its layers and its resistance were measured, so its model stands in for the chemistry's caution."""
    return cell.sandwich is not None and model_trust(cell) == 1


def daily_use(cell: Cell) -> DailyUse:
    """The chemistry's values, within this cell's range."""
    usual = _BY_CHEMISTRY[cell.chemistry]
    charge_v = min(usual.charge_v, cell.v_max - VOLTAGE_MARGIN_V)
    absorption_v, lowest_v = min(usual.absorption_v, charge_v), cell.v_min + VOLTAGE_MARGIN_V
    return usual._replace(
        charge_v=charge_v,
        absorption_v=absorption_v,
        float_v=min(usual.float_v, absorption_v),
        discharge_v=max(usual.discharge_v, lowest_v) if usual.float_v < cell.v_max else lowest_v,
    )


def charge_table(cell: Cell, rated_c: float) -> Points:
    usual = _BY_CHEMISTRY[cell.chemistry]
    warm_c = max(rated_c, usual.cold_charge[-1][1])
    return *usual.cold_charge, *((each_c, warm_c) for each_c in _WARM_C), (usual.hottest_charge_c, 0.0)


def discharge_table(rated_c: float) -> Points:
    return tuple((each_c, share * rated_c) for each_c, share in _COLD_DISCHARGE)
