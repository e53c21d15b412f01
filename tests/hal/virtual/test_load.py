import numpy as np
import pytest

from hal.virtual.load import Load, LoadSpec, LoadStep


def load(**spec):
    return Load(LoadSpec(**spec), 10.0, np.random.default_rng(1))


def test_a_cycle_turns_at_its_limits():
    cycle = load(profile="cycle")
    assert [cycle.current_a(0, soc, soc) for soc in (0.5, 0.1, 0.5, 0.9, 0.5)] == [5, -5, -5, 5, 5]


def test_steps_repeat_and_stop_at_empty_and_full():
    steps = load(profile="steps", steps=(LoadStep(2, 7.0), LoadStep(1, -3.0)))
    assert [steps.current_a(time_s, 0.5, 0.5) for time_s in range(5)] == [7, 7, -3, 7, 7]
    assert (steps.current_a(4, 0.0, 0.5), steps.current_a(5, 0.5, 1.0)) == (0, 0)


def test_a_drive_averages_its_c_rate_and_regenerates():
    drive = load(profile="drive")
    currents_a = [drive.current_a(time_s, 0.5, 0.5) for time_s in range(0, 50_000, 5)]
    assert np.mean(currents_a) == pytest.approx(5, rel=0.06)
    assert min(currents_a) < 0


def test_trips_take_their_share_of_the_time_and_the_charge_waits_for_the_parking():
    bike = load(profile="drive", trip_s=600, parked_s=1800, charge_c_rate=0.2)
    currents_a = np.array([bike.current_a(time_s, 0.05, 0.05) for time_s in range(0, 500_000, 25)])
    charging = currents_a == -2
    assert charging.mean() == pytest.approx(0.75, abs=0.02)
    assert currents_a[~charging].mean() == pytest.approx(5, rel=0.06)


def test_a_home_keeps_to_the_inverters_size_and_stays_on_the_grid_until_the_pack_has_gained():
    spec = LoadSpec("solar", c_rate=0.5, charge_c_rate=0.3)
    home = Load(spec, 10.0, np.random.default_rng(1), lambda time_s: 8.0 if time_s < 10 else -8.0)
    assert [home.current_a(0, soc, soc) for soc in (0.11, 0.1, 0.11, 0.13)] == [5, 0, 0, 5]
    assert home.current_a(10, 0.1, 0.1) == -3
