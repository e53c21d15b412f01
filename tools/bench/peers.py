"""The other side of the benchmark. filterpy and PyBaMM come with the `peers` extra."""

import math
import os

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from hal.interface import Floats
from tools.bench.cases import best_s, drive

os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")

import pybamm

_SOC, _OCV_V = np.linspace(0, 1, 6), np.array([2.9, 3.48, 3.67, 3.84, 4.04, 4.2])


def ukf_step_s(rows: int = 100) -> float:
    """Predict and update for one cell, whose states are the SOC and the voltages of two RC pairs."""
    fast, slow = math.exp(-1 / 10), math.exp(-1 / 200)
    decay, gain = np.array([1, fast, slow]), np.array([-1 / 18_000, 0.01 * (1 - fast), 0.01 * (1 - slow)])
    ukf = UnscentedKalmanFilter(
        dim_x=3,
        dim_z=1,
        dt=1.0,
        fx=lambda state, _, current_a: decay * state + gain * current_a,
        hx=lambda state, current_a: [np.interp(state[0], _SOC, _OCV_V) - state[1] - state[2] - 0.02 * current_a],
        points=MerweScaledSigmaPoints(3, alpha=0.1, beta=2.0, kappa=0.0),
    )
    ukf.x, ukf.P, ukf.Q, ukf.R = np.array([0.75, 0, 0]), 1e-3 * np.eye(3), 1e-8 * np.eye(3), 1e-4 * np.eye(1)
    currents_a, voltages_v, _ = drive(1, 1.0, rows)

    def work() -> None:
        for current_a, voltage_v in zip(currents_a.tolist(), voltages_v, strict=True):
            ukf.predict(current_a=current_a)
            ukf.update(voltage_v, current_a=current_a)

    return best_s(work) / rows


def dfn_step_s(currents_a: Floats, soc: float) -> tuple[float, Floats]:
    """The seconds for one step of 1 s with a new current, as a plant takes it, and the voltage after each."""
    values = pybamm.ParameterValues("Chen2020")
    values.set_initial_state(soc)
    values["Current function [A]"] = "[input]"
    solver = pybamm.IDAKLUSolver(output_variables=["Voltage [V]"])
    simulation = pybamm.Simulation(pybamm.lithium_ion.DFN(), parameter_values=values, solver=solver)
    simulation.build()
    solutions = []

    def work() -> None:
        solutions[:] = [None]
        for current_a in currents_a:
            inputs = {"Current function [A]": current_a}
            solutions.append(solver.step(solutions[-1], simulation.built_model, 1.0, inputs=inputs, save=False))

    return best_s(work, 3) / len(currents_a), np.array([one["Voltage [V]"].entries[-1] for one in solutions[1:]])


def spme_solve(currents_a: Floats, soc: float) -> tuple[float, str, Floats]:
    """The quickest way's seconds, its name and its voltage at 1 Hz. Building the model is not counted."""
    time_s = np.arange(len(currents_a), dtype=float)
    values = pybamm.ParameterValues("Chen2020")
    values.set_initial_state(soc)
    steady = bool(np.ptp(currents_a) == 0)
    values["Current function [A]"] = currents_a[0] if steady else pybamm.Interpolant(time_s, currents_a, pybamm.t)
    changes = np.flatnonzero(np.diff(currents_a))
    corners_s = time_s[np.unique([0, *changes, *(changes + 1), len(time_s) - 1])]
    voltage_only = {"output_variables": ["Voltage [V]"]}
    ways = {
        "IDAKLU": (pybamm.IDAKLUSolver(), corners_s, time_s),
        "IDAKLU, voltage only": (pybamm.IDAKLUSolver(**voltage_only), corners_s, time_s),
        "IDAKLU, voltage only, no stops": (pybamm.IDAKLUSolver(**voltage_only), time_s[[0, -1]], time_s),
        "CasADi, fast": (pybamm.CasadiSolver(mode="fast"), time_s, None),
    }
    found = []
    for name, (solver, stops_s, outputs_s) in ways.items():
        simulation = pybamm.Simulation(pybamm.lithium_ion.SPMe(), parameter_values=values, solver=solver)
        simulation.build()

        def solve(solver=solver, model=simulation.built_model, stops_s=stops_s, outputs_s=outputs_s) -> Floats:
            solution = solver.solve(model, stops_s, t_interp=outputs_s)
            return np.interp(time_s, solution.t, solution["Voltage [V]"].entries, right=math.nan)

        if np.isfinite(voltages_v := solve()).all():
            found.append((best_s(solve, 2), name, voltages_v))
    return min(found, key=lambda way: way[0])
