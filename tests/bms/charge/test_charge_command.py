import sys

import numpy as np
import pytest

from bms.cell.load import load_cell
from bms.cell.model import CellString
from bms.cli import main

pytest.importorskip("casadi")

SHORT = ["charge", "--cell", "lg-m50", "--to", "0.12"]


@pytest.fixture(scope="module")
def m50(tmp_path_factory):
    path = tmp_path_factory.mktemp("charge") / "profile.csv"
    flags = "--cell lg-m50 --from 0.1 --to 0.8 --max-current 10 --temperature 25 --isothermal"
    assert main(["charge", *flags.split(), "--out", str(path)]) == 0
    return np.genfromtxt(path, delimiter=",", names=True)


def test_the_m50_charges_in_45_minutes(m50):
    assert m50["time_s"][-1] <= 45 * 60
    assert np.all((m50["current_a"] >= -10) & (m50["current_a"] <= 0))
    charged_ah = -m50["current_a"][1:] @ np.diff(m50["time_s"]) / 3600
    assert charged_ah == pytest.approx(0.7 * load_cell("lg-m50").capacity_ah, rel=1e-6)


def test_the_profile_does_not_plate_in_a_dfn(m50):
    pytest.importorskip("pybamm")
    from pybamm_dfn import run_dfn

    time_s = np.append(m50["time_s"][:-1:5], m50["time_s"][-1])
    voltage_v, anode_v = run_dfn(time_s, np.interp(time_s, m50["time_s"], m50["current_a"]), 0.1)
    assert len(anode_v) == len(time_s)
    assert anode_v.min() > -0.005
    assert voltage_v.max() < 4.215


def test_the_written_rows_keep_the_limits_in_a_cell_that_heats_itself(capsys):
    assert main([*SHORT, "--to", "0.15", "--max-current", "15", "--max-core-temperature", "27"]) == 0
    table, text = capsys.readouterr()
    rows, string = np.genfromtxt(table.splitlines(), delimiter=",", names=True), CellString(load_cell("lg-m50"), 0.1)
    for dt_s, row in zip(np.diff(rows["time_s"]), rows[1:], strict=True):
        string.step(dt_s, row["current_a"])
        assert string.core_temperatures_c[0] <= 27
        assert string.anodes_v[0] >= load_cell("lg-m50").stress.plating_margin_v
        assert string.voltages_v[0] == pytest.approx(row["voltage_v"], abs=1e-4)
    assert string.soc[0] == pytest.approx(0.15)
    assert "CC-CV" in text and "A123" in text


def test_a_plot_is_drawn(tmp_path):
    pytest.importorskip("matplotlib")
    assert main([*SHORT, "--plot", str(tmp_path / "charge.svg")]) == 0
    assert "CC-CV" in (tmp_path / "charge.svg").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--to 1", "the voltage limit"),
        ("--to 0.9 --plating-margin 0.12", "the anode potential limit"),
        ("--temperature 60", "the core temperature limit"),
        ("--max-time 0.5", "the current limit makes the fastest charge take 1.2 min"),
        ("--from 0.5", "--to: 0.12 is not above"),
        ("--to 80", "--to: 80 is out of range"),
        ("--max-current -10", "--max-current"),
        ("--max-voltage 4.3", "--max-voltage"),
        ("--temperature nan", "--temperature"),
        ("--ageing-weight 2", "--ageing-weight"),
    ],
)
def test_a_wrong_or_impossible_request_is_explained_and_writes_nothing(tmp_path, capsys, flags, message):
    assert main([*SHORT, *flags.split(), "--out", str(tmp_path / "out.csv")]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_missing_extra_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "casadi", None)
    assert main(SHORT) == 2
    assert "bms-runtime[charge]" in capsys.readouterr().err
