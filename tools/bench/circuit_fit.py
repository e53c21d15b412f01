"""PyBOP's fit of a circuit with two RC pairs to a drive. PyBOP comes with the `peers` extra."""

import os
import time
from collections.abc import Callable

import numpy as np

from hal.interface import Floats
from hal.logs.table import Block

os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")

import pybamm
import pybop

STARTS = {"R0 [Ohm]": 0.03, "R1 [Ohm]": 0.01, "C1 [F]": 1e3, "R2 [Ohm]": 0.01, "C2 [F]": 2e4}
REACH = 30.0  # the factor by which each may stray


def _circuit(slow: Block) -> tuple[pybamm.BaseModel, pybamm.ParameterValues]:
    """Its curve and capacity are those of the slow test's discharge, and it starts full."""
    model = pybamm.equivalent_circuit.Thevenin(options={"number of rc elements": 2})
    model.events = []  # A wrong trial must still reach the end of the drive.
    taken_ah = np.cumsum(slow.current_a * np.diff(slow.time_s, prepend=slow.time_s[0])) / 3600
    rows, soc = slice(taken_ah.argmax() + 1), np.linspace(0, 1, 101)
    ocv_v = np.interp((1 - soc) * taken_ah.max(), taken_ah[rows], slow.voltage_v[rows])
    values = model.default_parameter_values
    known = {
        "Cell capacity [A.h]": taken_ah.max(),
        "Initial SoC": 1.0,
        "Open-circuit voltage [V]": lambda at: pybamm.Interpolant(soc, ocv_v, at),
        "Entropic change [V/K]": 0.0,
        "Element-2 initial overpotential [V]": 0.0,
    }
    values.update(known | STARTS)
    return model, values


def _dataset(drive: Block) -> pybop.Dataset:
    columns = drive.time_s - drive.time_s[0], drive.current_a, drive.voltage_v
    return pybop.Dataset(dict(zip(("Time [s]", "Current [A]", "Voltage [V]"), columns, strict=True)))


def fit_circuit(slow: Block, drive: Block) -> tuple[float, Callable[[Block], Floats]]:
    """The fit's processor seconds, and what gives the fitted circuit's voltage over a drive."""
    start_s, (model, values), data = time.process_time(), _circuit(slow), _dataset(drive)
    for name, start in STARTS.items():
        bounds = [start / REACH, start * REACH]
        values[name] = pybop.Parameter(initial_value=start, bounds=bounds, transformation=pybop.LogTransformation())
    simulator = pybop.pybamm.Simulator(model, parameter_values=values, protocol=data)
    problem = pybop.Problem(simulator, pybop.SumSquaredError(data))
    found = pybop.SciPyMinimize(problem, pybop.SciPyMinimizeOptions(method="L-BFGS-B", jac=True, tol=1e-4)).run()

    def voltage_v(other: Block) -> Floats:
        values.update(found.best_inputs)
        return pybop.pybamm.Simulator(model, values, protocol=_dataset(other)).solve()["Voltage [V]"].data

    return time.process_time() - start_s, voltage_v
