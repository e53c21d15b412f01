"""The comparisons between cells, on made readings of eight LFP cells in daily cycles."""

import numpy as np
import pytest

from bms.cell.load import load_cell
from bms.estimation.estimator import Estimator

AH, STEP_S, CELLS = 100.0, 20.0, 8
CELL = load_cell("generic-lfp", AH)
ODD = np.arange(CELLS) == 3
OHM = 0.7e-3


class Pack:
    """Each day it falls from full to about 25 % under steps of load, and is charged again."""

    def __init__(self, seed=0, capacity=1.0, offsets_v=0.0, extra_ohm=0.0):
        self.random, self.estimator = np.random.default_rng(seed), Estimator(CELL, CELLS)
        self.soc, self.ah = np.full(CELLS, 0.995), AH * capacity * np.ones(CELLS)
        self.offsets_v, self.extra_ohm = offsets_v, extra_ohm

    def day(self, leak_c=0.0, depth=0.72):
        """Returns the faults raised."""
        rows = round(12 * 3600 / STEP_S)
        load_a = np.repeat(self.random.choice([1.0, 2.0, 25.0], rows // 20, p=[0.4, 0.4, 0.2]), 20)
        load_a *= depth * AH / (12 * load_a.mean())
        current_a = np.concatenate([load_a, -load_a[::-1]])
        soc = self.soc - np.cumsum(current_a[:, None] + leak_c * AH, axis=0) * STEP_S / 3600 / self.ah
        self.soc = soc[-1]
        true_v = CELL.ocv_v(soc) - (OHM + self.extra_ohm) * current_a[:, None]
        read_v = true_v + self.offsets_v + self.random.normal(0, 0.0005, soc.shape)
        self.estimator.run(np.full(2 * rows, STEP_S), current_a, read_v, np.full(2 * rows, 25.0))
        return [event for event in self.estimator.faults.take_events() if event.raised]


def named(events, name):
    return [(event.cell, event.as_dict()["severity"]) for event in events if event.fault.name == name]


@pytest.mark.parametrize(
    "oddity",
    [
        {"extra_ohm": 3 * OHM * ODD},
        {"offsets_v": -0.009 * ODD},
        {"offsets_v": 0.009 * ODD},
        {"capacity": 1 - 0.2 * ODD},
    ],
)
def test_what_a_pack_has_always_had_is_no_fault(oddity):
    pack = Pack(**oddity)
    assert {event.fault.name for event in pack.day() + pack.day()} <= ({"imbalance"} if "capacity" in oddity else set())


def test_a_balancer_that_takes_a_lead_away_is_no_short():
    pack = Pack()
    pack.soc = np.where(ODD, 0.995, 0.85)
    events = pack.day(depth=0.6) + pack.day(0.145 / 24 * ODD, depth=0.6) + pack.day(depth=0.6)
    assert named(events, "internal_short") == []


def test_a_slow_short_warns_and_restricts_nothing():
    pack = Pack()
    assert pack.day() == []
    events = [event for _ in range(3) for event in pack.day(ODD / 200, depth=0.6)]
    assert named(events, "internal_short") == [(4, "warning")]
    (short,) = (event for event in events if event.fault.name == "internal_short")
    assert 1 < short.evidence / (3.3 / 0.5) < 5  # Only the loss that is certain counts, so it is an upper bound.
    assert pack.estimator.estimate.discharge_limit_a > 0
    assert pack.estimator.snapshot()["latched"] == []


def test_a_fast_short_goes_on_to_stop_the_charge_until_it_is_cleared():
    pack = Pack()
    pack.day(depth=0.1)
    assert named(pack.day(ODD / 26, depth=0.05), "internal_short") == [(4, "warning"), (4, "trip")]
    assert pack.estimator.estimate.charge_limit_a == 0
    pack.estimator.faults.clear_latched()
    assert named(pack.day(depth=0.02), "internal_short") == []


@pytest.mark.parametrize("cable_ohm", [0.0, 1.2 * OHM])
def test_a_joint_is_judged_against_what_it_had_and_clears_when_mended(cable_ohm):
    pack = Pack(extra_ohm=cable_ohm * ODD)
    assert pack.day() == []
    pack.extra_ohm = (cable_ohm + 1.6 * OHM) * ODD
    assert named(pack.day(), "loose_connection") == [(4, "warning")]
    pack.extra_ohm = cable_ohm * ODD
    pack.day()
    assert pack.estimator.estimate.faults == ()


def test_a_joint_that_is_far_worse_than_any_cable_is_found_from_the_start():
    assert {cell for cell, _ in named(Pack(extra_ohm=12 * OHM * ODD).day(), "loose_connection")} == {4}


def test_a_loose_joint_does_not_become_usual_in_an_upgrade():
    pack = Pack()
    pack.day()
    pack.extra_ohm = 5 * OHM * ODD
    assert {event.fault.name for event in pack.day()} == {"loose_connection"}
    stored, pack.estimator = pack.estimator.snapshot(), Estimator(CELL, CELLS)
    pack.estimator.restore(stored | {"cache": None})
    pack.day()
    assert pack.estimator.estimate.faults == ("loose_connection",)
