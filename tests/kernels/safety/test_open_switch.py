"""The limits behind a board's open switch."""

import pytest
from small_pack import limits_a, settled, told

from bms.safety.limits import REASONS
from hal.interface import BoardState

CHARGE_OPEN, BOTH_OPEN = BoardState(charge_on=False), BoardState(charge_on=False, discharge_on=False)


def test_open_switches_leave_a_small_charge_and_the_whole_discharge():
    pack = told(settled(), BOTH_OPEN)
    estimate = pack.hold(2)
    assert limits_a(estimate) == (10, 50) and REASONS[int(estimate.charge_30s_reason)] == "switch"
    assert limits_a(told(pack, BoardState(True, True)).hold(15)) == (20, 50)


def test_a_charge_that_flows_is_not_held_back_by_a_wrong_report():
    assert limits_a(told(settled(), CHARGE_OPEN).hold(15, -10)) == (20, 50)


def test_the_power_falls_with_the_current():
    whole, blocked = settled().hold(2), told(settled(), CHARGE_OPEN).hold(2)
    assert blocked.charge_30s_w == pytest.approx(whole.charge_30s_w / 2, rel=0.01)


def test_a_charge_within_the_dead_band_does_not_show_the_switch_to_be_closed():
    assert limits_a(told(settled(), CHARGE_OPEN).hold(15, -1)) == (10, 50)
