"""The window's cost against the model, and its expansion against finite differences.

The kernel's Jacobian leaves out how the kinetics and the tables over SOC move with stoichiometry, and how lost cathode
slows the kinetics. It approximates the same for the anode, and takes the curves' slopes over SLOPE_SPAN. So it is exact
for a cell with smooth curves, flat tables and fast kinetics, and only close for a real one.
"""

import numpy as np
import pytest
import reference as ref
from kernel_inputs import AT_C, OPERATING, Tick, assert_covariance
from msgspec.structs import replace
from numpy.testing import assert_allclose

from bms.cell.file import THETA_GRID, Hysteresis
from bms.native import Structs, doubles, lib

C, ROWS, UNKNOWNS = ref.defines("estimation/health/window_cost.c"), 120, lib.BMS_FIT_UNKNOWNS
CURVE = slice(lib.BMS_FIT_CURVE, lib.BMS_FIT_LASTING)


def smooth_cell():
    def electrode(like, ocp_v):
        return replace(like, stoichiometry=tuple(THETA_GRID), ocp_v=tuple(ocp_v), exchange_a=1e9)

    cell = ref.builtin()
    return replace(
        cell,
        v_min=3.1,
        v_max=4.1,
        negative=electrode(cell.negative, 0.05 + 0.4 * (1 - THETA_GRID) ** 2),
        positive=electrode(cell.positive, 4.5 - 0.9 * THETA_GRID - 0.5 * THETA_GRID**2),
        hysteresis=Hysteresis(voltage_v=(0.01,)),
    )


class Problem:
    """A pulsed discharge of a worn cell, with a few readings missing and a few wild."""

    def __init__(self, cell, flat=False):
        rng, self.cell, self.tick = np.random.default_rng(0), cell, Tick(cell)
        if flat:
            self.tick.tuning.ocv_error_v = np.full(lib.BMS_SOC_POINTS, 0.01)
            self.tick.c_tuning.ocv_error_v = self.tick.tuning.ocv_error_v.tolist()
        self.rows, self.readings = Structs("bms_window_row", ROWS), Structs("bms_window_reading", ROWS)
        rows, readings = self.rows.array, self.readings.array
        readings["current_a"], readings["inside_c"] = rng.uniform(-2, 5, ROWS), AT_C
        rows["time_s"], rows["charge_ah"] = 500 + 50 * np.arange(ROWS), np.linspace(7, 9.6, ROWS)
        rows["soc"], rows["unsettled"] = np.linspace(0.9, 0.2, ROWS), np.linspace(1, 0, ROWS)
        for name, value in OPERATING.items():
            rows["operating"][name] = value
        for name in ("lead_n_ah", "lead_p_ah", "lag_a", "hysteresis_branch", "lagged_v"):
            rows["operating"][name] *= rng.uniform(0.2, 1, rows["operating"][name].shape)
        self.unknowns = rng.normal(0, 0.1, UNKNOWNS)
        self.unknowns[: lib.BMS_AMOUNTS] = 0.93, 0.88, 0.9
        self.unknowns[[lib.BMS_FIT_THETA_P, lib.BMS_FIT_GAIN, lib.BMS_FIT_BIAS]] = 0.7, 0.01, 0.002
        readings["voltage_v"] = self.voltage_v(self.unknowns) + rng.normal(0, 0.01, ROWS)
        readings["voltage_v"][[5, 60, 61]] = np.nan
        readings["voltage_v"][[20, 90]] += 0.3
        self.present = ~np.isnan(readings["voltage_v"])

    def voltage_v(self, x):
        cell, tuning, rows = self.cell, self.tick.tuning, self.rows.array
        operating, current_a = rows["operating"], self.readings.array["current_a"].astype(float)
        window = ref.windows(cell, *x[: lib.BMS_AMOUNTS])
        taken_ah = (1 + x[lib.BMS_FIT_GAIN]) * rows["charge_ah"] - x[lib.BMS_FIT_OFFSET] * rows["time_s"] / 3600
        last_soc = (x[lib.BMS_FIT_THETA_P] - window.theta_p_empty) / (window.theta_p_full - window.theta_p_empty)
        soc = last_soc + (taken_ah[-1] - taken_ah) / window.capacity_ah
        leads = np.array([-operating["lead_n_ah"] / window.negative_ah, operating["lead_p_ah"] / window.positive_ah])
        at_n, at_p = ref.thetas(window, soc) + (1 + x[lib.BMS_FIT_DIFFUSION]) * leads
        curve_v, hysteresis_v = ref.over_soc(tuning.ocv_error_v, soc), cell.over_soc(cell.hysteresis.voltage_v, soc)
        unknown_branch_v = np.hypot(hysteresis_v, C.BRANCH_SHARE * curve_v) * operating["hysteresis_factor"]
        return (
            ref.ocp_v(cell.positive, at_p)
            - ref.ocp_v(cell.negative, at_n)
            + ref.resting_shift_v(cell, soc, operating["hysteresis_branch"], AT_C)
            - ref.prompt_v(cell, current_a, soc, at_n, at_p, AT_C, x[lib.BMS_FIT_NEGATIVE], x[lib.BMS_FIT_POSITIVE])
            - ref.lagged_v(cell, operating["lag_a"].T, soc)
            - ref.lagged_v(cell, operating["lag_a"].T, 0.5) * x[lib.BMS_FIT_LAGGED]
            - x[lib.BMS_FIT_OHMIC] * tuning.ohmic_ohm * operating["resistance_factor"] * current_a
            + curve_v
            * np.clip(soc / C.END_SOC, 0, 1) ** 2
            * np.interp(soc, np.linspace(0, 1, lib.BMS_CURVE_KNOTS), x[CURVE])
            + x[lib.BMS_FIT_HYSTERESIS] * np.hypot(hysteresis_v, curve_v) * (operating["hysteresis_branch"] - 1)
            + x[lib.BMS_FIT_BRANCH] * unknown_branch_v * rows["unsettled"]
            + x[lib.BMS_FIT_BIAS]
        )

    def deviations(self, x, noise=1.0):
        tuning, rows, readings = self.tick.tuning, self.rows.array, self.readings.array
        operating = rows["operating"]
        fast_v = tuning.fast_error * operating["resistance_factor"] * tuning.ohmic_ohm * readings["current_a"]
        variance_v2 = tuning.voltage_noise_v**2 + (C.ROUGH_SHARE * ref.over_soc(tuning.ocv_error_v, rows["soc"])) ** 2
        variance_v2 += operating["error_factor"] ** 2 * (fast_v**2 + (tuning.drop_error * operating["lagged_v"]) ** 2)
        return ((self.voltage_v(x) - readings["voltage_v"]) / np.sqrt(noise * variance_v2))[self.present]

    def normals(self, unknowns, noise=1.0, readings=None):
        unknowns, readings = np.atleast_2d(unknowns), readings or self.readings
        normals, noise = Structs("bms_normal", len(unknowns)), np.full(len(unknowns), noise)
        model, tuning, work = self.cell.model.c, self.tick.c_tuning, Structs("bms_window_work").c
        for cell, own in enumerate(unknowns):
            lib.bms_window_take(model, tuning, self.rows.c, ROWS, readings.c + cell, len(unknowns), work)
            lib.bms_window_linearise(model, tuning, doubles(own), work)
            lib.bms_window_weigh(work, noise[cell], 1.0, normals.c + cell)
        return normals.array

    def information(self, x):
        """Iteratively reweighted least squares."""
        by = ref.jacobian(self.deviations, x, 1e-4)
        return by.T / np.sqrt(1 + (self.deviations(x) / C.SOFT_LIMIT) ** 2) @ by


@pytest.mark.parametrize("noise", [1.0, 7.0])
def test_the_cost_is_the_pseudo_huber_loss_of_the_models_errors(noise):
    problem = Problem(ref.rich_cell())
    (normal,), deviations = problem.normals(problem.unknowns, noise), problem.deviations(problem.unknowns, noise)
    assert normal["cost"] == pytest.approx(2 * C.SOFT_LIMIT * np.sum(np.hypot(C.SOFT_LIMIT, deviations) - C.SOFT_LIMIT))
    assert normal["samples"] == ROWS - 3


def test_the_expansion_is_exact_for_a_smooth_cell():
    problem = Problem(smooth_cell(), flat=True)
    x = problem.unknowns.copy()
    x[CURVE], x[lib.BMS_FIT_BIAS] = 0.3, 0.01
    (normal,), information = problem.normals(x), problem.information(x)
    seen = np.diag(information) > 0
    gradient = ref.jacobian(lambda x: problem.normals(x)["cost"][0], x, 1e-4) / 2
    assert seen.sum() >= UNKNOWNS - 2
    assert_allclose(normal["gradient"], gradient, rtol=2e-3)
    assert_covariance(normal["information"][seen][:, seen], information[seen][:, seen], 2e-3)


def test_the_expansion_is_close_for_a_real_cell():
    problem = Problem(ref.rich_cell())
    x = problem.unknowns.copy()
    x[: lib.BMS_AMOUNTS] += 0.02, -0.02, 0.02
    (normal,), information = problem.normals(x), problem.information(x)
    gradient = ref.jacobian(lambda x: problem.normals(x)["cost"][0], x, 1e-4) / 2
    assert_allclose(normal["gradient"], gradient, rtol=0.2)
    assert_allclose(np.sqrt(np.diag(normal["information"])), np.sqrt(np.diag(information)), rtol=0.2)


def test_each_cell_is_fitted_to_its_own_readings():
    problem = Problem(ref.rich_cell())
    pair, unknowns = Structs("bms_window_reading", 2 * ROWS), np.outer([0.99, 1], problem.unknowns)
    pair.array[0::2], pair.array[1::2] = problem.readings.array[::-1], problem.readings.array
    together = problem.normals(unknowns, [3.0, 2.0], pair)
    assert together[1] == problem.normals(unknowns[1], 2.0)[0]
    assert together[0]["cost"] > 5 * together[1]["cost"]
