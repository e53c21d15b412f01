"""The cost of `bms fit` on the measured Panasonic 18650PF, whose logs lie beside the checkout."""

from pathlib import Path

import numpy as np

from bms.cell.load import load_cell
from bms.cell.model import Simulation
from bms.fit.parameters import Parameters
from bms.fit.problem import Problem
from bms.fit.segments import cut
from bms.fit.template import with_spare_elements
from hal.logs.table import read_table
from tools.bench.cases import best_s
from tools.bench.process import measure

DATA = Path(__file__).parents[3] / "shared" / "data" / "panasonic_18650pf"
SLOW, DRIVE, UNSEEN = "ocv_c20_25c", "mixed1_25c", "mixed2_25c"
ALL = (SLOW, "hppc_25c", DRIVE, "mixed1_10c", "mixed1_0c", "mixed1_n10c")
RATED_AH = 2.9


def _path(name: str) -> Path:
    return DATA / f"{name}.csv.gz"


def command_s(names: tuple[str, ...], out: Path) -> float:
    flags = "--chemistry", "nca", "--capacity", RATED_AH, "--v-min", 2.5, "--v-max", 4.2, "--out", out
    return measure("fit", *map(_path, names), *flags)["processor_s"]


def jacobian_s() -> tuple[float, float]:
    """From sensitivities, and by differences, which take one run for each of the cell's unknowns."""
    cell = with_spare_elements(load_cell("generic-nca", RATED_AH))
    problem = Problem(Parameters(cell), cut({name: read_table(_path(name)) for name in ALL}, cell, []), None)
    values = np.zeros(problem.size)
    one_run_s = best_s(lambda: problem.residuals(values))
    return best_s(lambda: problem.jacobian(values, range(problem.size))), one_run_s * problem.parameters.size


def beside_pybop(out: Path) -> dict[str, tuple[float, ...]]:
    """For each side: seconds, and the RMS error in volts on the drive and on an unseen one."""
    from tools.bench.circuit_fit import fit_circuit

    slow, *drives = (read_table(_path(name)) for name in (SLOW, DRIVE, UNSEEN))
    ours_s, cell = command_s((SLOW, DRIVE), out), load_cell(out)

    def ours_v(log):
        dt_s = np.diff(log.time_s, prepend=log.time_s[0])
        return Simulation(cell, 1.0).run(dt_s, log.current_a, log.temperature_c)[0]

    return {
        name: (seconds, *(np.sqrt(np.mean((voltage_v(log) - log.voltage_v) ** 2)) for log in drives))
        for name, (seconds, voltage_v) in {"ours": (ours_s, ours_v), "PyBOP": fit_circuit(slow, drives[0])}.items()
    }
