import numpy as np
import pytest
from driving import drive, pulses
from made_logs import block, save
from msgspec.structs import replace
from numpy.testing import assert_allclose
from running import bms

from bms import Estimator
from bms.cell.file import STANDARD_CONDITIONS, Condition
from bms.cell.load import load_cell
from bms.cell.model import CellString, Simulation
from bms.fit.condition import fit_condition, with_condition
from bms.fit.segments import cut
from hal.logs.table import read_table

CELL = load_cell("lg-m50")
CRACKED = Condition(name="cracked", diffusivity_n=0.5, diffusivity_p=0.25, rate_n=1.0, rate_p=0.06)


def cracked_log(current_a, soc=0.8):
    string = CellString(CELL, soc)
    string.set_fault(0, condition=CRACKED)
    return drive(string, 5.0, current_a)


def as_block(log):
    return block(np.cumsum(log.dt_s), log.current_a, log.voltages_v[:, 0], log.temperatures_c[:, 0])


@pytest.fixture
def log(tmp_path):
    return save(tmp_path / "log.csv", as_block(cracked_log(pulses(400, 2.0, 6.0, hold=4))))


def test_a_fitted_condition_is_then_recognised(log, tmp_path, capsys):
    base, out = tmp_path / "base.toml", tmp_path / "cell.toml"
    first = Condition(name="first", rate_n=0.02)
    base.write_text(replace(CELL, condition=(first, Condition(name="cracked"))).to_toml())
    assert bms("fit", log, "--cell", base, "--condition", "cracked", "--out", out) == 0
    assert "`p_own_2`" in capsys.readouterr().out
    cell = load_cell(out)
    assert replace(cell, condition=cell.condition[:1]) == replace(CELL, condition=(first,))

    other = cracked_log(pulses(400, 1.5, 6.0, hold=3, seed=1), soc=0.7)
    result = Estimator(cell).run(*other.inputs)
    assert result["p_own_2"][200:].min() > 0.9
    assert np.all(result["p_own_1"] + result["p_own_2"] <= result["p_unknown"])
    assert not result["p_own_3"].any()


def test_it_finds_the_ratios_and_the_start_and_a_seed_repeats():
    segments = cut({"log": as_block(cracked_log(pulses(200, 3.0, 6.0, hold=4)))}, CELL, [])
    fit, again = (fit_condition(CELL, segments, "cracked", 3) for _ in range(2))
    assert fit.condition == again.condition
    assert np.all(np.abs(np.log(np.divide(fit.condition.ratios, CRACKED.ratios))) < np.log(fit.factors))
    assert fit.condition.rate_p == pytest.approx(CRACKED.rate_p, rel=0.05)
    assert fit.start_soc == pytest.approx([0.8], abs=0.005)
    assert not fit.alike


@pytest.mark.parametrize(("load_a", "soc", "unlogged_rows"), [(2.5, 0.7, 0), (-4.0, 0.3, 0), (5.0, 0.9, 120)])
def test_a_log_may_start_under_a_new_load_or_an_old_one(load_a, soc, unlogged_rows):
    current_a = np.concatenate([np.full(unlogged_rows + 100, load_a), pulses(200, 1.0, 5.0, hold=4)])
    simulation = Simulation(CELL, soc)
    simulation.cells.c[0].condition = CRACKED.ratios
    voltage_v, true_soc = simulation.run(5.0, current_a, 25.0)
    log = block(5.0 * np.arange(300), current_a[unlogged_rows:], voltage_v[unlogged_rows:])
    fit = fit_condition(CELL, cut({"log": log}, CELL, []), "cracked", 0)
    assert fit.rms_v < 0.001
    assert np.all(np.abs(np.log(np.divide(fit.condition.ratios, CRACKED.ratios))) < np.log(fit.factors))
    assert fit.condition.diffusivity_p == pytest.approx(CRACKED.diffusivity_p, rel=0.05)
    assert fit.start_soc == pytest.approx([true_soc[unlogged_rows]], abs=0.01)


def test_a_gentle_steady_load_pins_down_little():
    segments = cut({"log": as_block(cracked_log(np.full(60, 0.2)))}, CELL, [])
    assert {"diffusivity_n", "rate_n"} <= set(fit_condition(CELL, segments, "cracked", 0).unpinned)


def test_it_finds_the_ratios_of_a_dfn(data):
    segments = cut({"log": read_table(data / "m50-dfn" / "condition_aged.csv.gz")}, CELL, [])
    fit = fit_condition(CELL, segments, "mine", 0)
    assert_allclose(fit.condition.ratios, STANDARD_CONDITIONS[1].ratios, rtol=0.2)
    assert (fit.unpinned, fit.alike) == ((), ("aged",))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--condition", "Bad name", "--cell", "lg-m50"], "is no name"),
        (["--condition", "unknown", "--cell", "lg-m50"], "none named `unknown`"),
        (["--condition", "mine"], "--cell"),
        (["--condition", "mine", "--cell", "lg-m50", "--v-min", 3], "leave out"),
    ],
)
def test_wrong_flags_write_nothing(flags, message, log, tmp_path, capsys):
    assert bms("fit", log, *flags, "--out", tmp_path / "cell.toml") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "cell.toml").exists()


def test_a_full_bank_takes_no_more(log, tmp_path, capsys):
    cell = CELL
    for name in "abcd":
        cell = with_condition(cell, Condition(name=name))
    (tmp_path / "full.toml").write_text(cell.to_toml())
    assert bms("fit", log, tmp_path / "full.toml", "--condition", "e", "--out", tmp_path / "cell.toml") == 2
    assert "at most 4" in capsys.readouterr().err
