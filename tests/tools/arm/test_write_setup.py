"""The C header of a pack's setup. `make test-arm` also runs the kernels on it."""

import subprocess
from pathlib import Path

import numpy as np

from bms import Estimator
from tools.arm.write_setup import header, initialiser

KERNELS = Path(__file__).parents[3] / "kernels"
PROGRAM = "#include <stdio.h>\nint main(void) { return fwrite(&pack_setup, sizeof pack_setup, 1, stdout) != 1; }\n"


def test_the_header_compiles_to_the_same_bytes(tmp_path):
    estimator = Estimator("generic-lfp", 19, capacity_ah=100, estimator="interval")
    (tmp_path / "dump.c").write_text(header(estimator) + PROGRAM)
    subprocess.run(["cc", "-std=c11", f"-I{KERNELS}", "dump.c", "-o", "dump"], cwd=tmp_path, check=True)
    assert subprocess.check_output(tmp_path / "dump") == estimator._setup.array.tobytes()


def test_values_that_c_has_no_digits_for_are_named():
    assert initialiser(np.array([np.inf, -np.inf, np.nan, 0.1])) == "{INFINITY, -INFINITY, NAN, 0.1}"
