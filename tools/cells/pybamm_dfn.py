"""PyBaMM's Doyle-Fuller-Newman model of the LG M50, as a reference. PyBaMM comes with the `peers` extra."""

import os

import numpy as np

os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")

import pybamm


def run_dfn(time_s, current_a, soc, shells=20):
    """The terminal voltage and the anode's potential at the separator, at 25 °C. They stop where PyBaMM does."""
    values = pybamm.ParameterValues("Chen2020")
    values.set_initial_state(soc)
    values["Current function [A]"] = pybamm.Interpolant(time_s, current_a, pybamm.t)
    values["Upper voltage cut-off [V]"] = 4.4
    model = pybamm.lithium_ion.DFN()
    mesh = {**model.default_var_pts, "r_n": shells, "r_p": shells}
    solution = pybamm.Simulation(model, parameter_values=values, var_pts=mesh).solve(time_s, t_interp=time_s)
    reached_s = time_s[time_s <= solution.t[-1]]
    names = "Voltage [V]", "Negative electrode surface potential difference at separator interface [V]"
    return tuple(np.interp(reached_s, solution.t, solution[name].entries) for name in names)
