import numpy as np
import pytest
import reference as ref
from kernel_inputs import OPERATING, SPAN, Tick, readings

from bms.native import Structs, doubles, lib

C, CELL = ref.defines("estimation/health/resistance.c"), ref.builtin()


def filtered(tick, currents_a, unloaded_v):
    """The added share and its variance, at the start and after each reading."""
    kalman = Structs("bms_resistance")
    lib.bms_resistance_reset(kalman.c, 0, tick.c_tuning)
    results = [(0.0, kalman.c[0].variance[0])]
    for current_a, voltage_v in zip(currents_a, unloaded_v, strict=True):
        block = readings(CELL, voltage_v, current_a)
        lib.bms_resistance_step(kalman.c, tick.c, block, doubles(np.nan_to_num([voltage_v])), False)
        results.append((kalman.c[0].added[0], kalman.c[0].variance[0]))
    return np.array(results)


def file_ohm(tick):
    return tick.tuning.ohmic_ohm * tick.operating.resistance_factor


def test_it_equals_a_scalar_kalman_filter_on_differences():
    tick, rng = Tick(CELL, SPAN | {"dt_s": C.LONGEST_PAIR_S / 4.5}), np.random.default_rng(0)
    currents_a = np.repeat(rng.uniform(-8, 8, 40), 2)
    unloaded_v = 3.7 - 0.4 * file_ohm(tick) * currents_a + rng.normal(0, 0.002, 80)
    unloaded_v[[11, 12, 30, 31, 32, 33, 34]] = np.nan
    unloaded_v[50] += 2.0
    results = filtered(tick, currents_a, unloaded_v)
    mean, variance, last = np.zeros(1), results[:1, 1:], -np.inf
    for row in range(80):
        variance = variance + C.DRIFT_PER_THROUGHPUT**2 * tick.span.throughput
        apart_s = (row - last) * tick.span.dt_s
        if not np.isnan(unloaded_v[row]):
            step_a = currents_a[row] - currents_a[last] if apart_s <= C.LONGEST_PAIR_S else 0.0
            if abs(step_a) >= C.LEAST_STEP_C * CELL.capacity_ah:
                by = np.array([-file_ohm(tick) * step_a])
                innovation_v = unloaded_v[row] - unloaded_v[last] - by @ mean
                error = C.STEP_ERROR * tick.operating.error_factor * (1 + (tick.operating.warmth_k / C.DOUBLING_K) ** 2)
                noise_v2 = 2 * tick.tuning.voltage_noise_v**2 + (error * (1 + apart_s / C.STEP_ERROR_S) * by[0]) ** 2
                noise_v2 = max(noise_v2, (innovation_v / C.GATE) ** 2 - by @ variance @ by)
                mean, variance = ref.kalman(mean, variance, by, noise_v2, innovation_v)
            last = row
        assert results[row + 1] == pytest.approx([mean[0], variance[0, 0]], rel=1e-9)


def test_it_finds_the_resistance_under_a_drifting_voltage():
    tick, rng = Tick(CELL, SPAN | {"dt_s": 1.0}, OPERATING | {"warmth_k": 0.0}), np.random.default_rng(1)
    currents_a = rng.uniform(-8, 8, 200)
    unloaded_v = np.linspace(4.0, 3.6, 200) - 0.5 * file_ohm(tick) * currents_a + rng.normal(0, 0.001, 200)
    assert filtered(tick, currents_a, unloaded_v)[-1, 0] == pytest.approx(0.5, abs=0.01)


def test_a_steady_current_teaches_nothing():
    assert not filtered(Tick(CELL), np.full(20, 5.0), np.linspace(4.0, 3.6, 20))[:, 0].any()


def test_cells_that_are_read_before_the_current_do_not_shrink_it():
    tick, rng = Tick(CELL, SPAN | {"dt_s": 5.0}), np.random.default_rng(1)
    currents_a = np.repeat(rng.uniform(-8, 8, 60), 3)
    felt_a = np.where(rng.random(180) < 0.4, np.roll(currents_a, 1), currents_a)
    unloaded_v = 3.7 + file_ohm(tick) * (currents_a - 1.2 * felt_a)
    assert filtered(tick, currents_a, unloaded_v)[-1, 0] == pytest.approx(0.2, abs=0.05)
