"""The sigma-point filter against dense matrices, with Jacobians taken numerically."""

from types import SimpleNamespace

import numpy as np
import pytest
import reference as ref
from kernel_inputs import AT_C, LANES, SPAN, Tick, assert_covariance, readings
from numpy.testing import assert_allclose

from bms import Estimator
from bms.native import Structs, ffi, lib

N, P, GAIN_N, GAIN_P = lib.BMS_THETA_N, lib.BMS_THETA_P, lib.BMS_GAIN_N, lib.BMS_GAIN_P
OFFSET, OHMIC, LAGGED = lib.BMS_OFFSET, lib.BMS_OHMIC, lib.BMS_LAGGED
HYSTERESIS, SLOW, TRANSIENT, LEVEL = lib.BMS_HYSTERESIS, lib.BMS_SLOW, lib.BMS_TRANSIENT, lib.BMS_LEVEL
UPPER = np.triu_indices(lib.BMS_STATES)
ERRORS = np.array([0.02, 0.012, 0.01, 0.01, 0.03, 0.2, 0.2, 0.3, 0.8, 0.004, 0.006])

CELL = ref.rich_cell()
FRESH = ref.windows(CELL)


class Filter(Structs):
    """A full block, each cell in its own random state."""

    def __init__(self, tick, seed=0):
        super().__init__("bms_spkf")
        rng, self.fields = np.random.default_rng(seed), self.array[0]
        for lane, soc in enumerate(np.linspace(0.06, 0.97, LANES)):
            lib.bms_spkf_reset(self.c, lane, tick.c, 0.02)
            mean = np.array([*ref.thetas(FRESH, soc), 1, 1, *7 * [0]]) + 0.3 * ERRORS * rng.normal(size=len(ERRORS))
            self.fields["state"][:, lane] = mean
            self.fields["covariance"][:, lane] = ref.random_covariance(rng, ERRORS)[UPPER]
        self.fields["misfit"], self.fields["slow_v"] = rng.uniform(0.3, 3, LANES), rng.uniform(0.01, 0.08, LANES)

    def belief(self, lane):
        covariance = np.zeros((lib.BMS_STATES, lib.BMS_STATES))
        covariance[UPPER] = covariance.T[UPPER] = self.fields["covariance"][:, lane]
        return self.fields["state"][:, lane].copy(), covariance

    def charge(self, lane):
        charge = ffi.new("bms_charge *")
        lib.bms_spkf_charge(self.c, LANES, CELL.model.c, charge)
        return charge.soc[lane], charge.soc_variance[lane]

    def assert_is(self, lane, mean, covariance):
        assert_allclose(self.belief(lane)[0] / ERRORS, mean / ERRORS, rtol=0, atol=1e-5)
        assert_covariance(self.belief(lane)[1], covariance, 1e-5)


def soc_of(x):
    left_ah = (x[N] - FRESH.theta_n_empty) * FRESH.negative_ah / x[GAIN_N]
    return left_ah / (left_ah + (x[P] - FRESH.theta_p_full) * FRESH.positive_ah / x[GAIN_P])


def time_update(tick, mean, covariance):
    tuning, span, error_factor = tick.tuning, tick.span, tick.operating.error_factor
    kept = np.ones(len(mean))
    kept[HYSTERESIS] = np.exp(-tuning.branch_settling * span.saturation - span.throughput)
    kept[SLOW] = np.exp(-span.throughput / tuning.slow_throughput - span.dt_s / tuning.slow_time_s)
    kept[TRANSIENT] = np.exp(-span.dt_s / tuning.transient_time_s)

    def moved(x, miscount_ah=0.0):
        charge_ah, x = span.charge_ah + miscount_ah - x[OFFSET] * span.dt_s / 3600, kept * x
        x[N] -= charge_ah * x[GAIN_N] / FRESH.negative_ah
        x[P] += charge_ah * x[GAIN_P] / FRESH.positive_ah
        return x

    added = np.zeros(len(mean))
    added[N] = tuning.capacity_error**2 * span.throughput / tuning.wear_throughput
    for state, error, share in [
        (GAIN_N, tuning.capacity_error, span.throughput / tuning.wear_throughput),
        (GAIN_P, tuning.capacity_error, span.throughput / tuning.wear_throughput),
        (OFFSET, tuning.offset_a, span.dt_s / tuning.offset_drift_s),
        (LEVEL, tuning.level_error_v, span.dt_s / tuning.offset_drift_s),
        (OHMIC, error_factor * tuning.ohmic_error, span.throughput / tuning.resistance_throughput),
        (LAGGED, error_factor * tuning.lagged_error, span.throughput / tuning.resistance_throughput),
    ]:
        added[state] = min(share, 1) * max(error**2 - covariance[state, state], 0)
    steady = {
        HYSTERESIS: tuning.branch_error**2,
        SLOW: 1,
        TRANSIENT: (error_factor * tuning.drop_error) ** 2 * span.stress_v2s / span.dt_s,
    }
    for state, variance in steady.items():
        added[state] = (1 - kept[state] ** 2) * variance
    added[HYSTERESIS] += span.throughput / tuning.hysteresis_throughput
    by_state, by_count = ref.jacobian(moved, mean), ref.jacobian(lambda ah: moved(mean, ah[0]), [0.0])
    noise = span.charge_variance_ah2 * by_count @ by_count.T + np.diag(added)
    return moved(mean), by_state @ covariance @ by_state.T + noise


def surfaces(tick, x):
    return np.array(
        [
            x[N] - tick.operating.lead_n_ah * x[GAIN_N] / FRESH.negative_ah,
            x[P] + tick.operating.lead_p_ah * x[GAIN_P] / FRESH.positive_ah,
        ]
    )


def sigma_points(tick, mean, covariance):
    """Central differences with h² = 3 (Nørgaard et al. 2000), one electrode at a time, kept short of the ends."""
    at, sizes_ah = surfaces(tick, mean), np.array([FRESH.negative_ah, FRESH.positive_ah])
    to_end_ah = min((at - [FRESH.theta_n_empty, FRESH.theta_p_full]) * sizes_ah)
    reach = max(tick.tuning.sigma_reach_share * to_end_ah, tick.tuning.least_sigma_reach * FRESH.capacity_ah) / sizes_ah
    offsets = np.outer(np.minimum(np.sqrt(3 * np.diag(covariance)[[N, P]]), reach), [-1, 0, 1])
    volts = np.array([-ref.ocp_v(CELL.negative, at[0] + offsets[0]), ref.ocp_v(CELL.positive, at[1] + offsets[1])])
    weights = np.array([1, 4, 1]) / 6
    means_v = volts @ weights
    slopes_v = (offsets * volts) @ weights / (offsets**2 @ weights)
    missed_v2 = (volts - means_v[:, None] - slopes_v[:, None] * offsets) ** 2 @ weights
    return SimpleNamespace(mean_v=means_v.sum(), slopes_v=slopes_v, bend_v2=np.sqrt(missed_v2).sum() ** 2)


def measurement_update(tick, mean, covariance, misfit, last_slow_v, current_a, deviations):
    """For a reading that lies `deviations` from its prediction."""
    tuning, operating, soc, points = tick.tuning, tick.operating, soc_of(mean), sigma_points(tick, mean, covariance)
    slow_v = np.sqrt(
        ref.over_soc(tuning.ocv_error_v, soc) ** 2 * max(misfit * tuning.misfit_inflation, 1)
        + (ref.over_soc(tuning.load_error, soc) * operating.error_factor * operating.usual_drop_v) ** 2
        + operating.temperature_error_v**2
        + tuning.bend_share * points.bend_v2
    )
    kept = np.ones(len(mean))
    kept[SLOW] = min(last_slow_v / slow_v, 1)
    mean, covariance = kept * mean, np.outer(kept, kept) * covariance + np.diag(1 - kept**2)

    prompt_v = ref.prompt_v(CELL, current_a, soc, *surfaces(tick, mean), AT_C, 1 / mean[GAIN_N], 1 / mean[GAIN_P])
    lagged_v, file_ohm = ref.lagged_v(CELL, operating.lag_a, soc), tuning.ohmic_ohm * operating.resistance_factor

    def voltage_v(x):
        branch = operating.hysteresis_branch + operating.hysteresis_factor * x[HYSTERESIS]
        resting_v = points.mean_v + points.slopes_v @ (surfaces(tick, x) - surfaces(tick, mean))
        drop_v = prompt_v + x[OHMIC] * file_ohm * current_a + (1 + x[LAGGED]) * lagged_v
        drop_v -= file_ohm * x[OFFSET] + tuning.lagged_ohm * (x[OFFSET] - operating.offset_a)
        return (
            resting_v
            + ref.resting_shift_v(CELL, soc, branch, AT_C)
            - drop_v
            + slow_v * x[SLOW]
            + x[TRANSIENT]
            + x[LEVEL]
        )

    by = ref.jacobian(voltage_v, mean, 1e-3)
    fast_v2 = tuning.fast_floor_v**2 + (tuning.fast_error * operating.error_factor) ** 2 * (prompt_v**2 + lagged_v**2)
    model_v2, white_v2 = fast_v2 * max(misfit, 1), tuning.voltage_noise_v**2 + points.bend_v2
    innovation_v = deviations * np.sqrt(by @ covariance @ by + white_v2 + model_v2)
    result = SimpleNamespace(expected_v=voltage_v(mean), reading_v=voltage_v(mean) + innovation_v)
    result.belief = mean, covariance
    if not abs(deviations) <= tuning.gate:
        return result
    correlated_readings = max(tuning.fast_time_s / tick.span.dt_s, 1)
    after, covariance = ref.kalman(mean, covariance, by, white_v2 + model_v2 * correlated_readings, innovation_v)

    # A change of variables, after which the new sigma points predict what the old line did.
    moved, change = sigma_points(tick, after, covariance), np.eye(len(mean))
    line_v = points.mean_v + points.slopes_v @ (surfaces(tick, after) - surfaces(tick, mean))
    after[SLOW] += (line_v - moved.mean_v) / slow_v
    change[SLOW, [N, P]] = (points.slopes_v - moved.slopes_v) / slow_v
    result.belief = after, change @ covariance @ change.T
    return result


@pytest.mark.parametrize(
    "span", [SPAN, SPAN | {"dt_s": 900.0, "charge_ah": -0.2, "throughput": 0.3, "saturation": 0.4}]
)
def test_time_update(span):
    tick = Tick(CELL, span)
    spkf = Filter(tick)
    expected = [time_update(tick, *spkf.belief(lane)) for lane in range(LANES)]
    assert lib.bms_spkf_step(spkf.c, tick.c, readings(CELL, np.full(LANES, np.nan), 0.0), 0.0)
    for lane in range(LANES):
        spkf.assert_is(lane, *expected[lane])


@pytest.mark.parametrize("seed", range(3))
def test_measurement_update_with_refused_and_missing_readings(seed):
    tick, rng = Tick(CELL), np.random.default_rng(seed)
    spkf, currents_a, deviations = Filter(tick, seed), rng.uniform(-8, 8, LANES), rng.uniform(-1.5, 1.5, LANES)
    refused, missing = [3 + seed, 9], 12 - seed
    deviations[refused], deviations[missing] = np.array([1.01, -1.01]) * tick.tuning.gate, np.nan
    expected = [
        measurement_update(tick, *time_update(tick, *spkf.belief(lane)), *more)
        for lane, *more in zip(
            range(LANES), spkf.fields["misfit"], spkf.fields["slow_v"], currents_a, deviations, strict=True
        )
    ]
    lib.bms_spkf_step(spkf.c, tick.c, readings(CELL, [each.reading_v for each in expected], currents_a), 0.0)
    for lane, each in enumerate(expected):
        spkf.assert_is(lane, *each.belief)
        assert spkf.fields["innovation_v"][lane] == pytest.approx(
            0 if lane == missing else each.reading_v - each.expected_v, abs=1e-8
        )
    assert np.flatnonzero(spkf.fields["refusals"]).tolist() == refused


def test_the_covariance_stays_positive_through_many_readings():
    tick, rng = Tick(CELL, SPAN | {"dt_s": 0.1, "charge_ah": 0.0, "throughput": 0.0}), np.random.default_rng(0)
    spkf = Filter(tick)
    resting_v = CELL.ocv_v([spkf.charge(lane)[0] for lane in range(LANES)]) - 0.07
    blocks = [readings(CELL, resting_v + rng.normal(0, 0.002, LANES), 0.0) for _ in range(50)]
    for block in blocks * 400:
        lib.bms_spkf_step(spkf.c, tick.c, block, 0.0)
    assert min(np.linalg.eigvalsh(spkf.belief(lane)[1]).min() for lane in range(LANES)) > 0


def test_soc_and_its_variance():
    spkf = Filter(Tick(CELL))
    for lane in range(LANES):
        mean, covariance = spkf.belief(lane)
        by = ref.jacobian(soc_of, mean)
        assert spkf.charge(lane) == pytest.approx((soc_of(mean), by @ covariance @ by), rel=1e-6)


def test_a_measured_soc_is_fused_or_if_far_off_taken():
    tick = Tick(CELL)
    spkf = Filter(tick)
    mean, covariance = spkf.belief(5)
    lib.bms_spkf_fuse_soc(spkf.c, 5, tick.c, soc_of(mean) + 0.01, 1e-4)
    spkf.assert_is(5, *ref.kalman(mean, covariance, ref.jacobian(soc_of, mean), 1e-4, 0.01))
    lib.bms_spkf_fuse_soc(spkf.c, 5, tick.c, 0.99, 1e-4)
    assert spkf.charge(5) == pytest.approx((0.99, 1e-4))


def test_a_placed_cell_gives_back_its_soc_and_wear():
    spkf, window = Filter(Tick(CELL)), vars(ref.windows(CELL, 0.9, 0.8, 0.85))
    covariance = ref.random_covariance(np.random.default_rng(0), [0.1, 0.03, 0.02])
    wear = ffi.new("bms_wear *", {"balance": window, "covariance": covariance.tolist()})
    lib.bms_spkf_place(spkf.c, 7, CELL.model.c, wear, 0.35, 4e-4)
    back = lib.bms_spkf_wear(spkf.c, 7, CELL.model.c)
    assert spkf.charge(7) == pytest.approx((0.35, 4e-4))
    assert {name: getattr(back.balance, name) for name in window} == pytest.approx(window, abs=1e-8)
    assert_covariance(np.array([list(row) for row in back.covariance]), covariance)


def test_a_shifted_cell_has_the_new_wear_and_the_same_covariance():
    spkf, window = Filter(Tick(CELL)), vars(ref.windows(CELL, 0.995, 0.99, 0.992))
    soc, variance = spkf.charge(7)
    covariance = spkf.belief(7)[1]
    lib.bms_spkf_shift(spkf.c, 7, CELL.model.c, ffi.new("bms_balance *", window))
    back = lib.bms_spkf_refresh(spkf.c, 7, CELL.model.c)
    assert {name: getattr(back, name) for name in window} == pytest.approx(window, abs=1e-8)
    assert np.array_equal(spkf.belief(7)[1], covariance)
    assert abs(spkf.charge(7)[0] - soc) < 2 * np.sqrt(variance)


@pytest.mark.parametrize("charge_ah", [-20.0, 20.0])
def test_counting_past_full_or_empty_makes_no_lithium(charge_ah):
    tick = Tick(CELL, SPAN | {"charge_ah": charge_ah})
    spkf = Filter(tick)

    def lithium_ah():
        x = spkf.fields["state"]
        return x[N] * FRESH.negative_ah / x[GAIN_N] + x[P] * FRESH.positive_ah / x[GAIN_P]

    before_ah = lithium_ah()
    lib.bms_spkf_step(spkf.c, tick.c, readings(CELL, np.full(LANES, np.nan), 0.0), 0.0)
    assert_allclose(lithium_ah(), before_ah)


def test_a_known_offset_leaves_no_error_in_the_predicted_voltage():
    def error_v(offset_a):
        estimator = Estimator(CELL, soc0=0.5)
        estimator.step(0.0, 0.0, CELL.ocv_v([0.5]))
        estimator._blocks.array["soc"]["state"][0, OFFSET, 0] = offset_a
        estimator.run(np.full(3000, 1.0), np.full(3000, offset_a), np.full(3000, np.nan))
        return estimator.step(5.0, offset_a, CELL.ocv_v([0.5])).voltage_error_v

    assert error_v(0.1) == pytest.approx(error_v(0.0), abs=5e-4)
