"""What is learnt outlasts whatever makes the cache of no use."""

import functools
import json

import numpy as np
import pytest
from driving import drive, pulses
from msgspec.structs import replace
from reference import builtin

from bms import Estimator, InputError
from bms.cell.load import load_cell
from bms.cell.model import CellString
from bms.estimation.side_reactions import Accuracy
from bms.estimation.state import cache
from bms.native import dtype_of
from bms.safety.faults import FAULTS, FaultEvent
from bms.safety.limits import Limits

CELL = builtin()
WEAR = {"lli": 0.1, "added_ohm": 0.005}
FAULT = {fault.name: fault for fault in FAULTS}
KEPT = "soc", "cycles", "soh", "soh_lo", "soh_hi", "lli", "lam_n", "lam_p", "resistance_ohm", "current_offset_a"


@functools.cache
def used(estimator="default"):
    """A worn pack after a cycle and a half, with its cells as they then are."""
    first, string = Estimator(CELL, 2, estimator=estimator), CellString(CELL, [0.95, 0.93], **WEAR)
    currents_a = [pulses(rows, mean_a, 2.0, hold=3) for rows, mean_a in [(260, 2.5), (260, -2.5)] * 2 + [(120, 2.5)]]
    first.run(*drive(string, 20.0, np.concatenate([*currents_a, np.zeros(60)])).inputs)
    latches = [("internal_short", 1), ("internal_short", 2), ("over_temperature", 2)]
    first.faults.latch(FaultEvent(0, FAULT[name], cell, 70, True) for name, cell in latches)
    return first, string


def stored(estimator="default"):
    return json.loads(json.dumps(used(estimator)[0].snapshot(), allow_nan=False))


def kept(estimator, names=KEPT):
    return {name: getattr(estimator.estimate, name) for name in names}


def rebuilt(snapshot, cell=CELL, **options):
    again = Estimator(cell, 2, **options)
    assert not again.restore(snapshot)
    return again


def with_a_double_added(monkeypatch):
    def longer(name):
        layout = dtype_of(name)
        return np.dtype([*((field, layout[field]) for field in layout.names), ("added", float)], align=True)

    monkeypatch.setattr("bms.native.dtype_of", lambda name: (longer if name == "bms_shared" else dtype_of)(name))
    return {}


def with_a_better_curve(_):
    ocp_v = np.array(CELL.positive.ocp_v) + 0.004 * np.sin(9 * np.array(CELL.positive.stoichiometry))
    return {"cell": replace(CELL, positive=replace(CELL.positive, ocp_v=tuple(ocp_v.tolist())))}


def with_another_tuning(_):
    return {"accuracy": Accuracy(current_error_a=0.07)}


def with_a_new_revision(monkeypatch):
    monkeypatch.setattr(cache, "REVISION", cache.REVISION + 1)
    return {}


@pytest.mark.parametrize("change", [with_a_double_added, with_a_better_curve, with_another_tuning, with_a_new_revision])
def test_nothing_learnt_is_lost_when_the_cache_does_not_fit(change, monkeypatch, caplog):
    (first, string), before = used(), stored()
    assert first.estimate.soh < 0.9 and before["history"] and len(before["latched"]) == 3
    again = rebuilt(before, **change(monkeypatch))
    assert len(caplog.records) == 1 and "rebuilt from what was learnt" in caplog.text
    assert kept(again) == pytest.approx(kept(first), abs=0.002, rel=1e-3)
    assert again.estimate.resistance_ohm == pytest.approx(first.estimate.resistance_ohm)
    assert again.estimate.cells.soc == pytest.approx(first.estimate.cells.soc)
    assert all(again.snapshot()[key] == before[key] for key in ("history", "latched", "running_s"))
    estimate = again.step(1.0, 0.0, string.voltages_v, 25.0)
    assert estimate.soc == pytest.approx(string.pack_soc, abs=0.02)
    assert set(estimate.faults) == {"internal_short", "over_temperature"} and estimate.discharge_limit_a == 0


@pytest.mark.parametrize("harm", [lambda text: text[:-8], lambda text: text[:400] + "AAAA" + text[404:], lambda _: 7])
def test_a_damaged_cache_is_rebuilt(harm, caplog):
    snapshot = stored()
    snapshot["cache"]["memory"] = harm(snapshot["cache"]["memory"])
    assert kept(rebuilt(snapshot)) == pytest.approx(kept(used()[0]), abs=1e-4)
    assert "is damaged" in caplog.text


@pytest.mark.parametrize("name", ["interconnected-spkf", "lithium-ekf", "event-fit"])
def test_each_method_keeps_its_health(name):
    again = rebuilt(stored(name) | {"cache": None}, estimator=name)
    assert kept(again, ["soc", "soh", "lli"]) == pytest.approx(kept(used(name)[0], ["soc", "soh", "lli"]), abs=0.005)


def test_rebuilt_health_holds_through_shallow_use():
    first, string = used()
    again, shallow_a = rebuilt(stored() | {"cache": None}), np.tile(np.repeat([0.0, 1.0, -1.0], [1, 90, 90]), 8)
    soh = again.run(*drive(CellString(CELL, string.soc, **WEAR), 20.0, shallow_a).inputs)["soh"]
    assert len(again.health.history) > len(first.health.history)
    assert soh == pytest.approx(first.estimate.soh, abs=0.01)


def test_a_file_refitted_to_the_worn_cell_neither_hides_the_wear_nor_counts_it_twice():
    first, again = used()[0], rebuilt(stored(), CELL.worn(WEAR["lli"], 0.0, 0.0))
    assert again.estimate.capacity_ah == pytest.approx(first.estimate.capacity_ah, rel=1e-4)
    assert again.snapshot()["cells"][0]["negative"]["value"] == pytest.approx(1.0, abs=0.02)
    for estimator in (again, rebuilt(again.snapshot())):  # and back to the first file
        assert kept(estimator) == pytest.approx(kept(first), abs=0.002)
        assert estimator.snapshot()["history"] == stored()["history"]
    shallow_a = np.tile(np.repeat([0.0, 1.0, -1.0], [1, 90, 90]), 8)
    soh = again.run(*drive(CellString(CELL, used()[1].soc, **WEAR), 20.0, shallow_a).inputs)["soh"]
    assert soh == pytest.approx(first.estimate.soh, abs=0.01)


def test_a_corrected_rating_moves_the_reference():
    first, again = used()[0], rebuilt(stored(), CELL.scaled(1.1))
    assert again.estimate.capacity_ah == pytest.approx(first.estimate.capacity_ah, rel=1e-4)
    assert again.estimate.soh == pytest.approx(first.estimate.soh / 1.1)
    assert again.snapshot()["history"][-1]["soh"] == pytest.approx(stored()["history"][-1]["soh"] / 1.1)


@pytest.mark.parametrize("name", ["lg-m50", "generic-lfp"])
def test_a_cell_that_is_adopted_under_load_changes_nothing_that_is_shown(name, caplog):
    cell = load_cell(name, 5.0)
    string, old = CellString(cell, [0.99, 0.99], lli=0.1), Estimator(cell, 2, soc0=0.99)
    old.run(*drive(string, 20.0, np.repeat([0.0, 1.5, -1.5, 1.5], [3, 450, 400, 150])).inputs)
    new = Estimator(cell.worn(0.1, 0.0, 0.0), 2)
    assert not new.restore(old.snapshot(), resume=True) and not caplog.records
    names = (*KEPT, "soc_shown", "capacity_ah", "energy_in_wh", "charge_limit_a", "discharge_limit_a", "ready")
    assert kept(new, names) == pytest.approx(kept(old, names), abs=0.002)
    inputs = drive(string, 1.0, np.full(120, 1.5)).inputs
    before, after = old.run(*inputs), new.run(*inputs)
    for column, slack in {"soc_shown": 0.01, "soh": 0.005, "discharge_limit_a": 0.5, "fault_bits": 0}.items():
        assert after[column] == pytest.approx(before[column], abs=slack), column


def test_the_open_window_resumes_exactly():
    first, string, again = Estimator(CELL, 2), CellString(CELL, [0.9, 0.9], **WEAR), Estimator(CELL, 2)
    first.run(*drive(string, 20.0, pulses(120, 2.5, 2.0, hold=3)).inputs)
    assert again.restore(json.loads(json.dumps(first.snapshot())), resume=True)
    inputs = drive(string, 20.0, pulses(120, 2.5, 2.0, hold=3)).inputs
    soh = first.run(*inputs)["soh_window_fit"]
    assert np.ptp(soh) > 0 and np.array_equal(again.run(*inputs)["soh_window_fit"], soh)


@pytest.mark.parametrize(("used_soc", "goes_on"), [(0.0, True), (0.05, False)])
def test_the_open_window_goes_on_after_a_restart_unless_charge_has_moved(used_soc, goes_on):
    again, rows = Estimator(CELL, 2), stored()["cache"]["window"]["row_count"]
    assert again.restore(stored()) and rows > 20
    again.step(1.0, 0.0, CellString(CELL, used()[1].soc - used_soc, **WEAR).voltages_v, 25.0)
    assert (again.health.open_window()["row_count"] >= rows) == goes_on


@pytest.mark.parametrize("harm", [{"row_count": 9999}, {"row_count": 3}, {"rows": "AAAA"}, {"throughput": "x"}])
def test_a_damaged_window_costs_only_itself(harm, caplog):
    snapshot, again = stored(), Estimator(CELL, 2)
    snapshot["cache"]["window"] |= harm
    assert again.restore(snapshot) and "health window is damaged" in caplog.text
    assert again.health.open_window()["row_count"] == 0


def test_a_pack_that_has_measured_nothing_believes_its_new_file():
    assert rebuilt(Estimator(CELL, 2).snapshot(), CELL.scaled(1.1)).estimate.soh == pytest.approx(1.0)


def test_a_lower_voltage_limit_is_not_wear():
    before, after = used()[0].estimate, rebuilt(stored(), replace(CELL, v_max=4.1)).estimate
    assert after.soh == pytest.approx(before.soh, abs=1e-4)
    assert after.lli == pytest.approx(before.lli, abs=1e-4)
    assert after.capacity_ah < 0.95 * before.capacity_ah
    assert after.cells.soc * after.cells.capacity_ah == pytest.approx(before.cells.soc * before.cells.capacity_ah, 1e-3)


def test_a_pack_whose_cells_are_no_longer_read_is_the_same_pack_and_back():
    first, blind = used()[0], rebuilt(stored(), pack_voltage_only=True)
    for estimator in (blind, rebuilt(blind.snapshot())):
        assert kept(estimator) == pytest.approx(kept(first), abs=0.02)
        assert set(estimator.estimate.faults) == {"internal_short", "over_temperature"}


def test_other_limits_and_unknown_keys_leave_the_cache_in_use(caplog):
    snapshot = stored() | {"since_full_s": 5.0}
    snapshot["cells"][0]["swelling_m"] = 0.001
    assert Estimator(CELL, 2, limits=Limits(charge_v=4.1)).restore(snapshot)
    assert not caplog.records


@pytest.mark.parametrize("name", ["capacity_ah", "negative", "positive", "lithium"])
def test_an_absurd_amount_is_refused_or_held_to_what_a_cell_can_be(name):
    snapshot = stored() | {"cache": None}
    for value in (0.5, 1.5):
        snapshot["cells"][0][name]["value"] = value
        assert np.isfinite(rebuilt(snapshot).step(1.0, 1.0, [3.7, 3.7], 25.0).row()).all()
    for value in (-1.0, 1e6, np.nan):
        snapshot["cells"][0][name]["value"] = value
        with pytest.raises(InputError, match=r"damaged.*(cells|capacity_ah)"):
            rebuilt(snapshot)


def test_an_soc_that_was_never_known_is_not_invented():
    snapshot = Estimator(CELL, 2).snapshot() | {"cache": None}
    assert snapshot["cells"][0]["soc"] is None
    voltages_v = CellString(CELL, [0.4, 0.4]).voltages_v
    assert rebuilt(snapshot).step(0, 0, voltages_v).soc == pytest.approx(Estimator(CELL, 2).step(0, 0, voltages_v).soc)
