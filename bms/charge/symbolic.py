"""The model of kernels/model/model.c as differential equations in CasADi, for a current that only charges."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from bms.cell.file import SOC_GRID, THETA_GRID
from bms.charge.ageing import life_per_s
from bms.charge.request import Inside, Request
from bms.constants import GAS_OVER_FARADAY_V_PER_K, KELVIN_AT_0_C, REFERENCE_K
from bms.native import Floats

MODE_SHARE = (0.5506, 0.2646, 0.1230, 0.0618)
MODE_RATE = (21.311, 110.16, 770.97, 10066.0)
KINETIC_V_PER_K = 2 * GAS_OVER_FARADAY_V_PER_K
HEAT_SCALE_K = 10.0


def _smooth(grid: Floats, values: Floats) -> Callable[[Any], Any]:
    """A spline in place of the kernels' straight pieces, whose corners stall Newton's method."""
    if np.ptp(values) == 0:
        return lambda _: float(values[0])
    spline = ca.interpolant("table", "bspline", [grid], values)
    return lambda at: spline(ca.fmin(ca.fmax(at, 0.0), 1.0))


def _potential(ocp_v: Floats) -> Callable[[Any], Any]:
    # Every point near the steep ends, and few between, where more would only reproduce the corners.
    index = np.arange(len(THETA_GRID))
    from_end = np.minimum(index, index[::-1])
    kept = (from_end < 16) | ((from_end < 64) & (index % 4 == 0)) | (index % 8 == 0)
    return _smooth(THETA_GRID[kept], ocp_v[kept])


def _softly_below(value: Any, ceiling: float) -> Any:
    return 0.5 * (value + ceiling - ca.sqrt((value - ceiling) ** 2 + 1e-5))


def cell_equations(request: Request) -> ca.Function:
    """(state, charge_a) -> (the state's rate per second, `Inside`, life used per second).

    Every state starts at zero and is of order one: the SOC gained, lagged currents in C, and temperature rises.
    """
    cell, model = request.cell, request.cell.model.array[0]
    fresh, lags = model["fresh"], len(cell.lag)
    sizes = [1, len(MODE_RATE), len(MODE_RATE), lags, 1, 0 if request.isothermal else 2]
    state, charge_a = ca.MX.sym("state", sum(sizes)), ca.MX.sym("charge_a")
    gained, modes_n, modes_p, lagged, salt, rises = ca.vertsplit(state, np.cumsum([0, *sizes]).tolist())
    soc, c_rate = request.from_soc + gained, charge_a / cell.rated_ah
    core_k, surface_k = (0.0, 0.0) if request.isothermal else ca.vertsplit(HEAT_SCALE_K * rises)
    inside_c = request.ambient_c + 0.5 * (core_k + surface_k)
    coldness = 1 / (inside_c + KELVIN_AT_0_C) - 1 / REFERENCE_K

    def slower(activation_k: float) -> Any:
        return ca.exp(float(activation_k) * coldness)

    def over_soc(table: Floats) -> Any:
        return _smooth(SOC_GRID, table)(soc)

    rates: list[Any] = [charge_a / (3600 * cell.capacity_ah)]
    means, surfaces, kinetics_v = [], [], []
    for name, modes, sign in (("negative", modes_n, 1.0), ("positive", modes_p, -1.0)):
        electrode, amount_ah = model[name], float(fresh[f"{name}_ah"])
        slowing, time_s = slower(electrode["diffusion_k"]), float(electrode["diffusion_time_s"])
        rates.append(ca.DM(MODE_RATE) * (c_rate * slowing - modes) / (time_s * slowing))
        lead_ah = ca.dot(ca.DM(MODE_SHARE), modes) * cell.rated_ah * time_s / (15 * 3600)
        means.append(float(fresh[f"theta_{name[0]}_empty"]) + sign * soc * cell.capacity_ah / amount_ah)
        surfaces.append(means[-1] + sign * lead_ah / amount_ah)
        drive = charge_a * slower(electrode["kinetics_k"]) / float(electrode["exchange_a"])
        sites = ca.fmax(surfaces[-1] * (1 - surfaces[-1]), 1e-3)
        kinetics_v.append(KINETIC_V_PER_K * (inside_c + KELVIN_AT_0_C) * ca.asinh(0.25 * drive / ca.sqrt(sites)))

    path_v = slower(model["ohmic_k"]) * over_soc(model["ohmic_ohm"]) * charge_a
    for lag in range(lags):
        rates.append((c_rate * slower(model["lag_k"][lag]) - lagged[lag]) / cell.lag[lag].time_s)
        path_v += over_soc(model["lag_ohm"][lag]) * lagged[lag] * cell.rated_ah
    rates.append((c_rate * slower(model["lag_k"][0]) - salt) / cell.stress.salt_time_s)

    # While the current keeps its sign, each loop of the hysteresis depends on the charge alone.
    branch = sum(
        float(share) * _softly_below(request.branch + 2 * gained * cell.capacity_ah / float(width_ah), 1.0)
        for share, width_ah in zip(model["loop_share"], model["loop_width_ah"], strict=True)
    )
    shift_v = over_soc(model["hysteresis_v"]) * (1 + slower(model["hysteresis_k"]) * (branch - 1))
    shift_v += over_soc(model["entropy_v_per_k"]) * (inside_c - 25.0)
    negative_v, positive_v = _potential(model["negative"]["ocp_v"]), _potential(model["positive"]["ocp_v"])
    surface_n_v = negative_v(surfaces[0])
    voltage_v = positive_v(surfaces[1]) - surface_n_v + shift_v + sum(kinetics_v) + path_v
    ahead_v = negative_v(_softly_below(surfaces[0] + cell.stress.anode_lead * salt, 1.0))
    anode_v = 0.5 * (surface_n_v + ahead_v) - kinetics_v[0] - cell.stress.anode_share * path_v

    if not request.isothermal:
        heat = cell.thermal
        made_w = charge_a * ca.fmax(voltage_v - positive_v(means[1]) + negative_v(means[0]), 0.0)
        outward_w = (core_k - surface_k) / heat.core_k_per_w
        rates.append((made_w - outward_w) / (heat.core_j_per_k * HEAT_SCALE_K))
        rates.append((outward_w - surface_k / heat.ambient_k_per_w) / (heat.surface_j_per_k * HEAT_SCALE_K))
    core_c = request.ambient_c + core_k
    inside = Inside(soc, voltage_v, anode_v, core_c, surfaces[0], surfaces[1], salt / cell.stress.depletion_c)
    outputs = [ca.vertcat(*rates), ca.vertcat(*inside), life_per_s(c_rate, core_c, ca)]
    return ca.Function("cell", [state, charge_a], outputs)
