"""Gives a cell the open-circuit curve of a table."""

import numpy as np
from msgspec.structs import replace

from bms.cell.file import SOC_GRID, THETA_GRID, Cell
from bms.cell.physics import thin_curve
from bms.native import Floats

POINTS = 2001
TABLE_SOC = np.round(SOC_GRID, 6)


def on_table_soc(cell: Cell) -> Cell:
    """The same cell with its tables over `TABLE_SOC`, which is as fine as the kernels hold them."""

    def table(values: tuple[float, ...]) -> tuple[float, ...]:
        return values if len(values) == 1 else tuple(cell.over_soc(values, TABLE_SOC).tolist())

    return replace(
        cell,
        soc=tuple(TABLE_SOC.tolist()),
        entropy_v_per_k=table(cell.entropy_v_per_k),
        ohmic=replace(cell.ohmic, resistance_ohm=table(cell.ohmic.resistance_ohm)),
        lag=tuple(replace(lag, resistance_ohm=table(lag.resistance_ohm)) for lag in cell.lag),
        hysteresis=replace(cell.hysteresis, voltage_v=table(cell.hysteresis.voltage_v)),
        error=replace(cell.error, ocv_v=table(cell.error.ocv_v)),
    )


def with_ocv(cell: Cell, soc: Floats, ocv_v: Floats) -> Cell:
    """`soc` rises from 0 to 1. Each rise of the voltage is shared between the electrodes as the cell's own is there."""
    grid = np.linspace(0.0, 1.0, POINTS)
    theta_n, theta_p = cell.stoichiometries(grid)
    negative_v, positive_v = cell.negative.potential_v(theta_n), cell.positive.potential_v(theta_p)
    wanted_v = np.interp(grid, soc, ocv_v)
    rise_n_v, rise_p_v = np.abs(np.diff(negative_v)) + 1e-7, np.abs(np.diff(positive_v)) + 1e-7
    fallen_v = np.concatenate([[0.0], np.cumsum(np.diff(wanted_v) * rise_n_v / (rise_n_v + rise_p_v))])
    new_negative_v = negative_v[POINTS // 2] + fallen_v[POINTS // 2] - fallen_v

    electrodes = {}
    for name, theta, change_v in (
        ("negative", theta_n, new_negative_v - negative_v),
        ("positive", theta_p[::-1], (wanted_v + new_negative_v - positive_v)[::-1]),
    ):
        electrode = getattr(cell, name)
        points, potential_v = thin_curve(
            THETA_GRID, electrode.potential_v(THETA_GRID) + np.interp(THETA_GRID, theta, change_v)
        )
        electrodes[name] = replace(electrode, stoichiometry=points, ocp_v=potential_v)
    empty_v, full_v = float(ocv_v[0]), float(ocv_v[-1])
    return replace(cell, v_min=empty_v, v_full=full_v, v_max=max(cell.v_max, full_v), **electrodes)
