"""The cell that a fit starts from: a generic one or a file, with the user's limits and open-circuit table."""

import numpy as np
from msgspec.structs import replace

from bms.cell.file import Cell
from bms.cell.importers.ocv_file import OcvTable
from bms.cell.importers.ocv_table import TABLE_SOC, on_table_soc, with_ocv
from bms.cell.load import load_cell
from hal.errors import InputError

RESTS_BELOW_V = 0.015  # the limit, after a complete charge
MOST_RAISE_V = 0.4
MOST_TABLE_MISS_V = 0.25  # at half charge; oxides differ by less, and iron phosphate from them by more
SPARE_SHARE = 0.2  # of the generic cell's value, for an element that a template lacks


def with_limits(cell: Cell, v_min: float | None, v_max: float | None, *, keep_full: bool = False) -> Cell:
    """Full follows the upper limit, though with `keep_full` only downwards."""
    low_v, high_v = cell.ocv_v([0.4, 0.6])
    if v_min is not None and v_min > low_v:
        raise InputError(
            f"--v-min: {v_min:g} V is too high for {cell.name}, which is 40% full at {low_v:.2f} V; "
            "check it and --chemistry"
        )
    if v_max is not None and not high_v + RESTS_BELOW_V < v_max <= cell.v_max + MOST_RAISE_V:
        raise InputError(
            f"--v-max: {v_max:g} V is too far from the {cell.v_max:g} V of {cell.name}; check it and --chemistry"
        )
    v_full = cell.v_full or cell.v_max
    if v_max is not None and v_max > cell.v_max and not keep_full:
        v_full += v_max - cell.v_max
    elif v_max is not None and v_max < cell.v_max:
        v_full = min(v_full, v_max if keep_full else v_max - RESTS_BELOW_V)
    v_max = v_max or cell.v_max
    return replace(cell, v_min=v_min or cell.v_min, v_max=v_max, v_full=min(v_full, v_max))


def with_table(cell: Cell, table: OcvTable, origin: str, notes: list[str]) -> Cell:
    """Where the table stops short of empty or full, the cell's own curve continues it."""
    middle_v, own_v = np.interp(0.5, table.soc, table.ocv_v), cell.ocv_v(0.5)
    if abs(middle_v - own_v) > MOST_TABLE_MISS_V:
        raise InputError(
            f"{origin}: {middle_v:.2f} V at half charge does not suit {cell.name}, which has {own_v:.2f} V; "
            "check --chemistry"
        )
    if table.soc[0] > 0.005 or table.soc[-1] < 0.995:
        notes.append(f"outside SOC {table.soc[0]:.0%} to {table.soc[-1]:.0%} the curve has the shape of {cell.name}")
    soc = np.linspace(0.0, 1.0, 2001)
    inside = np.clip(soc, table.soc[0], table.soc[-1])
    # Two equal voltages at an end of the table would leave that end of the window undecided.
    ocv_v = np.interp(inside, table.soc, table.ocv_v) + cell.ocv_v(soc) - cell.ocv_v(inside) + 2e-4 * (soc - 0.5)
    ocv_v = np.clip(ocv_v, min(table.ocv_v[0], cell.v_min), max(table.ocv_v[-1], cell.v_max))
    cell = with_ocv(cell, soc, ocv_v)
    if table.hysteresis_v is None:
        return cell
    hysteresis_v = tuple(np.interp(TABLE_SOC, table.soc, table.hysteresis_v).tolist())
    cell = on_table_soc(cell)
    return replace(cell, hysteresis=replace(cell.hysteresis, voltage_v=hysteresis_v))


def with_spare_elements(cell: Cell) -> Cell:
    """The fit scales what a template has, so lags, resistance and hysteresis that it lacks start out small."""
    generic = load_cell(f"generic-{cell.chemistry}", cell.rated_ah)

    def spare(values: tuple[float, ...]) -> tuple[float, ...]:
        return tuple((SPARE_SHARE * generic.over_soc(values, np.array(cell.soc))).tolist())

    lags = list(generic.lag)
    for own in cell.lag[: len(lags)]:
        lags.remove(min(lags, key=lambda lag: abs(np.log(lag.time_s / own.time_s))))
    cell = replace(cell, lag=(*cell.lag, *(replace(lag, resistance_ohm=spare(lag.resistance_ohm)) for lag in lags)))
    if not any(cell.ohmic.resistance_ohm):
        cell = replace(cell, ohmic=replace(generic.ohmic, resistance_ohm=spare(generic.ohmic.resistance_ohm)))
    if not any(cell.hysteresis.voltage_v):
        cell = replace(cell, hysteresis=replace(cell.hysteresis, voltage_v=spare(generic.hysteresis.voltage_v)))
    return cell
