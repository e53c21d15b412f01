"""The side-reaction estimators, against the paper's equations in NumPy and against plants whose truth is known."""

import functools
import json

import numpy as np
import pytest
from driving import pulses
from reference import builtin

from bms import Estimator, InputError
from bms.cell.model import Simulation
from bms.estimation.estimator import COLUMNS
from bms.estimation.side_reactions import SIDE_COLUMNS, SIDE_METHODS, Accuracy, SideReactionPlant, file_rate_a
from bms.native import Structs, lib

CELL = builtin()
ROWS, SOC0, RATE_A, FILM_OHM = 300, 0.2, 2e-3, 2e-3
DT_S = np.r_[0.0, np.full(ROWS - 1, 10.0)]
CURRENT_A = np.r_[0.0, np.repeat(np.random.default_rng(0).uniform(-5, -1, ROWS // 3), 3)[1:]]
IDEAL = {"noise_v": 1e-5, "model_error_v": 0.0, "current_error_a": 0.0, "soc_error": 0.0}
SIDE, FILM = SIDE_COLUMNS[:3], SIDE_COLUMNS[3:]


@functools.cache
def plant():
    return SideReactionPlant(CELL, DT_S, CURRENT_A, 25.0)


def estimator_of(method, series=1, **errors):
    return Estimator(CELL, series, soc0=SOC0, estimator=method, accuracy=Accuracy(**IDEAL | errors))


def noisy_v(truth, noise_v=1e-5, seed=0):
    return truth["voltage_v"] + np.random.default_rng(seed).normal(0, noise_v, len(truth))


def filtered(priors, slopes, voltages_v, noise_v, lasting_v=0.0, shaped_v=None):
    state = Structs("bms_side_reaction_filter").c
    lib.bms_side_reaction_start_filter(state, priors)
    for row, (slope, voltage_v) in enumerate(zip(slopes, voltages_v, strict=True)):
        shaped = [0.0 if shaped_v is None else shaped_v[row], 0.0]
        innovation_v = voltage_v - slope @ list(state[0].mean)
        lib.bms_side_reaction_update(state, [[innovation_v, list(slope), noise_v**2, lasting_v**2, shaped]])
    return state


@pytest.mark.parametrize("priors", [[1.0, 0, 0, 0], [1.0, 0.5, 0, 0], [0, 0, 2.0, 0.1]])
def test_the_filter_is_the_papers_two_stages(priors):
    """(3.28) with no weight on the input, then (3.32); with a second unknown, (4.22) and (4.28) to (4.32)."""
    rng = np.random.default_rng(1)
    markov, regressors, noise_v = rng.uniform(0.5, 2, 60), rng.normal(size=(60, 4)), 0.01
    voltages_v = markov * (regressors @ priors) + rng.normal(0, noise_v, 60)
    theta, covariance = np.zeros(4), np.diag(np.square(priors))
    for h, phi, voltage_v in zip(markov, regressors, voltages_v, strict=True):
        modelled = phi @ theta
        retrospective = modelled - (h * modelled - voltage_v) / h
        gain = covariance @ phi / ((noise_v / h) ** 2 + phi @ covariance @ phi)
        theta, covariance = theta + gain * (retrospective - modelled), covariance - np.outer(gain, phi @ covariance)
    state = filtered(priors, markov[:, None] * regressors, voltages_v, noise_v)
    np.testing.assert_allclose(list(state[0].mean), theta, atol=1e-10)
    assert lib.bms_side_reaction_variance(state, [1.0] * 4) == pytest.approx(covariance.sum(), rel=1e-6)


def test_lasting_errors_do_not_average_out():
    """With one sensitivity throughout, the error is the voltage's over that, as in (3.63)."""
    slopes, zeros = np.tile([0.5, 0, 0, 0], (400, 1)), np.zeros(400)
    for errors, expected in (
        ({}, 1e-3 / 0.5 / 20),
        ({"lasting_v": 0.1}, 0.1 / 0.5),
        ({"shaped_v": zeros + 0.1}, 0.1 / 0.5),
    ):
        state = filtered([100.0, 0, 0, 0], slopes, zeros, 1e-3, **errors)
        assert lib.bms_side_reaction_variance(state, [1, 0, 0, 0]) ** 0.5 == pytest.approx(expected, rel=0.01)


def test_the_model_without_a_side_reaction_is_the_cell_model():
    expected_v, _ = Simulation(CELL, SOC0).run(DT_S, CURRENT_A, np.full(ROWS, 25.0))
    np.testing.assert_allclose(plant().run(SOC0)["voltage_v"], expected_v, atol=1e-8)


def stored_dfn(ageing, hours):
    dt_s, simulation = np.r_[0.0, np.full(60 * hours, 60.0)], Simulation(CELL, SOC0, "dfn", ageing=ageing)
    voltage_v, _ = simulation.run(dt_s, 0 * dt_s, np.full(len(dt_s), 25.0))
    return dt_s, voltage_v, simulation.dfn.side_current_a[0]


def test_it_finds_the_side_current_of_a_stored_dfn():
    dt_s, voltage_v, true_a = stored_dfn(300.0, 12)
    result = estimator_of("rcsi", model_error_v=1e-5).run(dt_s, 0 * dt_s, voltage_v)
    value, bound, mark = (result[name][-1] for name in SIDE)
    assert mark == lib.BMS_OBSERVABLE and abs(value - true_a) < bound < 0.1 * true_a
    modelled = SideReactionPlant(CELL, dt_s, 0.0, 25.0).run(SOC0, rate_a=300 * file_rate_a(CELL))
    assert modelled["side_current_a"][-1] == pytest.approx(true_a, rel=0.01)


@pytest.mark.parametrize(
    ("method", "columns", "errors"),
    [
        ("rcsi", SIDE, {"noise_v": 3e-5}),
        ("two-step", SIDE, {"noise_v": 3e-5, "soc_error": 0.01}),
        ("rcsi-film", FILM, {"noise_v": 1e-3}),
        ("rcsi", SIDE, {"current_error_a": 3e-5}),
    ],
)
def test_what_is_marked_observable_lies_within_its_bound_about_19_times_in_20(method, columns, errors):
    rng, stated = np.random.default_rng(2), IDEAL | errors
    shifts, offsets_a = rng.normal(size=(2, 160)) * [[stated["soc_error"]], [stated["current_error_a"]]]
    truths = [
        plant().run(SOC0, rate_a=RATE_A, film_ohm=FILM_OHM * (columns == FILM), soc_shift=shift, offset_a=offset_a)
        for shift, offset_a in zip(shifts, offsets_a, strict=True)
    ]
    estimator = estimator_of(method, 160, **errors)
    voltages_v = np.column_stack([noisy_v(truth, stated["noise_v"], seed) for seed, truth in enumerate(truths)])
    estimator.run(DT_S, CURRENT_A, voltages_v)
    value, bound, mark = (estimator.side_reactions[name] for name in columns)
    assert np.all(mark == lib.BMS_OBSERVABLE)
    assert 0.9 <= np.mean(np.abs(value - [truth[columns[0]][-1] for truth in truths]) <= bound) <= 0.99


@pytest.mark.parametrize("stated", [{"soc_error": 0.01}, {}])
def test_rcsi_says_that_an_soc_error_swamps_it_even_if_nobody_owned_to_one(stated):
    truth = plant().run(SOC0, rate_a=RATE_A, soc_shift=0.01)
    result = estimator_of("rcsi", **stated).run(DT_S, CURRENT_A, noisy_v(truth))
    assert abs(result["side_current_a"][-1] / truth["side_current_a"][-1] - 1) > 10
    assert np.all(result["side_current_mark"][10:] == lib.BMS_NOT_OBSERVABLE)


@pytest.mark.parametrize("method", SIDE_METHODS)
def test_every_other_column_is_the_defaults(method):
    current_a = pulses(ROWS, 2.0, 5.0)
    inputs = DT_S, current_a, noisy_v(SideReactionPlant(CELL, DT_S, current_a, 25.0).run(0.9), 1e-3)
    chosen, default = Estimator(CELL, estimator=method).run(*inputs), Estimator(CELL).run(*inputs)
    for name in set(COLUMNS) - set(SIDE_COLUMNS):
        np.testing.assert_array_equal(chosen[name], default[name], name)
    assert np.all(chosen["side_current_mark"] == lib.BMS_NOT_OBSERVABLE)
    assert not any(default[name].any() for name in SIDE_COLUMNS)


def test_missing_voltages_only_widen_the_bound():
    truth = plant().run(SOC0, rate_a=RATE_A)
    sparse_v = np.where(np.arange(ROWS) % 4 == 0, noisy_v(truth), np.nan)
    full, sparse = (estimator_of("rcsi").run(DT_S, CURRENT_A, volts) for volts in (noisy_v(truth), sparse_v))
    assert sparse["side_current_bound_a"][-1] == pytest.approx(2 * full["side_current_bound_a"][-1], rel=0.1)
    assert abs(sparse["side_current_a"][-1] - truth["side_current_a"][-1]) < sparse["side_current_bound_a"][-1]


@pytest.mark.parametrize("cause", ["resume", "restart", "gap", "no current"])
def test_the_rate_outlasts_an_interruption(cause):
    truth, cut = plant().run(SOC0, rate_a=RATE_A), 250
    inputs = DT_S.copy(), CURRENT_A.copy(), noisy_v(truth)
    estimator = estimator_of("rcsi")
    estimator.run(*(column[:cut] for column in inputs))
    if cause in ("resume", "restart"):
        stored, estimator = json.loads(json.dumps(estimator.snapshot())), estimator_of("rcsi")
        estimator.restore(stored, resume=cause == "resume")
    else:
        estimator.step(*((9000.0, 0.0) if cause == "gap" else (1.0, np.nan)), [np.nan])
        assert estimator.estimate.side_current_mark == lib.BMS_NOT_OBSERVABLE
    result = estimator.run(*(column[cut:] for column in inputs))
    value, bound, mark = (result[name] for name in SIDE)
    assert np.all(mark[:10] == lib.BMS_OBSERVABLE) and np.all(abs(value - truth["side_current_a"][cut:]) < bound)
    if cause == "resume":
        assert value[-1] == estimator_of("rcsi").run(*inputs)["side_current_a"][-1]


def test_a_state_made_under_other_errors_is_not_taken_up():
    ideal, real = estimator_of("rcsi"), estimator_of("rcsi", model_error_v=0.01)
    ideal.run(DT_S, CURRENT_A, noisy_v(plant().run(SOC0, rate_a=RATE_A)))
    real.restore(ideal.snapshot())
    assert real.step(1.0, 0.0, [3.9]).side_current_mark == lib.BMS_NOT_OBSERVABLE


@pytest.mark.parametrize("errors", [{"noise_v": 0.0}, {"soc_error": np.nan}, {"model_error_v": -1.0}])
def test_an_impossible_error_is_refused(errors):
    with pytest.raises(InputError, match=next(iter(errors))):
        Accuracy(**errors)
