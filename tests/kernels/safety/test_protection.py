"""Protection sees every raw reading, and only a sensor of its own can disprove one."""

import numpy as np
import pytest
from small_pack import REST_V, SmallPack, cell, limits_a, settled

from bms import Estimator
from bms.safety import Protection
from bms.safety.faults import FAULTS, FaultEvent

FAULT = {fault.name: fault for fault in FAULTS}
LEVELS = {
    "over_voltage_v": (3.625, 3.75),
    "under_voltage_v": (2.5, 2.25),
    "charge_a": (22, 30),
    "discharge_a": (55, 75),
}
ALL_ZERO = dict.fromkeys(range(4), 0.0)


def protection_in(pack):
    return {name for name, _ in pack.active if FAULT[name].kind == "protection"}


@pytest.mark.parametrize(
    ("name", "readings", "warning", "trip", "step"),
    [
        ("over_voltage", lambda value: {"cells": {3: value}}, 3.625, 3.75, 0.001),
        ("under_voltage", lambda value: {"cells": {0: value}}, 2.5, 2.25, -0.001),
        ("charge_over_current", lambda value: {"amps": -value}, 22, 30, 0.1),
        ("discharge_over_current", lambda value: {"amps": value}, 55, 75, 0.1),
        ("over_temperature", lambda value: {"sensors_c": (25, value)}, 50, 60, 0.1),
        ("under_temperature", lambda value: {"sensors_c": (value, 25)}, -20, -35, -0.1),
    ],
)
def test_each_level_holds_just_beyond_its_value(name, readings, warning, trip, step):
    pack, found = settled(**LEVELS), []
    for value in (warning, warning + step, trip, trip + step):
        pack.hold(3, **readings(value))
        found.append(protection_in(pack))
    assert found == [set(), {f"{name}_warning"}, {f"{name}_warning"}, {f"{name}_warning", name}]
    evidence = [event.evidence for event in pack.events if event.fault.name.startswith(name)]
    assert evidence == pytest.approx([warning + step, trip + step])
    pack.hold(15)
    assert protection_in(pack) == (set() if FAULT[name].clear_s else {name})


@pytest.mark.parametrize("pack_v", [None, "sum"])
@pytest.mark.parametrize(("cell_v", "name"), [(2.1, "under_voltage"), (0.0, "under_voltage"), (4.5, "over_voltage")])
def test_a_cell_that_leaps_beyond_a_level_trips(cell_v, name, pack_v):
    pack = SmallPack(**LEVELS)
    pack.hold(5, pack_v=pack_v)
    assert limits_a(pack.hold(2, cells={2: cell_v}, pack_v=pack_v))[name == "under_voltage"] == 0
    assert (name, 3) in pack.active


@pytest.mark.parametrize("cells", [{2: 2.1}, {0: 0.0}, {3: 4.5}, {0: 0.0, 2: 0.0}, ALL_ZERO])
def test_the_packs_voltage_disproves_a_cells_for_as_long_as_it_is_heard(cells):
    pack = settled(**LEVELS)
    assert limits_a(pack.hold(60, cells=cells, pack_v="true")) == (0, 25)
    pack.hold(8, cells=cells)
    assert not protection_in(pack)
    pack.hold(2, cells=cells)
    assert len(protection_in(pack)) == 2


def test_a_pack_voltage_that_has_always_read_low_still_disproves_and_confirms():
    for pack_v, trips in ((4 * REST_V - 1, False), (3 * REST_V + 2.1 - 1, True)):
        pack = SmallPack(**LEVELS)
        pack.hold(10, pack_v=4 * REST_V - 1)
        pack.hold(3, cells={1: 2.1}, pack_v=pack_v)
        assert ("under_voltage" in pack.raised) == trips


def test_one_false_reading_does_not_excuse_a_true_one():
    pack = SmallPack(**LEVELS)
    pack.hold(5, cells={0: 2.2}, pack_v="sum")
    pack.hold(10, cells={0: 2.2, 2: 0.0}, pack_v=2.2 + 3 * REST_V)
    assert {("under_voltage", 1), ("voltage_implausible", 3)} <= pack.active and ("under_voltage", 3) not in pack.active


@pytest.mark.parametrize(("cell_v", "direction"), [(3.95, 0), (2.0, 1)])
def test_a_cell_that_is_said_to_drift_keeps_its_protection(cell_v, direction):
    pack = settled(**LEVELS)
    pack.estimator.faults.latch([FaultEvent(0, FAULT["voltage_drift"], 2, 0.2, True)])
    pack.restart()
    assert limits_a(pack.hold(15)) == (10, 25)
    for reading_v in np.linspace(REST_V, cell_v, 15):
        estimate = pack.hold(1, cells={1: reading_v})
    assert limits_a(estimate)[direction] == 0 and "voltage_drift" in estimate.faults


def test_a_dropout_stops_the_pack_under_its_own_name_and_passes():
    pack, dropout = settled(), {"cells": ALL_ZERO, "sensors_c": (25, -273.15), "pack_v": "sum", "dt_s": 60}
    assert pack.hold(1, **dropout).faults == ()
    assert limits_a(pack.hold(1, **dropout)) == (0, 0)
    assert {event.evidence for event in pack.events if event.fault.name == "voltage_stale"} == {120}
    assert limits_a(pack.hold(3, dt_s=60)) == (20, 50)
    assert pack.raised == {"voltage_implausible", "temperature_implausible", "voltage_stale"}


@pytest.mark.parametrize(("cells", "sensors_c"), [(ALL_ZERO, (25, -50)), ({0: 0.0, 1: 0.0, 2: 0.0}, (25, -273.15))])
def test_less_than_a_whole_dropout_is_a_collapse(cells, sensors_c):
    pack = settled()
    pack.hold(3, cells=cells, sensors_c=sensors_c, pack_v="sum")
    assert ("under_voltage", 1) in pack.active


def test_a_glitch_of_a_slow_thermometer_is_seen_once():
    pack = settled()
    pack.hold(1, sensors_c=(25, 85))
    assert limits_a(pack.hold(10, sensors_c=(25, np.nan))) == (20, 50)
    assert not pack.raised


@pytest.mark.parametrize("order", [1, -1])
def test_the_hottest_is_blamed_and_one_that_fell_silent_hides_no_other(order):
    pack = SmallPack()
    pack.hold(3, sensors_c=(55, 57, 25, 25)[::order])
    assert pack.active == {("over_temperature_warning", 2 if order > 0 else 3)}
    pack.hold(1, sensors_c=(55, 70, 25, 25)[::order])
    pack.hold(1, sensors_c=(62, np.nan, 25, 25)[::order])
    assert ("over_temperature", 1 if order > 0 else 4) in pack.active


def test_a_placeholder_does_not_repeat_the_glitch_before_it():
    pack = settled()
    pack.hold(1, sensors_c=(25, 85))
    pack.hold(3, sensors_c=(25, -273.15))
    assert pack.raised == {"temperature_implausible"}


def test_a_latch_is_cleared_with_its_evidence_and_other_faults_stay():
    pack = settled(**LEVELS)
    for rise_k in range(0, 50, 2):
        pack.hold(1, cells={3: 3.8}, sensors_c=(25, 25 + rise_k), dt_s=1)
    assert "thermal_runaway" in pack.raised
    pack.estimator.faults.clear_latched()
    assert {"over_voltage", "abnormal_heating"} <= set(pack.estimator.estimate.faults)
    assert limits_a(pack.estimator.estimate) == (0, 0)
    assert "over_temperature" not in pack.estimator.estimate.faults
    faults = pack.hold(5, sensors_c=(25, 73), dt_s=1).faults
    assert "over_temperature" in faults and "thermal_runaway" not in faults


def test_a_limit_falls_at_once_and_rises_slowly_and_says_why():
    pack = SmallPack()
    assert pack.estimator.estimate.discharge_30s_reason == 9  # no data
    rising, later, full = pack.hold(1), pack.hold(1), pack.hold(10)
    assert (rising.discharge_limit_a, rising.discharge_30s_reason) == (50, 0)  # whole from the start
    assert rising.charge_limit_a == pytest.approx(1.02 * full.charge_limit_a * (1 - np.exp(-0.5)), rel=0.001)
    assert rising.charge_30s_reason == 10  # recovery
    assert later.charge_limit_a == pytest.approx(1.02 * full.charge_limit_a * (1 - np.exp(-1)), rel=0.001)
    assert (full.discharge_limit_a, full.discharge_30s_reason) == (50, 0)
    halved = pack.hold(2, sensors_c=(25, -273.15))
    assert (halved.discharge_limit_a, halved.discharge_30s_reason) == (25, 8)  # fault
    assert halved.discharge_30s_w == pytest.approx(full.discharge_30s_w / 2, rel=0.01)
    recovering_a = [pack.hold(1).discharge_limit_a for _ in range(20)]
    assert any(25 < limit_a < 45 for limit_a in recovering_a) and recovering_a[-1] == 50


def test_clearing_leaves_the_other_reactions_in_force():
    pack = settled(**LEVELS)
    pack.hold(3, cells={0: 1.5})
    pack.estimator.faults.clear_latched()
    assert pack.estimator.estimate.discharge_30s_reason == 8  # fault


def test_a_missing_reading_does_not_end_a_trip():
    pack = settled(**LEVELS)
    pack.hold(3, cells={0: 1.5})
    assert "under_voltage" in pack.hold(10, cells={0: np.nan}).faults


def test_a_tick_of_no_length_does_not_repeat_a_glitch():
    pack = settled()
    pack.hold(1, sensors_c=(25, 85))
    pack.hold(3, sensors_c=None, dt_s=0)
    pack.hold(3, sensors_c=None)
    assert not pack.raised


@pytest.mark.parametrize(("cell_v", "trips"), [(3.3, False), (2.1, True)])
def test_a_pack_voltage_alone_is_judged_for_each_cell(cell_v, trips):
    estimator = Estimator(cell(), 4, pack_voltage_only=True, protection=Protection(**LEVELS))
    faults = [estimator.step(5, 0, [4 * cell_v]).faults for _ in range(3)][-1]
    assert faults == (("under_voltage_warning", "under_voltage") if trips else ())


def test_a_longer_horizon_never_allows_more_and_its_power_follows():
    pack = SmallPack(limits={"discharge_a": 5000, "model_trust": 1.0})
    estimate = pack.hold(20)
    assert estimate.discharge_2s_a > estimate.discharge_10s_a > estimate.discharge_30s_a
    assert estimate.discharge_30s_w / estimate.discharge_30s_a == pytest.approx(4 * 2.5, rel=0.1)
    allowed = pack.estimator._pack.shared.governor.allowed[1]
    allowed[2].current_a, allowed[3].current_a = 10, 20
    assert pack.hold(1, dt_s=0).discharge_30s_a == 10


def test_a_cell_that_was_refused_is_believed_once_it_is_like_the_others():
    pack = SmallPack()
    pack.hold(3, cells={0: 2.6, 1: 2.6})
    assert pack.hold(5).faults == ()


def test_a_reading_that_was_off_from_the_start_has_not_drifted_when_it_is_mended():
    pack = SmallPack()
    pack.hold(200, cells={1: REST_V - 0.15}, pack_v="true", dt_s=20)
    for reading_v in np.linspace(REST_V - 0.15, REST_V, 15):
        pack.hold(1, cells={1: reading_v}, pack_v="true", dt_s=20)
    assert "voltage_drift" not in pack.hold(400, pack_v="true", dt_s=20).faults
