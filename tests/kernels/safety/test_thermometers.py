"""Any number of thermometers, their placeholders and roles, and the heat that they show."""

import numpy as np
import pytest
from small_pack import REST_V, SmallPack, limits_a, settled

from bms.safety import Protection
from hal.errors import InputError

BOTH_WAYS = pytest.mark.parametrize("upgrade", [False, True])


@pytest.mark.parametrize("series", [1, 4])
@pytest.mark.parametrize("count", [2, 3, 4, 40])
@pytest.mark.parametrize(("odd_c", "limits"), [(72, (0, 0)), (150, (0, 0)), (-8, (0, 30))])
def test_the_hottest_and_the_coldest_count_in_steps_and_in_tables(series, count, odd_c, limits):
    sensors_c = np.array([24] * (count - 1) + [odd_c])
    assert limits_a(SmallPack(series).hold(15, sensors_c=sensors_c)) == limits
    table = SmallPack(series).estimator.run([5] * 15, [0] * 15, np.full((15, series), REST_V), [sensors_c] * 15)
    assert (table["charge_limit_a"][-1], table["discharge_limit_a"][-1]) == limits


def test_an_integer_current_is_a_current():
    assert SmallPack().estimator.step(1, 150, [3.2] * 4, 25).ready


def test_too_many_thermometers_are_refused():
    with pytest.raises(InputError, match="at most 512"):
        SmallPack().hold(1, sensors_c=[25] * 513)
    with pytest.raises(InputError, match="at most 512"):
        SmallPack().estimator.run([1], [0], [[3.3] * 4], [[25] * 513])


@pytest.mark.parametrize("absent_c", [-30, -40, -273.15, 6553.5])
def test_an_input_that_never_had_a_thermistor_is_left_out(absent_c):
    pack = SmallPack()
    pack.hold(1, sensors_c=(absent_c, np.nan))
    assert limits_a(pack.hold(40, sensors_c=(absent_c, 25))) == (20, 50)
    assert pack.estimator.faults.other_thermometers() == (0,)
    assert not pack.raised


@pytest.mark.parametrize("lost_c", [-30, -273.15])
def test_a_thermistor_that_comes_off_stops_only_the_charge(lost_c):
    pack = settled()
    assert limits_a(pack.hold(40, sensors_c=(lost_c, 25))) == (0, 25)
    assert pack.active == {("temperature_implausible", 1), ("temperature_stale", 1)}
    assert limits_a(pack.hold(20)) == (20, 50)


@pytest.mark.parametrize("course_c", [[(-30,)], [(-30, -25)], [(-20, -10), (-30, -10)]])
def test_a_real_frost_is_no_placeholder(course_c):
    pack = SmallPack()
    assert limits_a([pack.hold(5, sensors_c=sensors_c) for sensors_c in course_c][-1]) == (0, 0)
    assert pack.raised == {"under_temperature_warning"}


@pytest.mark.parametrize(
    ("course_c", "hot"),
    [([(1,), (100,)], False), ([(100, 2)], False), ([(25,), (100,)], True), ([(100, 25)], True), ([(100,)], True)],
)
def test_100_is_frost_only_where_the_pack_is_known_to_be_cold(course_c, hot):
    pack = SmallPack()
    estimate = [pack.hold(5, sensors_c=sensors_c) for sensors_c in course_c][-1]
    assert estimate.charge_limit_a == 0 and (estimate.discharge_limit_a == 0) == hot == bool(pack.raised)


def test_a_leap_that_lasts_is_believed():
    pack = settled()
    assert pack.hold(5, sensors_c=(25, 3)).faults == ("temperature_implausible",)
    estimate = pack.hold(30, sensors_c=(25, 3))
    assert not estimate.faults and 0 < estimate.charge_limit_a <= 12


def test_the_boards_thermometer_has_its_own_levels_and_an_unused_one_none():
    pack = SmallPack(thermometers=("board", "unused"))
    assert (
        limits_a(pack.hold(15, sensors_c=(-40, 150, 25))) == limits_a(pack.hold(15, sensors_c=(80, -8, 25))) == (20, 50)
    )
    assert not pack.raised and pack.estimator.faults.other_thermometers() == (0, 1)
    assert limits_a(pack.hold(3, sensors_c=(95, 0, 25))) == (10, 25)
    assert limits_a(pack.hold(3, sensors_c=(115, 0, 25))) == (0, 0)


@pytest.mark.parametrize("settings", [{"thermometers": ("fet",)}, {"ride_through_s": -1}, {"ride_through_s": 4000}])
def test_a_wrong_setting_is_refused(settings):
    with pytest.raises(ValueError, match=f"`{next(iter(settings))}` is .*; give"):
        Protection(**settings)


@BOTH_WAYS
@pytest.mark.parametrize(("dead_steps", "discharge_a"), [(0, 50), (30, 25)])
def test_a_restart_allows_no_charge_until_the_thermometers_are_heard(upgrade, dead_steps, discharge_a):
    pack = settled()
    pack.hold(dead_steps, sensors_c=None)
    pack.restart(upgrade)
    assert limits_a(pack.hold(15, sensors_c=None)) == (0, discharge_a)
    assert limits_a(pack.hold(15, sensors_c=None)) == (0, 25)
    assert limits_a(pack.hold(15)) == (20, 50)


def warm(pack, start_c, rise_k, steps=240):
    for step in range(steps):
        pack.hold(1, sensors_c=(round(start_c + rise_k * (1 - np.exp(-step / 120))), start_c))


@pytest.mark.parametrize(("start_c", "raised"), [(5, set()), (22, {"abnormal_heating"})])
def test_a_mat_may_warm_one_thermometer_of_a_cold_pack(start_c, raised):
    pack = SmallPack()
    warm(pack, start_c, 14)
    pack.hold(150, sensors_c=(start_c + 12, start_c))
    assert pack.raised - {"temperature_stuck"} == raised and (raised or not pack.raised)


def test_one_thermometers_cooling_is_not_the_others_heating():
    pack = SmallPack()
    warm(pack, 30, -14)
    assert "abnormal_heating" not in pack.raised


@BOTH_WAYS
@pytest.mark.parametrize(("after_c", "charge_a"), [(40, 0), (28, 20)])
def test_a_restart_forgets_heat_only_if_it_has_gone(upgrade, after_c, charge_a):
    pack = settled()
    for sensor_c in range(25, 41):
        pack.hold(1, sensors_c=(25, sensor_c))
    pack.restart(upgrade)
    assert limits_a(pack.hold(90, sensors_c=(25, after_c)))[0] == charge_a


@pytest.mark.parametrize(("start_c", "heating"), [(15, False), (25, True)])
def test_a_part_that_only_catches_up_with_the_rest_is_not_heating(start_c, heating):
    pack = SmallPack()
    pack.hold(40, sensors_c=(25, 25, start_c))
    for sensor_c in np.linspace(start_c, start_c + 9, 60):
        pack.hold(1, sensors_c=(25, 25, sensor_c), dt_s=10)
    assert ("abnormal_heating" in [event.fault.name for event in pack.estimator.faults.active()]) == heating


def test_a_boards_level_counts_even_below_the_cells():
    pack = SmallPack(thermometers=("cell", "board"), board_temperature_c=(35, 45))
    pack.hold(15, sensors_c=(25, 38))
    assert pack.raised == {"over_temperature_warning"}


def test_the_hottest_is_blamed_among_others_that_are_hot_silent_or_absent():
    pack = SmallPack()
    pack.hold(1, sensors_c=(70, 68, 69, -40))
    pack.hold(3, sensors_c=(70, 68, np.nan, -40))
    assert ("over_temperature", 1) in pack.active


def test_one_hot_reading_is_not_counted_again_in_steps_of_no_length():
    pack = SmallPack()
    pack.hold(1, sensors_c=(70, 25), dt_s=0.0)
    pack.hold(5, sensors_c=(np.nan, 25), dt_s=0.0)
    pack.hold(1, sensors_c=(np.nan, 25))
    assert "over_temperature" not in pack.raised
