import numpy as np
import pytest
from driving import drive, pulses
from numpy.testing import assert_allclose
from reference import builtin
from scipy.special import iv

from bms import Estimator
from bms.cell.model import CellString
from bms.native import Structs, doubles, lib
from tools.trials import interval_sweep
from tools.trials.interval_sweep import START_THETA, SWEEP, Cycle, observe

LAMBDA = -5.0
LOADS = interval_sweep.cycles()
SHORT = Cycle(LOADS["drive"].elapsed, LOADS["drive"].moved[:150], LOADS["drive"].surface[:150])


def dense(nodes):
    """Perez's (3.17) to (3.22) as matrices: the radii, the error's dynamics, and the inputs of flux and surface."""
    r, h = np.arange(1, nodes + 1) / nodes, 1 / nodes
    x = np.sqrt(np.maximum(LAMBDA * (r**2 - 1), 1e-16))
    flux = np.eye(nodes)[-1] * 2 / h
    gain = -LAMBDA * r / (2 * x) * (iv(1, x) - 2 * LAMBDA / x * iv(2, x)) + flux * (3 - LAMBDA) / 2
    dynamics = (np.eye(nodes, k=1) - 2 * np.eye(nodes) + np.eye(nodes, k=-1)) / h**2
    dynamics[-1, -2] *= 2
    dynamics[:, -1] += flux - gain
    return r, dynamics, flux, gain


def final(load, epsilon=1.0, q=1.0, gamma=1.0, delta=1.0):
    observer = Structs("bms_interval")
    lib.bms_interval_place(observer.c, 0, delta * START_THETA)
    moved, surface = doubles(q * load.moved), doubles(gamma * load.surface)
    for row in range(len(load.moved)):
        lib.bms_interval_advance(observer.c, 1, load.elapsed, epsilon, moved + row, surface + row)
    return observer.array[0]


def test_it_equals_the_dense_reference():
    r, dynamics, flux, gain = dense(lib.BMS_RADII)
    profile, ball = r * START_THETA, np.sum(r**2) / len(r) - 0.5 / len(r)
    for moved, surface in zip(SHORT.moved, SHORT.surface, strict=True):
        pushed = profile + flux * moved * ball + SHORT.elapsed * gain * surface
        profile = np.linalg.solve(np.eye(len(r)) - SHORT.elapsed * dynamics, pushed)
    assert_allclose(final(SHORT)["profile"][:, 0], profile, rtol=1e-9)


def test_the_slowest_error_mode_is_the_designed_one():
    assert np.linalg.eigvals(dense(200)[1]).real.max() == pytest.approx(-8.373, abs=0.001)
    elapsed = 0.01
    error = observe(Cycle(elapsed, np.zeros(150), np.zeros(150)))["bulk"]["theta"]
    assert (1 - error[-2] / error[-1]) / elapsed == pytest.approx(-8.373, rel=0.01)


@pytest.mark.parametrize(("index", "parameter"), list(enumerate(SWEEP)))
def test_a_sensitivity_equals_finite_differences(index, parameter):
    high, low = (final(SHORT, **{parameter: 1 + step})["profile"][:, 0] for step in (1e-4, -1e-4))
    assert np.abs(high - low).max() > 1e-7
    assert_allclose(final(SHORT)["sensitivity"][index, :, 0], (high - low) / 2e-4, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("name", LOADS)
@pytest.mark.parametrize("parameter", SWEEP)
def test_both_bounds_contain_the_sweep(name, parameter):
    assert all(0 < share <= 1 for share in interval_sweep.shares_used(LOADS[name], parameter).values())


def test_it_finds_the_plant_and_the_inversion_ranks_first():
    load = LOADS["pulses"]
    results = observe(load)
    assert results["bulk"]["theta"][-1] == pytest.approx(0.7 + load.moved.sum(), abs=0.002)
    assert np.all(results["bulk"]["heuristic"] < results["bulk"]["analytical"])
    assert results["rank"][-1].argmax() == lib.BMS_UNCERTAIN_INVERSION


@pytest.mark.parametrize("elapsed", [1.0, 1e4, 1e13])
def test_steps_of_any_length_settle_on_the_surface(elapsed):
    results = observe(Cycle(elapsed, np.zeros(20), np.full(20, 0.8)))
    assert results["bulk"]["theta"][-1] == pytest.approx(0.8)


def test_each_cell_of_a_pack_has_its_own_interval_though_seldom_read():
    log = drive(CellString(builtin(), np.linspace(0.68, 0.95, 18)), 3.0, pulses(500, 2.0, 4.0))
    log.voltages_v[np.arange(500) % 12 > 0] = np.nan
    estimator = Estimator(builtin(), 18, estimator="interval")
    estimator.run(*log.inputs)
    cells = estimator.estimate.cells
    assert_allclose(cells.soc, log.soc[-1], atol=0.015)
    assert_allclose(cells.soc - cells.soc_lo, 0.1 * cells.soc, atol=0.015)


def test_a_flat_curve_widens_the_interval():
    cell = builtin("generic-lfp")
    log = drive(CellString(cell, 0.6), 5.0, pulses(600, 0.1 * cell.rated_ah, 0.3 * cell.rated_ah))
    log.voltages_v[:] += 0.008
    result = Estimator(cell, estimator="interval").run(*log.inputs)
    assert result["soc"][-1] - log.soc[-1, 0] > 0.1 * result["soc"][-1]  # more than gamma allows
    assert np.all((result["soc_lo"] <= log.soc[:, 0]) & (log.soc[:, 0] <= result["soc_hi"]))
