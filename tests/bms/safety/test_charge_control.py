"""The charge controller, on scripted readings of a 16-cell LFP pack of 100 Ah."""

import math

import pytest

import bms
from bms.cell.load import load_cell
from bms.safety.charge_control import ChargeController, Seen
from bms.safety.charge_settings import Charging, charge_plan
from bms.safety.charge_stages import Progress
from bms.safety.limits import Limits

LFP = load_cell("generic-lfp", 100.0)
STEP_S, DAY_S = 5.0, 86400.0


class Script:
    def __init__(self, **settings):
        self.controller = ChargeController(charge_plan(Charging(**settings), Limits(), LFP, 16, 1), Progress())
        self.time_s = 0.0

    def hold(self, duration_s, mean_v, charge_a, *, ahead_v=0.0, soc=0.99, limit_a=50.0, wide=False):
        for _ in range(round(duration_s / STEP_S)):
            self.time_s += STEP_S
            seen = Seen(16 * mean_v, mean_v, mean_v + ahead_v, charge_a, limit_a, soc, wide, self.time_s, 0.0)
            charge = self.controller.step(STEP_S, seen)
        return charge


def test_a_charge_ends_on_its_tail_floats_and_starts_again_by_soc():
    script = Script()
    assert script.hold(600, 3.36, 40, soc=0.8)[:2] == ("bulk", pytest.approx(55.2))
    assert script.hold(900, 3.445, 10).stage == "absorption"
    assert script.hold(3600, 3.34, 0).stage == "absorption"  # a cloud
    ended = script.hold(620, 3.45, 1)
    assert (ended.stage, ended.soc) == ("float", 1) and ended.voltage_v > 55
    assert script.hold(900, 3.37, 0).voltage_v == pytest.approx(54.0)
    used = script.hold(60, 3.3, -30, soc=0.9)
    assert (used.stage, used.soc) == ("float", pytest.approx(0.901))
    assert script.hold(120, 3.3, -30, soc=0.88)[:2] == ("bulk", pytest.approx(55.2))


def test_absorption_has_a_time_limit():
    script = Script(absorption_s=1800)
    assert [script.hold(1000, 3.45, 5).stage for _ in range(2)] == ["absorption", "float"]


@pytest.mark.parametrize(("ahead_v", "duration_s"), [(0.01, 700), (0.08, 14400)])
def test_a_cell_ahead_gets_a_small_current_until_it_is_level_or_the_time_is_up(ahead_v, duration_s):
    script = Script()
    held = script.hold(3600, 3.37, 0.5, ahead_v=0.14)
    assert held.stage == "balancing" and 0.5 < held.current_a < 1
    assert script.hold(duration_s, 3.43, 0.5, ahead_v=ahead_v).stage == "float"


@pytest.mark.parametrize("from_grid", [False, True])
def test_a_full_charge_needs_wide_bounds_and_its_days_and_the_grid_needs_leave(from_grid):
    script = Script(full_from_grid=from_grid)
    assert not script.hold(7200, 3.3, 0, wide=True).full_charge_due
    assert script.hold(700, 3.45, 0).stage == "float"
    script.time_s += 14 * DAY_S
    assert script.hold(10, 3.35, 0).stage == "float"
    due = script.hold(10, 3.35, 0, wide=True)
    assert (due.stage, due.full_charge_due, due.from_grid) == ("bulk", True, from_grid)
    assert not script.hold(700, 3.45, 0, wide=True).full_charge_due


@pytest.mark.parametrize("reads_low_v", [0.0, 0.1, 0.3])
@pytest.mark.parametrize(("limit_a", "ahead_v"), [(0.0, 0.0), (50.0, 0.22)], ids=["frost", "high cell"])
def test_a_charger_that_follows_only_the_voltage_is_stopped(limit_a, ahead_v, reads_low_v):
    script, charge_a, taken_ah = Script(), 40.0, 0.0
    for _ in range(720):
        asked_v = script.hold(STEP_S, 3.31 + charge_a * 0.01 / 16, charge_a, limit_a=limit_a, ahead_v=ahead_v).voltage_v
        charge_a = max(0.0, (asked_v + reads_low_v - 16 * 3.31) / 0.012)
        taken_ah += charge_a * STEP_S / 3600
    assert charge_a == 0 and taken_ah < 0.5 and asked_v > 16 * 3.31 - reads_low_v - 0.2


def test_a_stop_does_not_follow_a_pack_that_is_pushed_up_nor_stay_under_one_that_discharges():
    script = Script()
    assert script.hold(10, 3.3125, 0, limit_a=0).voltage_v == pytest.approx(53.0)
    assert script.hold(10, 3.33, 0, limit_a=0).voltage_v == pytest.approx(53.0)
    assert script.hold(10, 3.33, -5, limit_a=0).voltage_v == pytest.approx(53.3)
    assert script.hold(10, math.nan, 0, limit_a=0).voltage_v == pytest.approx(53.3)
    assert script.hold(10, 0.0, 0, limit_a=0).voltage_v == pytest.approx(46.4)


def test_the_stage_survives_a_restart(tmp_path):
    with bms.Runtime("jk", state=tmp_path) as runtime:
        for time_s in range(0, 900, 5):
            result = runtime.tick(time_s, current_a=-0.5, cells_v=[3.45] * 16, temperatures_c=[22])
    with bms.Runtime("jk", state=tmp_path) as runtime:
        again = runtime.tick(0, current_a=0.0, cells_v=[3.4] * 16, temperatures_c=[22])
    assert result.charge.stage == again.charge.stage == "float"
    assert again.charge.voltage_v == pytest.approx(54.0)


@pytest.mark.parametrize(
    ("cell", "stated", "expected_v"),
    [
        (LFP, {}, (3.52, 3.45, 3.375, 2.9)),
        (LFP, {"charge_v": 3.55, "discharge_v": 2.7}, (3.55, 3.55, 3.375, 2.7)),
        (load_cell("generic-nmc", 50.0), {"charge_v": 4.0}, (4.0, 4.0, 3.95, 3.0)),
        (load_cell("lg-m50"), {}, (4.195, 4.195, 4.195, 2.505)),
    ],
)
def test_stated_voltages_are_kept_and_the_rest_follow(cell, stated, expected_v):
    plan = charge_plan(Charging(), Limits(**stated), cell, 16, 1)
    assert (plan.charge_v, plan.absorption_v, plan.float_v, plan.discharge_v) == pytest.approx(expected_v)


@pytest.mark.parametrize("settings", [{"absorption_v": 3.6}, {"float_v": 3.5}, {"float_v": 2.8}])
def test_voltages_out_of_order_are_refused(settings):
    with pytest.raises(bms.InputError, match=f"charging.{min(settings)}"):
        charge_plan(Charging(**settings), Limits(), LFP, 16, 1)


def test_the_stages_go_on_by_the_voltage_while_the_soc_is_unknown():
    assert Script().hold(900, 3.445, 10, soc=math.nan).stage == "absorption"
