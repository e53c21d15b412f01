import json
import math
import re
from types import SimpleNamespace

import jinja2
import numpy as np
import pytest
from live import ODD_NAME, results_of, ticked
from looping import Rig
from prometheus_client.parser import text_string_to_metric_families

from bms.loop.cycle import Result
from bms.loop.ticks import Assembler
from bms.outputs.network.history import EVENTS, POINTS, SPANS_S, History
from bms.outputs.network.home_assistant import discovery, topics_of
from bms.outputs.network.metrics import exposition
from bms.outputs.network.status import Board, describe_faults, outliers
from bms.pack.network_settings import MqttSettings
from bms.safety.charge_stages import Charge
from bms.safety.faults import FAULTS, FaultEvent

FAULT = {fault.name: fault for fault in FAULTS}
SETTINGS = MqttSettings(url="mqtt://127.0.0.1", discover_cells=True)


@pytest.fixture(scope="module")
def run():
    return ticked(name=ODD_NAME)


@pytest.fixture(scope="module")
def known(run):
    return run[0].describe(run[1][-1])


@pytest.fixture(scope="module")
def unheard(run):
    return run[0].describe(Result(Assembler(4, 5, 60).tick(0.0), Rig().estimator.estimate))


def samples(status):
    return [each for family in text_string_to_metric_families(exposition(status).decode()) for each in family.samples]


def entities(status):
    """What Home Assistant's template engine makes of the status."""
    found = discovery(SETTINGS, topics_of(SETTINGS, status["name"]), status)
    engine = jinja2.Environment(undefined=jinja2.StrictUndefined)
    return {each["name"]: engine.from_string(each["value_template"]).render(value_json=status) for _, each in found}


def test_the_document_the_metrics_and_the_entities_carry_the_estimate(run, known):
    tick, estimate = run[1][-1][:2]
    assert known["cells"]["voltage_v"] == pytest.approx(tick.cells_v.values)
    assert known["power_w"] == pytest.approx(tick.pack_voltage_v * tick.current_a, abs=0.01)
    assert known["limits"]["charge"]["current_a"] == pytest.approx(estimate.charge_limit_a, abs=0.01)
    metrics = {(each.name, each.labels.get("cell")): each.value for each in samples(known)}
    assert metrics["bms_soc_ratio", None] == pytest.approx(estimate.soc, abs=1e-4)
    assert metrics["bms_cell_soc_ratio", "3"] == pytest.approx(estimate.cells.soc[2], abs=1e-4)
    shown = entities(known)
    assert float(shown["Charge"]) == pytest.approx(100 * estimate.soc_shown, abs=0.01)
    assert float(shown["Cell 4"]) == pytest.approx(tick.cells_v.values[3])
    assert (shown["Faults"], shown["Problem"]) == ("No faults", "OFF")


def test_the_charge_stage_is_shown_with_its_voltage_and_reason(run, unheard):
    status = run[0].describe(run[1][-1]._replace(charge=Charge("float", 54.0, "The pack is full")))
    shown, found = entities(status), samples(status)
    assert [shown[f"Charge {end}"] for end in ("stage", "voltage", "voltage reason")] == [
        "float",
        "54.0",
        "The pack is full",
    ]
    assert [each.labels["stage"] for each in found if each.name == "bms_charge_stage" and each.value] == ["float"]
    assert [each.value for each in found if each.name == "bms_charge_voltage_volts"] == [54]
    assert entities(unheard)["Charge stage"] == "None"


def test_the_energy_counters_suit_the_energy_dashboard_and_prometheus(known):
    status = known | {"energy_in_wh": 2.5, "energy_out_wh": 1.0}
    found = [each for _, each in discovery(SETTINGS, topics_of(SETTINGS, "shed"), status)]
    kinds = [
        (each["state_class"], each["unit_of_measurement"]) for each in found if each.get("device_class") == "energy"
    ]
    assert kinds == [("total_increasing", "Wh")] * 2
    assert [entities(status)[f"Energy {way}"] for way in ("charged", "discharged")] == ["2.5", "1.0"]
    assert [each.value for each in samples(status) if each.name.endswith("joules_total")] == [9000, 3600]


def test_what_is_not_known_is_never_a_number(unheard):
    json.dumps(unheard, allow_nan=False)
    assert [unheard[key] for key in ("soc", "soh", "current_a", "power_w", "temperature_max_c")] == [None] * 5
    assert unheard["cells"]["soc"] == unheard["cells"]["voltage_v"] == [None] * 4
    assert unheard["limits"]["discharge"]["current_a"] == 0
    assert not {each.name for each in samples(unheard)} & {"bms_soc_ratio", "bms_power_watts", "bms_cell_soc_ratio"}
    assert [entities(unheard)[name] for name in ("Charge", "Power", "Cell 1")] == ["None"] * 3


def test_a_pack_with_only_its_own_voltage_has_no_cells(run):
    status = run[0].describe(run[1][-1]._replace(tick=Assembler(0, 5, 60).tick(0.0)))
    assert (status["cells"], status["outliers"]) == (None, [])
    assert not any("cell" in each.labels for each in samples(status))
    assert "Cell 1" not in entities(status)


def test_names_stay_text_in_the_metrics(known):
    found = samples(known | {"links": [known["links"][0] | {"name": ODD_NAME}] * 2})
    assert {each.labels["pack"] for each in found} == {ODD_NAME}
    assert {each.labels["link"] for each in found if "link" in each.labels} == {ODD_NAME}
    assert len({(each.name, *each.labels.items()) for each in found}) == len(found)


def test_any_name_gives_safe_topics_of_its_own(known):
    names = [ODD_NAME, "Pack #1", "Pack +1", "电池", "电瓶", "$SYS", "x" * 5000, "shed"]
    ids = [topics_of(SETTINGS, name).pack_id for name in names]
    assert len(set(ids)) == len(names)
    assert all(re.fullmatch(r"[\w-]{1,64}", each, re.ASCII) for each in ids)
    assert (ids[1], ids[-1]) == ("pack_1_989ea612", "shed")  # Users' dashboards hang on these.
    found = dict(discovery(SETTINGS, topics_of(SETTINGS, ODD_NAME), known))
    assert all(re.fullmatch(r"homeassistant/\w+/[\w-]+/[\w-]+/config", topic, re.ASCII) for topic in found)
    assert len({each["unique_id"] for each in found.values()}) == len(found) == len(entities(known))
    assert {each["device"]["name"] for each in found.values()} == {ODD_NAME}


def test_faults_are_grouped_and_a_fire_comes_first(known):
    events = [FaultEvent(0.0, fault, cell, 1.0, True) for fault in FAULTS for cell in (2, 3)]
    faults = describe_faults(events)
    assert [fault["cells"] for fault in faults] == [[2, 3]] * len(FAULTS)
    assert faults[0]["fault"] == "thermal_runaway"
    assert {fault["advice"] for fault in faults} == {FAULT["thermal_runaway"].advice}
    shown = entities(known | {"faults": faults})
    assert (len(shown["Faults"]), shown["Problem"]) == (255, "ON")


def test_an_outlier_is_far_from_the_others_and_by_an_amount_that_matters():
    voltages_v = np.array([3.30, 3.301, 3.299, 3.31, 3.20, math.nan, 3.30, 3.30])
    assert outliers("voltage_v", voltages_v) == [{"cell": 5, "quantity": "voltage_v", "from_median": -0.1}]
    assert outliers("voltage_v", np.linspace(3.0, 3.4, 16)) == outliers("voltage_v", np.array([3.0, 4.0])) == []


def test_history_is_bounded_and_keeps_peaks_and_gaps():
    history, result = History(1.0), results_of(Rig(), 2)[-1]
    event = FaultEvent(0.0, FAULT["imbalance"], 0, 1.0, True)
    for time_s in range(1000):
        current_a = math.nan if 800 <= time_s < 810 else 100.0 if time_s == 500 else 1.0
        tick = result.tick._replace(time_s=time_s, current_a=current_a)
        history.consume(result._replace(tick=tick, events=(event._replace(time_s=time_s),)))
        history.catch_up()
    recent, day = history.describe(SPANS_S[0]), history.describe(SPANS_S[-1])
    assert recent["time_s"] == list(range(1000 - 2 * POINTS, 1000, 2))
    assert np.isnan(recent["power_w"]["mean"]).sum() == 5
    assert np.array(day["power_w"]["high"]) / result.tick.pack_voltage_v == pytest.approx([1, 100, 1, 1])
    assert day["power_w"]["mean"][1] == pytest.approx(result.tick.pack_voltage_v * (287 + 100) / 288, abs=1e-3)
    assert [each["time_s"] for each in day["events"]] == list(range(999, 999 - EVENTS, -1))


@pytest.mark.parametrize(("now_s", "resumes_s"), [(100.5, 100.5), (100.98, 101.04), (102.0, 102.0)])
def test_other_threads_give_way_to_a_tick_but_not_for_ever(run, monkeypatch, now_s, resumes_s):
    clock = SimpleNamespace(now_s=100.0, monotonic=lambda: clock.now_s)
    clock.sleep = lambda duration_s: setattr(clock, "now_s", clock.now_s + duration_s)
    monkeypatch.setattr("bms.outputs.network.status.time", clock)
    board = Board(Rig(period_s=1.0).pack, [])
    board.consume(run[1][0])
    clock.now_s = now_s
    board.give_way()
    assert clock.now_s == pytest.approx(resumes_s, abs=0.005)
