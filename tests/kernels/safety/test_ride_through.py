"""The discharge that outlasts a silence."""

import numpy as np
import pytest
from small_pack import SmallPack, limits_a, settled


def ride(estimate):
    return estimate.discharge_ride_through_a, estimate.discharge_ride_through_s


def test_it_is_off_unless_asked_for_and_before_anything_is_known():
    assert ride(settled().hold(1)) == ride(SmallPack(ride_through_s=100).silence(1)) == (0, 0)


def test_a_silence_uses_it_up_while_the_published_limits_are_zero():
    pack = settled(ride_through_s=100)
    assert ride(pack.silence(19)) == (50, 5) and limits_a(pack.estimator.estimate) == (0, 0)
    assert ride(pack.silence(1)) == ride(pack.silence(5)) == (0, 0)
    back = pack.hold(1)
    assert ride(back) == (back.discharge_limit_a, 100) and back.discharge_limit_a < 25


def test_it_does_not_dip_while_the_limit_recovers():
    pack = settled(ride_through_s=100)
    pack.silence(5)
    assert ride(pack.hold(1)) == (50, 100)


def test_one_silent_cell_uses_it_up_too():
    assert ride(settled(ride_through_s=100).hold(14, cells={2: np.nan})) == (50, 90)


@pytest.mark.parametrize("upgrade", [False, True])
def test_it_outlasts_a_restart_but_not_a_loop_of_them(upgrade):
    pack = settled(ride_through_s=100)
    assert ride(pack.restart(upgrade)) == (50, 70)
    assert ride(pack.hold(1, cells={0: np.nan})) == (50, 65)
    assert [ride(pack.restart(upgrade)) for _ in range(3)] == [(50, 35), (50, 5), (0, 0)]


@pytest.mark.parametrize("soc_min", [0.0, 0.1])
def test_it_is_no_longer_than_the_charge_that_is_surely_left(soc_min):
    estimate = settled(limits={"soc_min": soc_min}, ride_through_s=3600).hold(1)
    left_ah = (max(estimate.soc_lo, estimate.soc / 2) - soc_min) * estimate.usable_capacity_ah
    assert ride(estimate) == pytest.approx((50, 3600 * left_ah / 50))


def test_it_is_short_and_within_the_limit_near_empty():
    limits = {"soc_min": settled().hold(1).soc_lo - 0.005, "discharge_a": 400}
    estimate = settled(limits=limits, ride_through_s=3600).hold(1)
    assert ride(estimate) == (estimate.discharge_limit_a, 30) and 0 < estimate.discharge_limit_a < 200


@pytest.mark.parametrize(
    ("readings", "current_a"),
    [({"sensors_c": (25, -273.15)}, 25), ({"sensors_c": (25, 52)}, 0), ({"cells": {0: 1.5}}, 0), ({"amps": 60}, 0)],
)
def test_other_faults_still_cut_it(readings, current_a):
    pack = settled(ride_through_s=100)
    pack.hold(3, **readings)
    assert ride(pack.silence(1))[0] == current_a


def test_a_limit_of_zero_leaves_no_time():
    assert ride(SmallPack(ride_through_s=100).hold(5, sensors_c=(25, 25), reads_a=2e4)) == (0, 0)
    pack = settled(ride_through_s=100)
    assert ride(pack.hold(3, reads_a=2e4)) == (0, 0)


def test_it_falls_with_the_limit():
    pack = settled(ride_through_s=100)
    cold = pack.hold(20, sensors_c=(25, -28))
    assert 0 < ride(cold)[0] == cold.discharge_limit_a <= 20


def test_a_current_without_the_cells_does_not_renew_it():
    pack = settled(ride_through_s=100)
    pack.restart()
    assert ride(pack.hold(2, cells=dict.fromkeys(range(4), np.nan))) == (50, 60)
