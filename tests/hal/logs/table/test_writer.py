import csv
import gzip
import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hal.errors import InputError
from hal.logs.table import TableWriter


def test_blocks_become_short_safe_fields(tmp_path):
    with TableWriter(tmp_path / "out.csv.gz", ["time_s", "soc", "faults", "count"]) as writer:
        writer.write({"time_s": [1700000000.125], "soc": [1 / 3], "faults": ["=1+1"], "count": [123456789]})
        writer.write({"time_s": [], "soc": [], "faults": [], "count": []})
        writer.write({"time_s": [2.0, 3.0], "soc": [np.nan, -0.0], "faults": ['a,"null"', ""], "count": [True, False]})
    with gzip.open(tmp_path / "out.csv.gz", "rt", newline="") as file:
        assert list(csv.reader(file)) == [
            ["time_s", "soc", "faults", "count"],
            ["1700000000.125", "0.3333333", "'=1+1", "123456789"],
            ["2.0", "", 'a,"null"', "1"],
            ["3.0", "0.0", "", "0"],
        ]


def test_rounding_agrees_with_printf(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.uniform(-9, 9, 5000) * 10.0 ** rng.integers(-40, 7, 5000)
    with TableWriter(tmp_path / "out.csv", ["x"]) as writer:
        writer.write({"x": values})
    assert_array_equal(np.loadtxt(tmp_path / "out.csv", skiprows=1), [float(f"{value:.7g}") for value in values])


def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), TableWriter(path, ["x"]) as writer:
        writer.write({"x": [1.0]})
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


@pytest.mark.parametrize("name", ["-", "/dev/stdout"])
def test_standard_output(capfd, name):
    with TableWriter(name, ["x"]) as writer:
        writer.write({"x": [1.5]})
    assert capfd.readouterr().out == "x\n1.5\n"


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
        with TableWriter(tmp_path / "pipe", ["x"]) as writer:
            writer.write({"x": [1.5]})
        assert pipe.read() == b"x\n1.5\n"


@pytest.mark.parametrize("name", ["absent/out.csv", "."])
def test_an_unwritable_path_is_reported(tmp_path, name):
    with pytest.raises(InputError, match="cannot write"), TableWriter(tmp_path / name, ["x"]):
        pass
