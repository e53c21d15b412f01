import numpy as np
import pytest
import reference as ref
from kernel_inputs import AT_C, LANES, Tick, assert_covariance, readings
from numpy.testing import assert_allclose

from bms.native import Structs, lib

C, CELL = ref.defines("estimation/health/lithium.c"), ref.rich_cell()
FRESH = ref.windows(CELL)


def theta_p_of(x):
    return (x[1] * FRESH.lithium_ah - x[0] * FRESH.negative_ah) / FRESH.positive_ah


def reference_step(tick, mean, covariance, current_a, innovation_v):
    """The states are the anode's stoichiometry, the amount of lithium, and the curve's error."""
    tuning, span, operating = tick.tuning, tick.span, tick.operating
    kept = np.exp(-span.throughput / tuning.slow_throughput - span.dt_s / tuning.slow_time_s)
    count_ah2 = span.charge_variance_ah2 + tuning.offset_a**2 * span.dt_s / 3600
    added = [count_ah2 / FRESH.negative_ah**2, C.AMOUNT_VARIANCE_PER_THROUGHPUT * span.throughput, 1 - kept**2]
    move = np.diag([1, 1, kept])
    mean = move @ mean - [span.charge_ah / FRESH.negative_ah, 0, 0]
    covariance = move @ covariance @ move.T + np.diag(added)
    if np.isnan(innovation_v):
        return np.nan, mean, covariance, None

    def surfaces(x):
        return x[0] - operating.lead_n_ah / FRESH.negative_ah, theta_p_of(x) + operating.lead_p_ah / FRESH.positive_ah

    (at_n, at_p), soc = surfaces(mean), (mean[0] - FRESH.theta_n_empty) * FRESH.negative_ah / FRESH.capacity_ah
    drop_v = ref.prompt_v(CELL, current_a, soc, at_n, at_p, AT_C) + ref.lagged_v(CELL, operating.lag_a, soc)
    curve_v = ref.over_soc(tuning.ocv_error_v, soc)
    expected_v = ref.ocp_v(CELL.positive, at_p) - ref.ocp_v(CELL.negative, at_n) - drop_v + curve_v * mean[2]
    expected_v += ref.resting_shift_v(CELL, soc, operating.hysteresis_branch, AT_C)
    slopes_v = [-ref.slope_v(CELL.negative, at_n, C.SLOPE_SPAN), ref.slope_v(CELL.positive, at_p, C.SLOPE_SPAN)]
    by = slopes_v @ ref.jacobian(surfaces, mean) + [0, 0, curve_v]
    error_v2 = (
        tuning.voltage_noise_v**2 + tuning.fast_floor_v**2 + (operating.error_factor * tuning.ohmic_error * drop_v) ** 2
    )
    noise_v2 = error_v2 * max(tuning.transient_time_s / span.dt_s, 1)
    noise_v2 = max(noise_v2, (innovation_v / tuning.gate) ** 2 - by @ covariance @ by)
    mean, covariance = ref.kalman(mean, covariance, by, noise_v2, innovation_v)
    return expected_v + innovation_v, mean, covariance, np.sqrt(error_v2 + curve_v**2) / abs(by[1] * mean[1])


def test_a_step_equals_the_dense_filter():
    tick, rng, ekf = Tick(CELL), np.random.default_rng(0), Structs("bms_lithium")
    fields, currents_a, innovations_v = ekf.array[0], rng.uniform(-4, 4, LANES), rng.normal(0, 0.02, LANES)
    innovations_v[[4, 9]], currents_a[9] = (np.nan, -1.5), 0.0
    fields["least_error"], expected = 1.0, []
    for lane, theta_n in enumerate(np.linspace(0.1, 0.75, LANES)):
        mean = np.array([theta_n, rng.uniform(0.88, 1), rng.normal()])
        covariance = ref.random_covariance(rng, [0.03, 0.02, 0.8])
        fields["state"][:, lane], fields["covariance"][..., lane] = mean, covariance
        expected.append(reference_step(tick, mean, covariance, currents_a[lane], innovations_v[lane]))
    lib.bms_lithium_step(ekf.c, tick.c, readings(CELL, [each[0] for each in expected], currents_a), 0.0)
    for lane, (_, mean, covariance, least_error) in enumerate(expected):
        assert_allclose(fields["state"][:, lane], mean, atol=1e-7)
        assert_covariance(fields["covariance"][..., lane], covariance)
        if least_error is not None:
            assert fields["least_error"][lane] == pytest.approx(least_error, rel=1e-6)


def test_placing_fixes_the_cathode_and_leaves_the_amount_open():
    ekf = Structs("bms_lithium")
    lib.bms_lithium_reset(ekf.c, 3, 0.1)
    lib.bms_lithium_place(ekf.c, 3, CELL.model.c, 0.5, 1e-4)
    mean, covariance = ekf.array[0]["state"][:, 3], ekf.array[0]["covariance"][..., 3]
    by = ref.jacobian(lambda x: [theta_p_of(x), x[1], x[2]], mean)
    assert (theta_p_of(mean), mean[1]) == pytest.approx((0.5, 1))
    assert_covariance(by @ covariance @ by.T, np.diag([1e-4, 0.1**2, 1]))
