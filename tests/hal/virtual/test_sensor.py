import numpy as np
import pytest

from hal.virtual.sensor import DAY_S, Sensor, SensorSpec


def readings(truths, step_s=1.0, **spec):
    truths = np.array(truths, dtype=float).reshape(len(truths), -1)
    sensor = Sensor(SensorSpec(**spec), truths.shape[1], step_s, np.random.default_rng(1))
    return np.array([values for step, truth in enumerate(truths) if (values := sensor.read(step, truth)) is not None])


def test_the_dead_band_hides_the_reading_with_its_offset_and_scale():
    read = readings([-0.4, -0.3, 0.0, 0.1, 0.2, 10], offset=0.2, scale=2, dead_band=0.5)
    assert read.ravel() == pytest.approx([-0.6, 0, 0, 0, 0.6, 20.2])


def test_each_channel_keeps_an_offset_of_its_own():
    first, second = readings(np.zeros((2, 2000)), offset=0.01, offset_spread=0.003)
    assert np.array_equal(first, second)
    assert (first.mean(), first.std()) == pytest.approx((0.01, 0.003), rel=0.05)


def test_a_glitch_strikes_one_channel_at_its_daily_rate_whatever_the_period():
    read = readings(np.zeros((8640, 4)), 10.0, period_s=20.0, glitch=0.09, glitches_per_day=400)
    assert len(read) == DAY_S / 20
    assert set(read.sum(axis=1)) == {0, 0.09}
    assert (read > 0).sum(axis=0) == pytest.approx([100] * 4, abs=30)


def test_a_delay_of_whole_steps_shifts_the_readings():
    assert readings(range(5), 5.0, delay_s=10.0).ravel().tolist() == [0, 0, 0, 1, 2]


def test_a_delay_within_a_step_holds_on_average():
    times_s = 5.0 * np.arange(3000)
    late_s = times_s - readings(times_s, 5.0, delay_s=1.5).ravel()
    assert set(late_s) == {0, 5}
    assert late_s.mean() == pytest.approx(1.5, abs=0.13)
