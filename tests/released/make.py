"""Writes the installed release's states, snapshots and recordings into a new folder: `python make.py FOLDER`."""

import csv
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bms.cell.model import CellString
from bms.pack.file import load_pack
from bms.storage.state import StateStore

STEP_S, C_RATE, CYCLES = 30.0, 0.4, 3


def used_estimator(pack_file):
    """After some cycles of a worn virtual pack, and an overload that latches a fault."""
    pack = load_pack(str(pack_file))
    estimator = pack.estimator_spec().build()
    cells = CellString(estimator.cell, [0.9, 0.89], lli=pack.virtual.lli)
    cycling_a = C_RATE * estimator.cell.rated_ah

    def step(dt_s, current_a):
        cells.step(dt_s, current_a)
        estimator.step(dt_s, current_a, cells.voltages_v, cells.temperatures_c)

    step(0.0, 0.0)
    for soc in [0.05, 0.97] * CYCLES + [pack.virtual.soc]:
        sign = np.sign(cells.pack_soc - soc)
        while np.sign(cells.pack_soc - soc) == sign:
            step(STEP_S, sign * cycling_a)
    for current_a in [2 * pack.limits.discharge_a] * 5 + [0.0] * 200:
        step(2.0, current_a)
    return estimator


def write(pack_file, folder):
    estimator = used_estimator(pack_file)
    StateStore(folder / "state").save(estimator.snapshot())
    (folder / "snapshot.json").write_text(json.dumps(estimator.snapshot()) + "\n")
    shutil.copy(pack_file, folder / "pack.toml")
    with tempfile.TemporaryDirectory() as work:
        state, out = shutil.copytree(folder / "state", f"{work}/state"), Path(work, "out.csv")
        flags = "--state", state, "--record", folder / "run.rec", "--out", out, "--duration", "80", "--speed", "40"
        subprocess.run([sys.executable, "-m", "bms", "run", pack_file, "--quiet", *flags], check=True)
        replayed_soc = [float(row["soc"]) for row in csv.DictReader(out.read_text().splitlines()) if row["soc"]]
    names = "soc", "cycles", "soh", "soh_lo", "soh_hi", "lli", "lam_n", "lam_p", "resistance_ohm"
    told = {name: getattr(estimator.estimate, name) for name in names}
    expected = {"estimate": told, "running_s": estimator.faults.time_s, "recorded_soc": replayed_soc}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    for file in sorted(Path(__file__).parent.glob("*.toml")):
        write(file, Path(sys.argv[1], file.stem))
