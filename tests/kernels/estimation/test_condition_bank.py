"""The condition bank: each observer against a dense Kalman filter, and the probabilities against Bayes's rule."""

import numpy as np
import pytest
import reference as ref
from kernel_inputs import AT_C, LANES, SPAN, Tick, assert_covariance, readings
from msgspec.structs import replace
from numpy.testing import assert_allclose

from bms.native import Structs, ffi, lib

C, CELL = ref.defines("estimation/condition_bank.c"), ref.rich_cell()
WORN, LEFT_N, LEFT_P = ref.windows(CELL, 0.95, 0.9, 0.92), 0.95, 0.9
COUNT, OFFSET_A = len(CELL.conditions), 0.03
RATIOS = [[c.diffusivity_n, c.diffusivity_p, c.rate_n, c.rate_p] for c in CELL.conditions]
CONDITIONS = ffi.new("bms_conditions *", [COUNT, RATIOS])
PRIOR = np.exp([0] + COUNT * [C.LOG_PRIOR_OTHER])


def history_after(dt_s, current_a):
    history = Structs("bms_condition_history")
    coldness = 1 / (AT_C + 273.15) - 1 / 298.15
    lib.bms_condition_history_step(history.c, CELL.model.c, CONDITIONS, dt_s, current_a, coldness)
    return history


def believed(soc):
    cells = Structs("bms_believed_cells")
    for name in cells.array.dtype.names:
        cells.array[name] = (vars(WORN) | {"soc": soc, "offset_a": OFFSET_A})[name]
    return cells


def observe(tick, condition, leads_ah, soc, mean, covariance, current_a, voltage_v):
    """The states are SOC, a bias and added resistance. Returns them, the residual and its variance."""
    tuning, span, operating = tick.tuning, tick.span, tick.operating
    move = np.diag([1, np.exp(-span.dt_s / C.BIAS_TIME_S), 1])
    mean = move @ mean - [(span.charge_ah - OFFSET_A * span.dt_s / 3600) / WORN.capacity_ah, 0, 0]
    added = span.dt_s * np.array([C.SOC_VARIANCE_PER_S, C.BIAS_V2_PER_S, C.OHMIC_VARIANCE_PER_S])
    added[1] += (tuning.drop_error * operating.error_factor) ** 2 * span.stress_v2s * 2 / tuning.transient_time_s
    covariance = move @ covariance @ move.T + np.diag(added)

    at_n, at_p = ref.thetas(WORN, mean[0]) + leads_ah / np.array([-WORN.negative_ah, WORN.positive_ah])
    lagged_v, file_v = (
        ref.lagged_v(CELL, operating.lag_a, soc),
        tuning.ohmic_ohm * operating.resistance_factor * current_a,
    )
    drop_v = ref.prompt_v(CELL, current_a, soc, at_n, at_p, AT_C, LEFT_N * condition.rate_n, LEFT_P * condition.rate_p)
    expected_v = ref.ocp_v(CELL.positive, at_p) - ref.ocp_v(CELL.negative, at_n) - drop_v - lagged_v
    expected_v += ref.resting_shift_v(CELL, soc, operating.hysteresis_branch, AT_C) + mean[1] - mean[2] * file_v
    by, residual_v = np.array([ref.over_soc(tuning.ocv_slope_v, soc), 1, -file_v]), voltage_v - expected_v
    noise_v2 = tuning.voltage_noise_v**2 + tuning.fast_floor_v**2
    noise_v2 += (tuning.fast_error * operating.error_factor) ** 2 * (file_v**2 + lagged_v**2)
    noise_v2 += (ref.over_soc(tuning.load_error, soc) * file_v) ** 2
    state_v2 = by @ covariance @ by
    shared_v2 = max(noise_v2 * max(C.CORRELATION_S / span.dt_s, 1), (residual_v / C.GATE) ** 2 - state_v2)
    mean, covariance = ref.kalman(mean, covariance, by, shared_v2, residual_v)
    mean[2] = np.clip(
        mean[2], *np.array([-1, 1]) * max(C.OHMIC_TOLERANCE, 2 * tuning.ohmic_error) * operating.error_factor
    )
    return mean, covariance, residual_v, state_v2 + noise_v2


def bayes(probabilities, losses, evidence):
    """Tempered, fading to the prior, and with a floor. The conditions share one variance, so its factor cancels."""
    losses[0] *= C.HEALTHY_SHARE
    losses = np.append(np.minimum(losses, C.LARGEST_LOSS), C.UNKNOWN_LOSS)
    losses[0] -= C.HEALTHY_ALLOWANCE
    faded = evidence / C.MEMORY_SAMPLES
    weights = probabilities ** (1 - faded) * PRIOR**faded * np.exp(-losses / 2) ** (C.TEMPERING * evidence)
    weights = np.maximum(weights, weights.max() * np.exp(C.LOG_FLOOR))
    return weights / weights.sum()


@pytest.mark.parametrize("dt_s", [0.25 * C.CORRELATION_S, 3 * C.CORRELATION_S])
def test_a_step_equals_the_dense_observers_and_bayes_rule(dt_s):
    tick, rng, bank = Tick(CELL, SPAN | {"dt_s": dt_s}), np.random.default_rng(0), Structs("bms_condition_bank")
    history, fields, socs = history_after(40.0, 2.0), bank.array[0], np.linspace(0.25, 0.85, LANES)
    leads_ah = np.column_stack([history.array[0][name].sum(axis=1) for name in ("negative_ah", "positive_ah")])
    c_rates = rng.uniform(0.3, 1, LANES) * rng.choice([-1, 1], LANES)
    c_rates[:2] = 0.5 * C.QUIET_C, (C.QUIET_C + C.EXCITED_C) / 2
    excitation, currents_a = (
        np.append([0, 0.5], np.ones(LANES - 2)),
        c_rates * WORN.capacity_ah + tick.operating.recent_a,
    )
    fields["log_weight"][: COUNT + 1] = rng.uniform(C.LOG_FLOOR, 0, (COUNT + 1, LANES))
    before, voltages_v, expected = np.exp(fields["log_weight"][: COUNT + 1]), [], []
    for lane, soc in enumerate(socs):
        beliefs = []
        for index, observer in enumerate(fields["observer"][:COUNT]):
            mean, covariance = (
                rng.normal([soc, 0, 0], [0.01, 0.005, 0.1]),
                ref.random_covariance(rng, [0.01, 0.01, 0.1]),
            )
            observer["state"][:, lane], observer["covariance"][..., lane] = mean, covariance
            beliefs.append((tick, CELL.conditions[index], leads_ah[index], soc, mean, covariance, currents_a[lane]))
        voltages_v.append(rng.normal(0, 0.01) - observe(*beliefs[lane % COUNT], 0.0)[2] + 0.5 * (lane == 9))
        expected.append([observe(*belief, voltages_v[-1]) for belief in beliefs])

    cells = believed(socs)
    lib.bms_condition_bank_step(
        bank.c, tick.c, readings(CELL, voltages_v, currents_a), 0.0, CONDITIONS, history.c, cells.c
    )
    for lane, results in enumerate(expected):
        for observer, (mean, covariance, _, _) in zip(fields["observer"], results, strict=False):
            assert_allclose(observer["state"][:, lane], mean, atol=1e-7)
            assert_covariance(observer["covariance"][..., lane], covariance)
        losses = [residual_v**2 / variance_v2 for _, _, residual_v, variance_v2 in results]
        after = bayes(before[:, lane], losses, excitation[lane] * min(dt_s / C.CORRELATION_S, 1))
        assert_allclose(fields["probability"][: COUNT + 1, lane], after, rtol=1e-5)


def test_without_readings_the_probabilities_stay_at_the_prior():
    tick, bank, history, cells = Tick(CELL), Structs("bms_condition_bank"), history_after(0.0, 0.0), believed(0.5)
    lib.bms_condition_bank_reset(bank.c, 0, CONDITIONS)
    lib.bms_condition_bank_place(bank.c, 0, 0.5, 1e-4)
    for _ in range(50):
        lib.bms_condition_bank_step(bank.c, tick.c, readings(CELL, np.nan, 0.0), 0.0, CONDITIONS, history.c, cells.c)
    assert_allclose(bank.array[0]["probability"][: COUNT + 1, 0], PRIOR / PRIOR.sum(), rtol=1e-8)


def test_each_conditions_diffusion_is_that_of_a_cell_with_its_diffusivities():
    history = history_after(100.0, 3.0).array[0]
    for index, ratio in enumerate(CELL.conditions):
        cell, own = (
            replace(
                CELL,
                negative=replace(CELL.negative, diffusion_time_s=CELL.negative.diffusion_time_s / ratio.diffusivity_n),
                positive=replace(CELL.positive, diffusion_time_s=CELL.positive.diffusion_time_s / ratio.diffusivity_p),
            ),
            Structs("bms_history"),
        )
        lib.bms_history_step(cell.model.c, own.c, 100.0, 3.0, AT_C)
        for name in ("negative_ah", "positive_ah"):
            assert_allclose(history[name][index], own.array[0][name], rtol=1e-8)
