import re
import sys
from dataclasses import replace

import numpy as np
import pytest
from made_logs import drive, made_log, save
from running import bms

from bms.cell.load import load_cell
from bms.cell.model import Simulation
from bms.fit.search import GLOBAL_SEARCHES
from hal.logs.table import read_table

NMC = ("--chemistry", "nmc", "--capacity", 5)
DRIVE, _ = made_log(load_cell("lg-m50"), 0.9, drive(150, 0.6), step_s=25.0)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "cell.toml"


@pytest.fixture
def log(tmp_path):
    return save(tmp_path / "drive.csv", DRIVE)


def test_a_measured_cell_fitted_on_one_load_follows_another(data, out, capsys):
    folder = data / "dmegc_inr18650"
    assert bms("fit", folder / "r1_random01_25c.csv.gz", "--chemistry", "nmc", "--capacity", 2.6, "--out", out) == 0
    summary = capsys.readouterr().out
    assert float(re.search(r"r1_random01_25c.csv.gz +([\d.]+) mV", summary)[1]) < 10
    assert "hysteresis: a slow charge as well as a slow discharge" in summary
    other = read_table(folder / "r2_random01_25c.csv.gz")
    dt_s = np.diff(other.time_s, prepend=other.time_s[0])
    voltage_v, soc = Simulation(load_cell(out), 1.0).run(dt_s, other.current_a, other.temperature_c)
    assert np.sqrt(np.mean((voltage_v - other.voltage_v)[soc > 0.15] ** 2)) < 0.025


def test_a_pack_voltage_is_divided_and_the_users_text_stays_text(tmp_path, out, capsys):
    pack = replace(DRIVE, voltage_v=16 * DRIVE.voltage_v, current_a=-DRIVE.current_a)
    log, name = save(tmp_path / 'a "b"\x1b.csv', pack), 'x"\nv_max = 5 \\ é'
    assert bms("fit", log, *NMC, "--series", 16, "--name", name, "--out", out) == 0
    cell, (summary, notes) = load_cell(out), capsys.readouterr()
    assert (cell.name, cell.v_max) == (name.replace("\n", " "), 4.2)
    assert cell.source.startswith('Based on generic-nmc. Fitted to a "b"?.csv. Not fitted: ')
    assert cell.capacity_ah == pytest.approx(5.15, rel=0.1)
    assert "(--positive)" in notes
    assert "\x1b" not in summary + notes
    assert re.search(r"Not covered: SOC 0% to \d+%", summary)
    assert "No log comes near 2.5 V or 4.2 V" in summary
    assert "taken to be at 25 °C" in summary


@pytest.mark.parametrize("search", GLOBAL_SEARCHES)
def test_a_global_search_gets_its_seed_and_repeats_exactly(search, tmp_path, out, monkeypatch):
    log = save(tmp_path / "pulses.csv", made_log(load_cell("lg-m50"), 0.6, drive(40, 0.6), step_s=1.0)[0])
    whole, seeds, texts = GLOBAL_SEARCHES[search], [], []

    def brief(cost, start, reach, seed):
        seeds.append(seed)
        return whole(cost, start, reach, seed, rounds=3, size=8)

    monkeypatch.setitem(GLOBAL_SEARCHES, search, brief)
    for _ in range(2):
        assert bms("fit", log, *NMC, "--search", search, "--seed", 7, "--out", out) == 0
        texts.append(out.read_text("utf-8"))
    assert seeds == [7, 7]
    assert texts[0] == texts[1]
    assert f"by {search} with seed 7" in load_cell(out).source


@pytest.mark.parametrize(("v_max", "v_full"), [(4.35, 4.335), (4.2, 4.185), (4.1, 4.085)])
def test_full_follows_the_upper_limit(v_max, v_full, out):
    assert bms("fit", "--cell", "generic-lco", "--capacity", 3, "--v-max", v_max, "--out", out) == 0
    assert load_cell(out).ocv_v(1.0) == pytest.approx(v_full, abs=1e-3)


def assert_refused(words, out, capsys, *args):
    out.write_text("earlier")
    assert bms("fit", *args, "--out", out) == 2
    assert re.search(words, capsys.readouterr().err.splitlines()[-1])
    assert out.read_text() == "earlier"
    assert not list(out.parent.glob(".*"))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--capacity", 5), "--chemistry: missing"),
        (("--chemistry", "nmc"), "--capacity: missing"),
        ((*NMC, "--v-min", 4.2, "--v-max", 2.5), "not below --v-max"),
        ((*NMC, "--v-min", 4.0), "--v-min: 4 V is too high"),
        ((*NMC, "--v-max", 3.65), "--v-max: 3.65 V is too far"),
        ((*NMC, "--series", 0), "--series"),
        ((*NMC, "--seed", -1), "--seed"),
        (("absent.csv", *NMC), "absent.csv: cannot read"),
        (("--chemistry", "lfp", "--capacity", 5), "not those of one lfp cell"),
        (("--chemistry", "lfp", "--cell", "lg-m50"), "lg-m50 is nmc"),
        (("--chemistry", "nmc", "--capacity", 5000), "not mAh"),
        (("--chemistry", "nmc", "--capacity", 0.5), "far more than the rated 0.5 Ah"),
        (("--chemistry", "nmc", "--capacity", 0.005), "too large for 0.005 Ah"),
        (("--chemistry", "nmc", "--capacity", 20), "the fit finds .* check --capacity"),
        ((*NMC, "--positive", "charge"), "cannot follow it"),
    ],
)
def test_wrong_flags_are_named(flags, words, log, out, capsys):
    assert_refused(words, out, capsys, log, *flags)


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        (replace(DRIVE, voltage_v=4 * DRIVE.voltage_v), "--series, which looks to be about 4"),
        (replace(DRIVE, voltage_v=0 * DRIVE.voltage_v), "no voltage readings"),
        (replace(DRIVE, current_a=0 * DRIVE.current_a), "no current flows"),
        (replace(DRIVE, time_s=1000 * DRIVE.time_s), "no stretch of 20 rows"),
        (made_log(load_cell("generic-lfp", 5), 0.95, drive(200, 0.6), step_s=25.0)[0], "--chemistry lfp"),
    ],
)
def test_wrong_logs_are_named(wrong, words, tmp_path, out, capsys):
    assert_refused(f"wrong.csv: .*{words}", out, capsys, save(tmp_path / "wrong.csv", wrong), *NMC)


def test_no_input_is_refused(out, capsys):
    assert_refused("nothing to fit", out, capsys, *NMC)


def test_a_missing_scipy_names_the_extra(log, out, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy", None)
    assert_refused(r"bms-runtime\[fit\]", out, capsys, log, *NMC, "--search", "evolution")


def test_no_input_is_overwritten_and_a_wrong_folder_is_named(log, tmp_path, capsys):
    before = log.read_bytes()
    assert bms("fit", log, *NMC, "--out", log) == bms("fit", "--ocv", log, *NMC, "--out", log) == 2
    assert capsys.readouterr().err.count("give --out another name") == 2
    assert log.read_bytes() == before
    assert bms("fit", log, *NMC, "--out", tmp_path / "absent" / "cell.toml") == 2
    assert "cannot write it" in capsys.readouterr().err
