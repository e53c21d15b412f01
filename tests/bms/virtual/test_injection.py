"""Each injected fault, through the real loop."""

from types import SimpleNamespace

import pytest
from looping import Rig

from bms.pack.file import load_pack
from bms.virtual.injection import Injection
from hal.errors import InputError
from hal.virtual.load import LoadSpec

AT_S = 400
# kind, cell, size, period_s, duration_s, the fault, its cells
CASES = [
    ("short", 3, None, 10, 43_200, "internal_short", {3}),
    ("loose_connection", 3, None, 2, 2400, "loose_connection", {3}),
    ("loose_connection", 3, 0.03, 2, 1200, "loose_connection", {3}),
    ("imbalance", 3, 0.2, 10, 9000, "imbalance", {3}),
    ("heating", 3, None, 2, 1200, "abnormal_heating", {3}),
    ("runaway", 3, None, 1, 520, "thermal_runaway", {3}),
    ("over_discharged", 3, None, 2, 4000, "cell_abused", {3}),
    ("over_charged", 3, None, 2, 4000, "cell_abused", {3}),
    ("voltage_stuck", 3, None, 2, 700, "voltage_stuck", {3}),
    ("voltage_drift", 3, None, 10, 9000, "voltage_drift", {3}),
    ("voltage_drift", 3, -0.05, 10, 9000, "voltage_drift", {3}),
    ("voltage_implausible", 3, None, 5, 3000, "voltage_implausible", {3}),
    ("voltage_stale", 3, None, 5, 600, "voltage_stale", {3}),
    ("open_wire", 3, None, 5, 3000, "open_wire", {3, 4}),
    ("pack_voltage_mismatch", None, None, 2, 900, "cell_sum_mismatch", {0}),
    ("current_stuck", None, None, 2, 900, "current_stuck", {0}),
    ("current_drift", None, None, 10, 43_200, "current_drift", {0}),
    ("current_implausible", None, None, 2, 500, "current_implausible", {0}),
    ("current_stale", None, None, 2, 500, "current_stale", {0}),
    ("current_reversed", None, None, 2, 1500, "current_reversed", {0}),
    ("temperature_implausible", 3, None, 2, 500, "temperature_implausible", {3}),
    ("temperature_stale", 3, None, 5, 700, "temperature_stale", {3}),
]


def run(duration_s, period_s, *injections, **virtual):
    rig, events = Rig(6, period_s, fault=list(injections), temperature_sensors=6, **virtual), []
    rig.run(duration_s, SimpleNamespace(consume=lambda result: events.extend(result.events), close=lambda: None))
    return rig, events


@pytest.mark.parametrize(("kind", "cell", "size", "period_s", "duration_s", "name", "cells"), CASES)
def test_an_injection_raises_its_fault_on_its_cell(kind, cell, size, period_s, duration_s, name, cells):
    _, events = run(duration_s, period_s, Injection(kind=kind, at_s=AT_S, cell=cell, size=size))
    found = [event for event in events if event.raised and event.fault.name == name]
    assert {event.cell for event in found} == cells
    assert min(event.time_s for event in events) >= AT_S
    if found[0].fault.kind == "sensor":
        assert not [event for event in events if event.fault.kind == "cell"]
    else:
        assert not [event for event in events if event.fault.kind == "sensor"]


def test_a_stuck_thermometer_shows_when_the_others_move():
    stuck, warm = Injection(kind="temperature_stuck", at_s=0, cell=2), Injection(kind="ambient", at_s=0, size=35)
    _, events = run(9000, 10, stuck, warm, load=LoadSpec("rest"))
    assert [(event.fault.name, event.cell) for event in events] == [("temperature_stuck", 2)]


def test_an_aged_cell_is_seen_and_is_no_fault():
    rig, events = run(3000, 2, Injection(kind="aged", at_s=0, cell=2))
    assert (rig.estimator.estimate.cells.p_aged > 0.9).tolist() == [False, True, False, False, False, False]
    assert not events


def test_a_rogue_charger_trips_over_voltage_and_stops_the_charge():
    rig, _ = run(600, 2, Injection(kind="rogue_current", at_s=10), soc=0.9, load=LoadSpec("rest"))
    assert "over_voltage" in rig.estimator.estimate.faults
    assert rig.estimator.estimate.charge_limit_a == 0


def test_a_wire_that_is_open_at_the_start_is_believed_once_mended():
    rig, _ = run(120, 1, Injection(kind="open_wire", at_s=0, until_s=20, cell=2))
    assert not rig.estimator.estimate.faults


def test_a_fault_ends_with_its_injection():
    _, events = run(60, 1, Injection(kind="open_wire", at_s=10, until_s=20, cell=6))
    wire = [(event.cell, event.raised) for event in events if event.fault.name == "open_wire"]
    assert wire == [(5, True), (6, True), (5, False), (6, False)]
    # The pair's sum is unchanged, so the pack's voltage cannot disprove either reading.
    others = [event for event in events if event.fault.name != "open_wire"]
    assert {event.fault.kind for event in others} == {"protection"}
    assert 2 * sum(event.raised for event in others) == len(others)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('kind = "short"', "needs a cell"),
        ('kind = "short", cell = 5', "give 1 to 4"),
        ('kind = "short", cell = 1, size = 0', "out of range"),
        ('kind = "current_stuck", cell = 1', "remove `cell`"),
        ('kind = "current_stuck", size = 1', "remove `size`"),
        ('kind = "current_stuck", until_s = 1', "not after"),
        ('kind = "fire"', "use one of"),
    ],
)
def test_a_wrong_injection_is_explained(tmp_path, keys, message):
    path = tmp_path / "pack.toml"
    path.write_text(f'version = 1\ncell = "lg-m50"\nseries = 4\nvirtual.fault = [{{ at_s = 5, {keys} }}]\n')
    with pytest.raises(InputError, match=rf"pack.toml: virtual.fault\[0\].*{message}"):
        load_pack(path)
