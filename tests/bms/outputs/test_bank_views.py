import json
from types import SimpleNamespace

import jinja2
import pytest
from browser import DESKTOP, PHONE, chromium, opened
from live import served
from prometheus_client.parser import text_string_to_metric_families
from running import bms
from wires import FakeClock

from bms.outputs.network.home_assistant import discovery, topics_of
from bms.outputs.network.metrics import exposition
from bms.outputs.network.status import Board
from bms.outputs.view import View
from bms.pack.file import load_pack
from bms.pack.network_settings import MqttSettings
from bms.safety.faults import LOW_SHARE, SENSOR_DISAGREES, SHUNT_DISAGREES, FaultEvent

BANK = """version = 1
cell = "generic-lfp"
capacity_ah = 100
series = 4
period_s = 2.0
[virtual]
step_s = 2.0
soc = 0.6
cable_ohm = 0.001
load = { profile = "cycle", c_rate = 0.2 }
[[string]]
name = "left"
capacity_ah = 200
source = [{ type = "virtual" }]
[[string]]
name = "mute"
source = [{ type = "virtual" }]
virtual.fault = [{ kind = "unplugged", at_s = 60 }]
[[string]]
name = "off"
source = [{ type = "virtual" }]
virtual.fault = [{ kind = "switch_open", at_s = 40 }]
"""
SETTINGS = MqttSettings(url="mqtt://127.0.0.1", discover_cells=True)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, results = tmp_path_factory.mktemp("bank"), []
    (path := folder / "bank.toml").write_text(BANK)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(View, "consume", lambda _, result: results.append(result))
        assert bms("run", path, "--duration", 140, "--record", folder / "recording", clock=FakeClock()) == 0
    board = Board(load_pack(path), [])
    board._stale_s = 1e9
    board.consume(results[-1])
    return SimpleNamespace(folder=folder, results=results, board=board, status=board.describe(results[-1]))


def test_the_document_has_the_bank_at_its_top_and_each_string_below(run):
    early = run.board.describe(run.results[10])
    assert early["current_a"] == pytest.approx(sum(string["current_a"] for string in early["strings"]), abs=0.01)
    assert early["cell_min_v"] == min(min(string["cells"]["voltage_v"]) for string in early["strings"])
    assert (early["cells"], early["weakest_cell"], early["rated_capacity_ah"]) == (None, None, 400)
    standings = [(string["name"], string["standing"]) for string in run.status["strings"]]
    assert standings == [("left", "connected"), ("mute", "silent"), ("off", "open")]
    assert {fault["string"] for fault in run.status["faults"]} == {"mute"}
    assert run.status["faults"][0]["effect"] == "For that string, both limits are zero."
    json.dumps(run.status, allow_nan=False)


def test_what_the_bank_finds_is_shown_for_each_string(run):
    named = [(LOW_SHARE, "left"), (LOW_SHARE, "off"), (SENSOR_DISAGREES, "off"), (SHUNT_DISAGREES, "")]
    found = tuple(FaultEvent(0.0, fault, 0, 0.2, True, string) for fault, string in named)
    status = run.board.describe(run.results[10]._replace(active_faults=found))
    assert {(each["fault"], each.get("string", "")) for each in status["faults"]} == {(f.name, s) for f, s in named}
    assert [len(string["faults"]) for string in status["strings"]] == [1, 0, 2]
    assert b'bms_string_fault_active{pack="bank",string="off",fault="low_share",severity="warning"} 1' in exposition(
        status
    )


def test_the_metrics_of_the_strings_have_names_of_their_own(run):
    samples = [s for family in text_string_to_metric_families(exposition(run.status).decode()) for s in family.samples]
    assert len({(each.name, *each.labels.items()) for each in samples}) == len(samples)
    assert [each.value for each in samples if each.name == "bms_soc_ratio"] == [run.status["soc"]]
    socs = {each.labels["string"]: each.value for each in samples if each.name == "bms_string_soc_ratio"}
    assert socs == {string["name"]: string["soc"] for string in run.status["strings"]}


def test_home_assistant_finds_each_string_by_its_name(run):
    found = list(discovery(SETTINGS, topics_of(SETTINGS, "bank"), run.status))
    assert len(dict(found)) == len({each["unique_id"] for _, each in found}) == len(found)
    engine, reordered = jinja2.Environment(undefined=jinja2.StrictUndefined), run.status["strings"][::-1]
    shown = {
        (each["device"]["name"], each["name"]): engine.from_string(each["value_template"]).render(
            value_json=run.status | {"strings": reordered}
        )
        for _, each in found
    }
    assert (shown["bank mute", "Standing"], shown["bank off", "Board's discharge switch"]) == ("board silent", "OFF")
    assert float(shown["bank left", "Cell 2"]) == run.status["strings"][0]["cells"]["voltage_v"][1]
    assert float(shown["bank", "Current"]) == run.status["current_a"]


def test_the_terminal_has_a_line_for_each_string(run):
    view = View("bank", [], None, screen=False)
    lines = [line.within(80) for line in view._lines(run.results[-1], "running", 80, 24) if line.label == "String"]
    assert [line.split()[1] for line in lines] == ["left", "mute", "off"]
    assert ["SOC" in lines[0], "board silent" in lines[1], "disconnected" in lines[2]] == [True] * 3
    assert "FAULT current stale in mute" in view._line(run.results[-1], "running")


def test_the_report_of_a_recording_compares_the_strings(run, capsys):
    out = run.folder / "report.html"
    assert bms("report", run.folder / "recording", "--out", out) == 0
    assert capsys.readouterr().out.startswith("mute: ")
    assert all(f"<h2>{title}</h2>" in out.read_text() for title in ("The whole bank", "String left", "String off"))
    assert bms("report", run.folder / "recording", "--cell", "lg-m50", "--out", out) == 2
    assert "--cell: a bank's recording holds its own" in capsys.readouterr().err


@pytest.mark.programs
def test_the_page_shows_the_cells_of_the_string_that_is_chosen(run):
    with chromium() as browser, served(run.board, run.results) as web:
        for size in (PHONE, DESKTOP):
            with opened(browser, web.url, size) as page:
                page.click(".string[value=off]")
                assert page.inner_text("#cell-title") == "Cells of string off"
                assert "Open: no current can pass" in page.inner_text("#board")
                assert "Board silent" in page.inner_text(".string[value=mute]")
