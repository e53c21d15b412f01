"""How a symptom becomes a warning, and a warning a fault that acts."""

import pytest
from reference import builtin

from bms import Estimator
from bms.native import ffi, lib
from bms.outputs.inverters.alarms import Alarm, trips_and_warnings
from bms.safety import Protection
from bms.safety.faults import withheld_trips

SHORT, JOINT = lib.BMS_INTERNAL_SHORT, lib.BMS_LOOSE_CONNECTION


class Finding:
    """Stands in for a detector. One cell cannot be compared with others, so no real one interferes."""

    def __init__(self, fault, **diagnosis):
        self.estimator, self.fault = Estimator(builtin(), protection=Protection(diagnosis=diagnosis)), fault

    def hold(self, minutes, present=True, grave=False):
        """The events in that time, as (minute, raised, severity)."""
        slot, start_s = self.estimator._pack.fault_slots[1], self.estimator.faults.time_s
        slot.lasted_s[self.fault] = -1 if present != bool(slot.symptoms) else slot.lasted_s[self.fault]
        slot.symptoms, slot.grave, slot.readings[self.fault] = present << self.fault, grave << self.fault, 99
        for _ in range(minutes):
            self.estimate = self.estimator.step(60.0, 0.0, [3.7], 25.0)
        events = self.estimator.faults.take_events()
        return [((event.time_s - start_s) / 60, event.raised, event.fault.severity) for event in events]

    def alarms(self):
        return trips_and_warnings(int(self.estimate.fault_bits), withheld_trips(self.estimator.faults.active()))


def test_a_short_warns_and_only_once_grave_restricts_and_latches():
    short = Finding(SHORT)
    assert short.hold(100) == [(31, True, "warning")]
    assert short.estimate.charge_limit_a > 0 and not short.estimator.snapshot()["latched"]
    assert short.alarms() == (Alarm(0), Alarm.GENERAL)
    assert short.hold(29, grave=True) == short.hold(1) == []
    assert short.hold(40, grave=True) == [(30, True, "trip")]
    assert short.estimate.charge_limit_a == 0 and short.estimator.snapshot()["latched"]
    assert short.alarms() == (Alarm.GENERAL, Alarm(0))
    assert short.hold(100) == short.hold(100, present=False) == []
    short.estimator.faults.clear_latched()
    assert short.hold(5, present=False) == [(0, False, "trip")]
    assert short.hold(70) == [(31, True, "warning")]


def test_a_warning_that_never_was_grave_clears_by_itself():
    short = Finding(SHORT)
    short.hold(40)
    assert short.hold(40, present=False) == [(31, False, "warning")]


def test_a_fault_that_does_not_latch_goes_back_to_warning():
    joint = Finding(JOINT)
    assert [minute for minute, *_ in joint.hold(20, grave=True)] == [6, 11]
    halved_a = joint.estimate.discharge_limit_a
    assert joint.hold(40) == [(30, True, "warning")]
    assert joint.estimate.discharge_limit_a == pytest.approx(2 * halved_a, rel=0.05)


@pytest.mark.parametrize(("choice", "events"), [("off", []), ("warn", [(31, True, "warning")])])
def test_the_owner_caps_a_diagnosis(choice, events):
    short = Finding(SHORT, internal_short=choice)
    assert short.hold(100, grave=True) == events
    assert short.estimate.charge_limit_a > 0


@pytest.mark.parametrize(("choice", "raised"), [("off", False), ("warn", True)])
def test_a_new_cap_holds_for_a_fault_that_already_acts(choice, raised):
    before, after = Finding(SHORT), Finding(SHORT, internal_short=choice)
    before.hold(70, grave=True)
    after.estimator.restore(before.estimator.snapshot())
    assert [event[:2] for event in after.hold(5, grave=True)] == [(1, raised)]
    assert after.estimate.charge_limit_a > 0


@pytest.mark.parametrize(
    ("name", "choice", "message"),
    [
        ("over_voltage", "off", "always acts"),
        ("temperature_stale", "warn", "always acts"),
        ("short", "off", "is no fault"),
        ("imbalance", "loud", "give off, warn or act"),
    ],
)
def test_a_wrong_choice_is_refused(name, choice, message):
    with pytest.raises(ValueError, match=message):
        Protection(diagnosis={name: choice})


def test_clearing_forgets_the_symptom_its_gravity_and_its_evidence():
    short = Finding(SHORT)
    short.hold(70, grave=True)
    slot, leak = short.estimator._pack.fault_slots[1], short.estimator._pack.cell_detectors[0].baseline.leak
    leak.loss = 0.2
    short.estimator.faults.clear_latched()
    assert (slot.symptoms, slot.grave, leak.loss) == (0, 0, 0)


def test_the_time_spent_becoming_grave_does_not_count_towards_ceasing_to_be():
    joint = Finding(JOINT)
    assert len(joint.hold(11, grave=True)) == 2
    assert joint.hold(40) == [(30, True, "warning")]


def test_a_full_log_counts_what_it_loses():
    log = ffi.new("bms_fault_log *", {"count": lib.BMS_FAULT_EVENTS - 1})
    for _ in range(3):
        lib.bms_fault_log_add(log, {})
    assert (log.count, log.lost) == (lib.BMS_FAULT_EVENTS, 2)
