"""Our DFN against PyBaMM's with a fine mesh, isothermal at 25 °C: python -m tools.cells.dfn_error."""

import numpy as np
from msgspec.structs import replace

from bms.cell.load import load_cell
from bms.cell.model import Simulation
from tools.bench.cases import load_a
from tools.cells.pybamm_dfn import run_dfn

SHELLS, STEPS_A_SECOND = 150, 20
LOADS = {
    "a new current every 10 s": (2 * load_a(600, 1.0), 0.75),
    **{f"a discharge at {c_rate}C": (np.full(4000 // c_rate, 5.0 * c_rate), 1.0) for c_rate in (1, 2, 3)},
}


def main():
    cell = load_cell("lg-m50")
    cell = replace(cell, thermal=replace(cell.thermal, core_k_per_w=1e-6))
    for name, (current_a, soc) in LOADS.items():
        time_s = np.arange(len(current_a), dtype=float)
        theirs = run_dfn(time_s, current_a, soc, SHELLS)
        # PyBaMM's current runs in a line from each row to the next.
        fine_s = np.arange(time_s[-1] * STEPS_A_SECOND + 1) / STEPS_A_SECOND
        simulation, anode_v = Simulation(cell, soc, "dfn"), np.empty(len(fine_s))
        voltage_v, _ = simulation.run(np.diff(fine_s, prepend=0), np.interp(fine_s, time_s, current_a), 25.0, anode_v)
        kept, ended = int(0.95 * len(theirs[0])), (voltage_v < cell.v_min) | (simulation.endings != 0)
        errors_mv = [
            1e3 * np.sqrt(np.mean((ours[::STEPS_A_SECOND][:kept] - reference[:kept]) ** 2))
            for ours, reference in zip((voltage_v, anode_v), theirs, strict=True)
        ]
        end_s = fine_s[ended.argmax() if ended.any() else -1]
        print(
            f"{name}: {errors_mv[0]:.1f} mV, anode {errors_mv[1]:.1f} mV;",
            f"ends at {end_s:.0f} s, PyBaMM {len(theirs[0]) - 1} s",
        )


if __name__ == "__main__":
    main()
