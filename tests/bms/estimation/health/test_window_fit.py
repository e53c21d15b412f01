"""What one window hands to the next, against the same Gaussians in covariance form."""

import numpy as np
import pytest
from driving import drive, pulses
from numpy.linalg import inv
from numpy.testing import assert_allclose
from reference import builtin, random_covariance

from bms import Estimator
from bms.cell.model import CellString
from bms.estimation.health import monitor, window_fit
from bms.estimation.health.window_fit import AMOUNTS, LASTING, UNKNOWNS, Memory
from bms.native import Structs, lib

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
    """A worn cell and a fresh one after two cycles: the string, the estimator, and the arguments of the last fit."""
    string, estimator, fits = CellString(builtin(), [0.93, 0.93], **WEAR), Estimator(builtin(), 2), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(monitor, "fit_window", lambda *args: fits.append(args) or window_fit.fit_window(*args))
        estimator.run(*drive(string, 10.0, CYCLES_A).inputs)
        estimator.step(2.0 * lib.BMS_GAP_S, 0.0, [np.nan, np.nan])  # closes the window
    return string, estimator, fits[-1]


def test_remembering_marginalises_the_passing_unknowns(cycled):
    rng, (setup, window, *_) = np.random.default_rng(1), cycled[2]
    earlier = [memory_of(rng.normal(size=LASTING), random_covariance(rng, np.ones(LASTING))) for _ in range(2)]
    earlier = Memory(*(np.concatenate(parts) for parts in list(zip(*earlier, strict=True))[:3]), earlier[0].seen)
    fit, normals = (
        window_fit._Fit(setup, window, earlier, window_fit._prior_errors(setup.c[0], window)),
        Structs("bms_normal", 2).array,
    )
    # Linear problems, errors = by @ x - data, expanded away from their minima.
    by, data, at = rng.normal(0, 30, (2, 60, UNKNOWNS)), rng.normal(size=(2, 60)), rng.normal(size=(2, UNKNOWNS))
    for cell in range(2):
        normals["information"][cell] = by[cell].T @ by[cell]
        normals["gradient"][cell] = by[cell].T @ (by[cell] @ at[cell] - data[cell])
    memory = fit.remember(at, normals)
    for cell in range(2):
        passing = by[cell, :, LASTING:]
        spread = inv(fit._prior[cell, LASTING:, LASTING:])
        spread[0, 0] *= window_fit.FORGOTTEN_THETA
        scatter = np.eye(60) + passing @ spread @ passing.T
        weighted = by[cell, :, :LASTING].T @ inv(scatter)
        pull = weighted @ (data[cell] - passing @ fit.prior_mean[cell, LASTING:])
        assert_allclose(
            memory.information[cell], earlier.information[cell] + weighted @ by[cell, :, :LASTING], atol=1e-5
        )
        assert_allclose(memory.pull[cell], earlier.pull[cell] + pull, atol=1e-5)


def test_cells_are_fitted_alike_together_and_in_groups(cycled, monkeypatch):
    together = window_fit.fit_window(*cycled[2])
    monkeypatch.setattr(window_fit, "CELLS_AT_ONCE", 1)
    apart = window_fit.fit_window(*cycled[2])
    assert together.sound.all() and apart.sound.all()
    for one, other in zip((*apart[:2], *apart.memory), (*together[:2], *together.memory), strict=True):
        assert_allclose(one, other, rtol=1e-9)


def test_two_cycles_find_each_cells_wear_within_its_bounds(cycled):
    string, estimator, _ = cycled
    estimate, true_soh = estimator.estimate, string.capacity_ah / builtin().capacity_ah
    assert estimate.weakest_cell == 1
    assert_allclose(estimate.cells.soh, true_soh, atol=0.01)
    assert np.all((estimate.cells.soh_lo < true_soh) & (true_soh < estimate.cells.soh_hi))
    for mode, lost in WEAR.items():
        assert_allclose(getattr(estimate.cells, mode), lost, atol=0.02, err_msg=mode)
        assert getattr(estimate, f"{mode}_lo") < lost[0] < getattr(estimate, f"{mode}_hi")


def test_each_method_with_electrodes_or_events_sees_the_wear_and_the_history_keeps_it(cycled):
    string, estimator, _ = cycled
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
