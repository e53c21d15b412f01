"""What one window hands to the next, against the same Gaussians in covariance form."""

import numpy as np
import pytest
from driving import drive, pulses
from numpy.linalg import inv
from numpy.testing import assert_allclose
from reference import builtin, defines, random_covariance

from bms import Estimator
from bms.cell.model import CellString
from bms.estimation.health import monitor, window_fit
from bms.estimation.health.window_fit import AMOUNTS, LASTING, UNKNOWNS, Memory, Window
from bms.native import Structs, doubles, fill, lib

WEAR = {"lli": [0.12, 0.0], "lam_n": [0.08, 0.0], "lam_p": [0.15, 0.0]}
CYCLES_A = np.tile(np.concatenate([pulses(600, 2.2, 2.0), np.full(880, -1.5)]), 2)  # each for 10 s


def memory_of(mean, covariance):
    information = inv(covariance)
    return Memory(information[None], (information @ mean)[None], mean[None], np.ones(window_fit.SOC_BINS))


def test_ageing_adds_a_random_walk_to_the_covariance():
    rng, cycles, years = np.random.default_rng(0), 30.0, 0.5
    mean, covariance = rng.normal(size=LASTING), random_covariance(rng, np.full(LASTING, 0.02))
    aged = memory_of(mean, covariance).aged(cycles, years)
    walk = np.eye(LASTING) * window_fit.CURVE_DRIFT_PER_CYCLE**2 * (cycles + 10 * years)
    wear = window_fit.WEAR_PER_CYCLE**2 * cycles + window_fit.WEAR_PER_YEAR**2 * years
    walk[AMOUNTS, AMOUNTS] = wear * (np.ones((3, 3)) + np.eye(3))
    assert_allclose(inv(aged.information[0]), covariance + walk, atol=1e-12)
    assert_allclose(np.linalg.solve(aged.information[0], aged.pull[0]), mean, atol=1e-9)
    assert_allclose(aged.seen, np.exp(-cycles / window_fit.SEEN_CYCLES))
    assert_allclose(memory_of(mean, covariance).aged(10, 0.2).aged(20, 0.3).information, aged.information, atol=1e-7)


def test_a_blank_memory_ages_to_a_blank_one():
    aged = Memory.blank(2).aged(100, 1)
    assert not aged.information.any()
    assert not aged.pull.any()


@pytest.fixture(scope="module")
def cycled():
    """A worn cell and a fresh one after two cycles."""
    string, estimator = CellString(builtin(), [0.93, 0.93], **WEAR), Estimator(builtin(), 2)
    estimator.run(*drive(string, 10.0, CYCLES_A).inputs)
    estimator.step(2.0 * lib.BMS_GAP_S, 0.0, [np.nan, np.nan])  # closes the window
    return string, estimator


def test_remembering_marginalises_the_passing_unknowns():
    rng, normal, result = np.random.default_rng(1), Structs("bms_normal"), Structs("bms_window_result")
    earlier = memory_of(rng.normal(size=LASTING), random_covariance(rng, np.ones(LASTING)))
    # A linear problem, errors = by @ x - data, expanded away from its minimum.
    by, data, (at, mean) = rng.normal(0, 30, (60, UNKNOWNS)), rng.normal(size=60), rng.normal(size=(2, UNKNOWNS))
    precision = rng.uniform(0.5, 100, UNKNOWNS)
    fill(normal.array, {"information": by.T @ by, "gradient": by.T @ (by @ at - data)})
    fill(result.array, {"information": earlier.information, "pull": earlier.pull, "unknowns": at})
    lib.bms_window_remember(normal.c, doubles(mean), doubles(precision), result.c)
    passing, spread = by[:, LASTING:], np.diag(1 / precision[LASTING:])
    spread[0, 0] *= defines("estimation/health/window_search.c").FORGOTTEN_THETA
    weighted = by[:, :LASTING].T @ inv(np.eye(60) + passing @ spread @ passing.T)
    assert_allclose(result.array["information"], earlier.information + weighted @ by[:, :LASTING], atol=1e-5)
    assert_allclose(result.array["pull"], earlier.pull + weighted @ (data - passing @ mean[LASTING:]), atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_cell_is_fitted_alike_alone_and_after_others(seed, monkeypatch):
    """Three cells are nearly the same, and the other three are not."""
    rng, fits = np.random.default_rng(seed), []
    wear = {mode: rng.permutation([*rng.normal(0.06, 0.005, 3), *rng.uniform(0, 0.2, 3)]) for mode in WEAR}
    monkeypatch.setattr(monitor, "fit_window", lambda *args: fits.append(args) or window_fit.fit_window(*args))
    Estimator(builtin(), 6).run(*drive(CellString(builtin(), [0.93] * 6, **wear), 10.0, 0.8 * CYCLES_A).inputs)
    setup, window, memory, starts = max(fits, key=lambda args: len(args[1].rows))
    together = window_fit.fit_window(setup, window, memory, starts)
    for cell in range(6):
        one = slice(cell, cell + 1)
        own = Window(window.rows, window.readings[cell::6].copy(), window.theta_p[one], window.theta_p_error[one])
        known = Memory(*(part[one] for part in memory[:3]), memory.seen)
        alone = window_fit.fit_window(setup, own, known, [np.broadcast_to(each, (6, 3))[one] for each in starts])
        error = np.sqrt(np.diag(alone.amounts_covariance[0]))
        assert np.all(np.abs(together.unknowns[cell, AMOUNTS] - alone.unknowns[0, AMOUNTS]) < 0.5 * error)
        assert_allclose(np.sqrt(np.diag(together.amounts_covariance[cell])), error, rtol=0.1)


def test_two_cycles_find_each_cells_wear_within_its_bounds(cycled):
    string, estimator = cycled
    estimate, true_soh = estimator.estimate, string.capacity_ah / builtin().capacity_ah
    assert estimate.weakest_cell == 1
    assert_allclose(estimate.cells.soh, true_soh, atol=0.01)
    assert np.all((estimate.cells.soh_lo < true_soh) & (true_soh < estimate.cells.soh_hi))
    for mode, lost in WEAR.items():
        assert_allclose(getattr(estimate.cells, mode), lost, atol=0.02, err_msg=mode)
        assert getattr(estimate, f"{mode}_lo") < lost[0] < getattr(estimate, f"{mode}_hi")


def test_each_method_with_electrodes_or_events_sees_the_wear_and_the_history_keeps_it(cycled):
    string, estimator = cycled
    true_soh = string.capacity_ah[0] / builtin().capacity_ah
    methods = ("window_fit", "electrodes", "event_fit")
    found = {method: getattr(estimator.estimate, f"soh_{method}") for method in methods}
    assert found == pytest.approx(dict.fromkeys(methods, true_soh), abs=0.05)
    assert estimator.snapshot()["history"][-1]["soh"] == pytest.approx(true_soh, abs=0.01)


def lithium_filter_after(depth):
    log = drive(CellString(builtin(), 0.93, lli=0.12), 10.0, depth * CYCLES_A)
    estimator = Estimator(builtin(), estimator="lithium-ekf")
    estimator.run(*log.inputs)
    return estimator.estimate


def test_the_lithium_filter_finds_lost_lithium_from_cycles_that_reach_empty():
    estimate = lithium_filter_after(1.05)
    assert estimate.lli == pytest.approx(0.12, abs=0.01)
    assert estimate.lli_lo < 0.12 < estimate.lli_hi


def test_the_lithium_filters_bounds_hold_short_of_empty():
    estimate = lithium_filter_after(0.9)
    assert estimate.lli_lo < 0.12 < estimate.lli_hi
