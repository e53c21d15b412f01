"""Hands a pack's limits, protection levels and table of faults to the kernels."""

from typing import Any

import numpy as np

from bms.cell.file import Cell
from bms.native import lib
from bms.safety.daily_use import Points, charge_table, discharge_table, is_characterised, model_trust
from bms.safety.faults import FAULTS, REACTIONS, WARN_FIRST, Fault
from bms.safety.limits import CHARGE_C, DISCHARGE_C, Limits
from bms.safety.protection import UNRATED_C, Protection

_ROLES = {"cell": lib.BMS_ON_CELL, "board": lib.BMS_ON_BOARD, "unused": lib.BMS_UNUSED}


def configure(setup: Any, cell: Cell, limits: Limits, protection: Protection) -> None:
    """Fills in the `constraints` and `protection` of a C `bms_setup`."""
    charge_v, discharge_v = limits.voltages_v(cell)
    charge_a = limits.charge_a or CHARGE_C * cell.rated_ah
    discharge_a = limits.discharge_a or DISCHARGE_C * cell.rated_ah
    trust = model_trust(cell) if limits.model_trust is None else limits.model_trust
    # To state a plating margin is to ask for that limit.
    charge_trust = 1.0 if limits.model_trust is None and limits.plating_margin_v is not None else trust
    grid = np.linspace(0.0, 1.0, lib.BMS_PROFILE_POINTS)
    profile_a = np.interp(grid, limits.profile_soc, limits.profile_a) if limits.profile_a else grid + 2 * charge_a
    setup.constraints = {
        "current_a": (charge_a, discharge_a),
        "by_temperature": (
            _table(cell, limits.charge_by_temperature, charge_table(cell, charge_a / cell.rated_ah)),
            _table(cell, limits.discharge_by_temperature, discharge_table(discharge_a / cell.rated_ah)),
        ),
        "trust": (charge_trust, trust),
        # A guessed file is of an ordinary cell. One that is rated for more has that much less drop.
        "drop_share": (1.0, trust + (1 - trust) * min(1.0, DISCHARGE_C * cell.rated_ah / discharge_a)),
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
        "expect_obeyed": limits.expect_obeyed,
    }

    def over_current_a(rated_a: float | None) -> tuple[float, float]:
        rated_a = rated_a or UNRATED_C * cell.rated_ah
        return 1.1 * rated_a, 1.5 * rated_a

    highest_v, lowest_v = max(cell.v_max, charge_v), min(cell.v_min, discharge_v)
    unnamed = lib.BMS_ROLES - len(protection.thermometers)
    setup.protection = {
        "over_v": protection.over_voltage_v or (highest_v + 0.025, highest_v + 0.06),
        "under_v": protection.under_voltage_v or (lowest_v - 0.025, lowest_v - 0.15),
        "charge_a": protection.charge_a or over_current_a(limits.charge_a),
        "discharge_a": protection.discharge_a or over_current_a(limits.discharge_a),
        "over_c": protection.over_temperature_c,
        "under_c": protection.under_temperature_c,
        "board_c": protection.board_temperature_c,
        "ride_through_s": protection.ride_through_s,
        "roles": [_ROLES[role] for role in protection.thermometers] + [lib.BMS_ON_CELL] * unnamed,
        "voltage_timeout_s": protection.voltage_timeout_s,
        "temperature_timeout_s": protection.temperature_timeout_s,
        "rules": [_rule(fault, protection.diagnosis.get(fault.name, "act")) for fault in FAULTS],
    }


def _table(cell: Cell, stated: Points | None, usual: Points) -> dict[str, Any]:
    points = stated if stated is not None else () if is_characterised(cell) else usual
    return {
        "count": len(points),
        "temperature_c": [each_c for each_c, _ in points],
        "current_a": [c_rate * cell.rated_ah for _, c_rate in points],
    }


def _rule(fault: Fault, choice: str) -> tuple[float, ...]:
    acts = lib.BMS_WARN_FIRST if fault.name in WARN_FIRST else lib.BMS_ACT
    mode = {"off": lib.BMS_OFF, "warn": lib.BMS_WARN, "act": acts}[choice]
    times_s = fault.raise_s, fault.as_warning.clear_s or 0.0
    return *times_s, *REACTIONS[fault.reaction], fault.readings, fault.clear_s is None, fault.clearable, mode
