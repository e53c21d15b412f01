"""The first three rules of docs/reference/faults.md, over random readings, faults and restarts."""

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.internal.conjecture import providers
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule
from small_pack import CHARGE_A, DISCHARGE_A, SmallPack, settled

from bms.safety.faults import FAULTS, REACTIONS, WARN_FIRST, FaultEvent

OVER_V, UNDER_V = 3.75, 2.25
LEVELS = {"over_voltage_v": (3.7, OVER_V), "under_voltage_v": (2.4, UNDER_V), "ride_through_s": 600}
CELL_V = st.one_of(st.floats(1.5, 4.5), st.sampled_from([0.0, 2.1, 3.95, 65.535, np.nan]))
SENSOR_C = st.one_of(st.just(25), st.integers(-45, 200), st.sampled_from([-273.15, -30, 100, np.nan]))
READINGS = st.fixed_dictionaries(
    {
        "amps": st.sampled_from([0.0, -15.0, 20.0, 45.0]),
        "cells": st.dictionaries(st.integers(0, 3), CELL_V, max_size=2),
        "sensors_c": st.tuples(SENSOR_C, SENSOR_C, SENSOR_C),
        "pack_v": st.sampled_from([None, "sum", "true"]),
    }
)
QUICK = settings(
    phases=[Phase.generate], max_examples=20, stateful_step_count=12, derandomize=True, database=None, deadline=None
)


@pytest.fixture(autouse=True)
def the_same_examples_in_every_run(monkeypatch):
    """Hypothesis also draws the constants of whichever modules other tests have loaded."""
    monkeypatch.setattr(providers, "_get_local_constants", lambda: providers.GLOBAL_CONSTANTS)


class Pack(RuleBasedStateMachine):
    """Whatever may happen to a pack."""

    def __init__(self):
        super().__init__()
        self.pack = settled(**LEVELS)

    @rule(readings=READINGS, steps=st.integers(1, 30))
    def read(self, readings, steps):
        self.pack.hold(steps, **readings)

    @rule(steps=st.integers(1, 40))
    def fall_silent(self, steps):
        self.pack.silence(steps)

    @rule(reads_a=st.sampled_from([-45.0, 0.0, 3.0]))
    def misread_the_current(self, reads_a):
        for _ in range(6):
            self.pack.hold(2, 45.0, reads_a=reads_a)
            self.pack.hold(2, 0.0, reads_a=max(reads_a, 0.0))

    @rule(fault=st.sampled_from([fault for fault in FAULTS if fault.name in WARN_FIRST]), cell=st.integers(1, 4))
    def diagnose(self, fault, cell):
        self.pack.estimator.faults.latch([FaultEvent(0, fault, cell, 0.2, True)])
        self.pack.hold(1)

    @rule(upgrade=st.booleans())
    def restart(self, upgrade):
        self.pack.restart(upgrade)

    @rule()
    def clear(self):
        self.pack.estimator.faults.clear_latched()

    def shares(self):
        reactions = [REACTIONS[event.fault.reaction] for event in self.pack.estimator.faults.active()]
        return np.min([(1.0, 1.0), *reactions], axis=0)

    @invariant()
    def every_reaction_holds(self):
        estimate = self.pack.estimator.estimate
        assert np.all([estimate.charge_limit_a, estimate.discharge_limit_a] <= self.shares() * (CHARGE_A, DISCHARGE_A))


class Protects(Pack):
    @rule(readings=READINGS)
    def a_lasting_reading_beyond_a_trip_level_stops_that_direction(self, readings):
        estimate = self.pack.hold(3, **readings)
        cells_v = [] if readings["pack_v"] == "true" else list(readings["cells"].values())
        if readings["pack_v"] is None or np.isnan(cells_v).any():  # The last one that was heard may still disprove.
            estimate = self.pack.hold(9, **readings)
        sensors_c = [sensor_c for sensor_c in readings["sensors_c"] if sensor_c not in (-273.15, -40, -30, 100)]
        both = any(sensor_c > 60 or sensor_c < -35 for sensor_c in sensors_c)
        if both or any(cell_v > OVER_V for cell_v in cells_v) or any(sensor_c <= 0 for sensor_c in sensors_c):
            assert estimate.charge_limit_a == 0
        if both or any(cell_v < UNDER_V for cell_v in cells_v):
            assert estimate.discharge_limit_a == estimate.discharge_ride_through_a == 0


class Remembers(Pack):
    @rule(readings=READINGS, upgrade=st.booleans())
    def a_restart_lifts_no_reaction_while_the_readings_stay(self, readings, upgrade):
        self.pack.hold(80, **readings)
        twin = SmallPack(**LEVELS)
        twin.estimator.restore(self.pack.estimator.snapshot(), resume=True)
        self.pack.restart(upgrade)
        for _ in range(8):
            twin.hold(2, **readings)
            estimate = self.pack.hold(2, **readings)
            for event in twin.estimator.faults.active():
                most_a = np.multiply(REACTIONS[event.fault.reaction], (CHARGE_A, DISCHARGE_A))
                assert np.all([estimate.charge_limit_a, estimate.discharge_limit_a] <= most_a), event.fault.name


class Recovers(Pack):
    def use_soundly(self):
        for _ in range(40):
            for share in (0.0, 0.9):
                amps = share * self.pack.estimator.estimate.discharge_limit_a
                self.pack.hold(3, amps, sensors_c=(25, 25, 25), pack_v="true", dt_s=20)

    def teardown(self):
        """Sound readings, and only such current as the limits allow, leave nothing but latches."""
        self.use_soundly()
        if any(e.latches and REACTIONS[e.fault.reaction][1] == 0 for e in self.pack.estimator.faults.active()):
            self.pack.estimator.faults.clear_latched()  # Some diagnoses need a load to be disproved.
            self.use_soundly()
        assert [e.fault.name for e in self.pack.estimator.faults.active() if e.restricts and not e.latches] == []
        self.pack.estimator.faults.clear_latched()
        estimate = self.pack.hold(20, sensors_c=(25, 25, 25), pack_v="true")
        assert list(self.shares()) == [1, 1] and estimate.discharge_limit_a > 0


TestProtects, TestRemembers, TestRecovers = Protects.TestCase, Remembers.TestCase, Recovers.TestCase
TestProtects.settings = TestRemembers.settings = TestRecovers.settings = QUICK
