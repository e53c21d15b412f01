"""Whatever the sensors say, every result is a number, and bounds and probabilities keep their meaning."""

import numpy as np
import pytest
from driving import drive, pulses
from reference import builtin

from bms import Estimator
from bms.cell.builtin import builtin_names
from bms.cell.model import CellString
from bms.estimation.estimate import CELL_COLUMNS
from bms.estimation.estimator import ESTIMATORS
from bms.native import lib

WILD = [np.nan, np.inf, -np.inf, 0.0, 5e-324, 1e300, -1e300, -1.0, 65.535]
STEPS_S = [0.0, 5e-324, 1e-9, 600.0, lib.BMS_GAP_S, lib.BMS_GAP_S + 1.0, 1e9, 1e308]


def assert_sane(result):
    for name, column in result.items():
        assert np.isfinite(column).all(), name
        if f"{name}_lo" in result:
            assert np.all((result[f"{name}_lo"] <= column) & (column <= result[f"{name}_hi"])), name
        if name.startswith(("soc", "p_", "theta")):
            assert np.all((column >= 0) & (column <= 1)), name
        if name.startswith(("capacity", "resistance", "energy", "time", "life", "soh")):
            assert np.all(column >= 0), name
    np.testing.assert_allclose(sum(column for name, column in result.items() if name.startswith("p_")), 1, atol=1e-9)


def run_sanely(estimator, *inputs):
    assert_sane(estimator.run(*inputs))
    assert_sane({name: getattr(estimator.estimate.cells, name) for name in CELL_COLUMNS})


def spoilt(cell, series, rows, seed):
    """A true log with stretches of each column replaced."""
    rng = np.random.default_rng(seed)
    inputs = drive(CellString(cell, rng.uniform(0.7, 0.9, series)), 5.0, pulses(rows, 2.0, 5.0, seed=seed)).inputs
    extremes = STEPS_S, [*WILD, 490.0, -490.0], [*WILD, 1.6, cell.v_max + 0.69], [*WILD, -50.0, 100.0, -273.15]
    for column, choices in zip(inputs, extremes, strict=True):
        for start in rng.integers(rows, size=rows // 40):
            stretch = column[start : start + rng.choice([1, 1, 3, 30])]
            hit = rng.random(stretch.shape) < rng.choice([0.3, 1])
            stretch[hit] = rng.choice(choices, hit.sum() if rng.random() < 0.5 else 1)
    return inputs


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("cell", builtin_names())
def test_a_spoilt_log(cell, name, caplog):
    for seed in range(2):
        run_sanely(Estimator(builtin(cell), 2, estimator=name), *spoilt(builtin(cell), 2, 500, seed))
    assert not caplog.records


@pytest.mark.parametrize("series", [1, 17, 512])
def test_a_spoilt_log_of_any_pack_size(series, caplog):
    run_sanely(Estimator(builtin(), series), *spoilt(builtin(), series, 160, series))
    assert not caplog.records


def nonsense(cell, seed, rows=200):
    """Each value is possible by itself, so none is turned away at the door."""
    rng = np.random.default_rng(seed)
    dt_s, current_a = 10 ** rng.uniform(-3, 3.8, rows), rng.choice([-1, 1], rows) * 10 ** rng.uniform(-3, 2.6, rows)
    return dt_s, current_a, rng.uniform(1.3, cell.v_max + 0.7, rows), rng.uniform(-50, 100, rows)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("cell", builtin_names())
def test_plausible_nonsense(cell, name):
    run_sanely(Estimator(builtin(cell), estimator=name), *nonsense(builtin(cell), 0))


@pytest.mark.parametrize("current_a", [5.0, -5.0])
@pytest.mark.parametrize("cell", ["lg-m50", "generic-lfp"])
def test_a_stuck_voltage_under_a_current_that_never_ends(cell, current_a):
    run_sanely(Estimator(builtin(cell)), np.full(100, 120.0), np.full(100, current_a), np.full(100, 3.3))


@pytest.mark.parametrize(
    ("column", "value", "rows"),
    [
        ("voltages_v", 1.6, 30),
        ("voltages_v", 4.89, 30),
        ("temperatures_c", -50.0, 30),
        ("temperatures_c", 100.0, 30),
        ("current_a", 0.0, 30),
        ("current_a", 1e4, 30),
        ("current_a", 100.0, 1),
        ("current_a", -490.0, 3),
        ("current_a", 100.0, 30),
    ],
)
def test_an_hour_after_false_readings_the_bounds_hold_again(column, value, rows):
    log = drive(CellString(builtin(), 0.9), 5.0, pulses(900, 2.5, 4.0))
    getattr(log, column)[200 : 200 + rows] = value
    result = Estimator(builtin()).run(*log.inputs)
    assert result["soc_lo"][-1] < log.soc[-1, 0] < result["soc_hi"][-1] < result["soc_lo"][-1] + 0.15
    assert result["soh"][-1] == pytest.approx(1, abs=0.02)


def test_an_absurd_gap_does_not_stop_the_clock():
    log = drive(CellString(builtin(), 0.9, lli=0.1), 5.0, pulses(500, 3.0, 4.0))
    estimator = Estimator(builtin(), estimator="lithium-ekf")
    estimator.step(1e300, 0.0, [np.nan])
    assert estimator.run(*log.inputs)["lli"][-1] > 0.05
