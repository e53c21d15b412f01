"""The model's anode potential against a DFN's, and the plating margin that follows from the difference.

From the project's root: python -m tools.cells.anode_error DATA_FOLDER. The fast charges need the `peers` extra.
An error is positive where the model is above the DFN, which is the unsafe side.
"""

import json
import sys
from pathlib import Path

import numpy as np

from bms.cell.file import STANDARD_CONDITIONS
from bms.cell.load import load_cell
from bms.cell.model import Simulation
from bms.charge.planner import Planner
from bms.charge.request import Request
from bms.native import ffi, lib

NEAR_PLATING_V = 0.04  # the margin matters only where the model's anode is this low
CHARGES = [(0.1, 0.8, 10.0), (0.02, 0.95, 15.0), (0.3, 0.9, 7.5), (0.5, 0.9, 15.0), (0.1, 0.9, 5.0)]


def logged(cell, path, truth):
    """The model's anode and the log's, given the cell's true age and condition."""
    log = np.genfromtxt(path, delimiter=",", names=True)
    simulation = Simulation(cell, truth["soc0"])
    state = simulation.cells.c[0]
    state.balance = {"negative_ah": truth["q_n_ah"], "positive_ah": truth["q_p_ah"], "lithium_ah": truth["q_li_ah"]}
    lib.bms_balance_solve(simulation.model.c, ffi.addressof(state.balance))
    state.condition = next(known.ratios for known in STANDARD_CONDITIONS if known.name == truth["condition"])
    anode_v = np.empty(len(log))
    simulation.run(np.diff(log["time_s"], prepend=log["time_s"][0]), log["current_a"], 25.0, anode_v)
    return anode_v, log["ref_anode_v"]


def fastest(cell, from_soc, to_soc, max_current_a):
    request = Request(
        cell=cell, from_soc=from_soc, to_soc=to_soc, max_current_a=max_current_a, max_voltage_v=cell.v_max,
        max_core_c=55.0, plating_margin_v=cell.stress.plating_margin_v, ambient_c=25.0, isothermal=True,
        max_time_s=36000.0,
    )  # fmt: skip
    return Planner(request).fastest


def held_rows(profile):
    """The profile as steps: each row's current until the next row, which is the later and so the harsher reading."""
    time_s = np.column_stack([profile.time_s[:-1], profile.time_s[1:] - 1e-3 * np.diff(profile.time_s)]).ravel()
    return time_s, -np.repeat(profile.charge_a[:-1], 2)


def report(name, model_v, reference_v, more=""):
    """Returns the worst error near plating, in mV."""
    error_mv = 1e3 * (model_v - reference_v)
    near_mv = error_mv[model_v < NEAR_PLATING_V]
    near = f"{near_mv.min():+6.1f} to {near_mv.max():+5.1f} mV" if len(near_mv) else "never"
    print(f"{name:28} {np.sqrt(np.mean(error_mv**2)):5.1f} mV RMS, near plating {near}{more}")
    return near_mv.max(initial=0.0)


def main():
    from tools.cells.pybamm_dfn import run_dfn

    cell, folder, worst_mv = load_cell("lg-m50"), Path(sys.argv[1]) / "m50-dfn", []
    for name, truth in json.loads((folder / "truth.json").read_text()).items():
        error_mv = report(name, *logged(cell, folder / f"{name}.csv.gz", truth))
        if truth["condition"] == "healthy":
            worst_mv.append(error_mv)
    for from_soc, to_soc, max_current_a in CHARGES:
        profile = fastest(cell, from_soc, to_soc, max_current_a)
        voltage_v, anode_v = run_dfn(profile.time_s, -profile.charge_a, from_soc)
        more = f"; {profile.duration_s / 60:.1f} min, DFN {1e3 * anode_v.min():+.1f} mV and {voltage_v.max():.4f} V"
        name = f"{from_soc:g} to {to_soc:g} at {max_current_a:g} A"
        worst_mv.append(report(name, profile.inside.anode_v[: len(anode_v)], anode_v, more))
        if (from_soc, to_soc, max_current_a) == CHARGES[0]:
            voltage_v, anode_v = run_dfn(*held_rows(profile), from_soc)
            print(f"  with its rows held: DFN {1e3 * anode_v.min():+.1f} mV and {voltage_v.max():.4f} V")
    print(f"a healthy cell needs {max(worst_mv):.1f} mV; the file has {1e3 * cell.stress.plating_margin_v:g} mV")


if __name__ == "__main__":
    main()
