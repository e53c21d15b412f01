"""Faults and limits through the commands."""

import csv
import itertools
import json
import signal
import time

import pytest
from patience import PATIENCE_S
from running import VIRTUAL_PACK, bms
from wires import FakeClock, ScriptedClock, wait_for

from bms import Runtime
from bms.cli import main
from bms.loop.cycle import Result
from bms.pack.file import load_pack
from bms.safety.faults import FAULTS, FaultEvent
from bms.storage import events
from bms.storage.state import StateStore
from hal.errors import InputError

OVERLOAD = '[limits]\ndischarge_a = 2.0\n[virtual]\nload.profile = "rest"\n'
SURGE = 'fault = [{ kind = "rogue_current", size = 5, at_s = 1, until_s = 6 }]\n'


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture
def pack(tmp_path):
    (tmp_path / "pack.toml").write_text(VIRTUAL_PACK + OVERLOAD + SURGE)
    return tmp_path / "pack.toml"


def test_a_latched_fault_survives_a_restart_until_it_is_cleared(pack, tmp_path, capsys):
    state, out = tmp_path / "state", tmp_path / "out.csv"
    assert bms("run", pack, "--state", state, "--duration", 10, "--quiet", clock=FakeClock()) == 0
    assert json.loads((state / "events.jsonl").read_text())["fault"] == "discharge_over_current"
    assert bms("faults", "--state", state) == 0
    assert "discharge over current: discharging at 5.0 A" in capsys.readouterr().out
    for clears in (False, True):
        assert bms("faults", "--state", state, *["--clear"] * clears) == 0
        assert bms("run", pack, "--state", state, "--duration", 0.5, "--quiet", "--out", out, clock=FakeClock()) == 0
        assert {row["faults"] for row in rows_of(out)} == {"" if clears else "discharge_over_current"}
        assert bool(StateStore(state).latched()) != clears


def test_a_clear_reaches_a_running_loop_and_its_recording(pack, tmp_path, caplog):
    store, live, replayed = StateStore(tmp_path / "state"), tmp_path / "live.csv", tmp_path / "replayed.csv"
    pack.write_text(pack.read_text().replace("until_s = 6", "until_s = 4"))
    asked = []

    def clear_after_the_surge(time_s):
        if time_s > 6 and not asked:
            wait_for(lambda: store.path.exists() and store.latched())
            asked.append(bms("faults", "--state", store.path.parent, "--clear"))
            wait_for(lambda: not store.clear_request.pending)
        elif asked and store.latched():
            time.sleep(0.1)  # The clearing is saved on a thread, while the loop goes on at its real pace.
        elif asked:
            signal.raise_signal(signal.SIGTERM)

    flags = "--state", store.path.parent, "--quiet", "--out", live, "--record", tmp_path / "a.rec"
    assert bms("run", pack, *flags, "--duration", PATIENCE_S, clock=ScriptedClock(clear_after_the_surge)) == 0
    assert asked == [0] and not store.latched()
    assert "discharge over current: cleared" in caplog.text
    assert bms("replay", tmp_path / "a.rec", "--out", replayed, "--events", tmp_path / "events.jsonl") == 0
    assert replayed.read_text() == live.read_text()
    assert (tmp_path / "events.jsonl").read_text() == store.events_path.read_text()


def test_a_table_gives_events_on_its_own_clock_and_reasons_in_words(tmp_path, capsys):
    rows = [f"{5000 + 10 * n},0,12.1,3.7,{0 if 20 <= n < 23 else 3.7},3.7" for n in range(30)]
    (tmp_path / "log.csv").write_text("\n".join(["time_s,current_a,voltage_v,v1,v2,v3", *rows]))
    assert bms("replay", tmp_path / "log.csv", "--cell", "lg-m50", "--json") == 0
    report = json.loads(capsys.readouterr().out)
    raised = [(event["time_s"], event["fault"], event["cell"]) for event in report["events"] if event["raised"]]
    assert raised == [(5060, "cell_sum_mismatch", 0), (5210, "voltage_implausible", 2)]
    assert (report["faults"], report["discharge_30s_reason"]) == (["cell_sum_mismatch"], "current")


def test_the_event_log_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(events, "LARGEST_LOG_BYTES", 1000)
    log = events.EventLog(tmp_path / "events.jsonl", announce=False)
    for time_s in range(50):
        log.consume(Result(None, None, events=(FaultEvent(time_s, FAULTS[0], 1, 4.3, True),)))
    log.close()
    assert [path.stat().st_size <= 1000 for path in tmp_path.iterdir()] == [True, True]
    assert json.loads((tmp_path / "events.jsonl").read_text().splitlines()[-1])["time_s"] == 49


def test_a_profile_is_read_for_the_parallel_group(tmp_path):
    (tmp_path / "fast.csv").write_text("time_s,current_a,soc\n0,-8,0.1\n60,-3,0.8\n")
    (tmp_path / "pack.toml").write_text(f'parallel = 2\n{VIRTUAL_PACK}[limits]\nprofile = "fast.csv"\n')
    limits = load_pack(tmp_path / "pack.toml").estimator_spec().limits
    assert (limits.profile_soc, limits.profile_a) == ((0.1, 0.8), (16, 6))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("[limits]\ncharge_v = 4.3", "limits.charge_v: is outside"),
        ('[limits]\nprofile = "none.csv"', "limits.profile: .*cannot be read"),
        ('[limits]\nprofile = "pack.toml"', "limits.profile: .*line 2 needs"),
        ("[protection]\nvoltage_timeout_s = 60", "protection: .*top of the file"),
        ("[protection]\nover_voltage_v = [4.3, 4.2]", "protection: .*warning level first"),
    ],
)
def test_wrong_limits_are_explained(tmp_path, table, message):
    (tmp_path / "pack.toml").write_text(VIRTUAL_PACK + table)
    with pytest.raises(InputError, match=f"pack.toml: {message}"):
        load_pack(tmp_path / "pack.toml").estimator_spec()


def test_a_finding_is_saved_at_once_and_can_be_cleared(tmp_path, capsys):
    (tmp_path / "pack.toml").write_text('version = 1\ncell = "generic-lfp"\ncapacity_ah = 100\nseries = 4\n')
    state, times_s = tmp_path / "state", itertools.count()
    with Runtime(tmp_path / "pack.toml", state) as runtime:
        for amps in [0, 0, 0, 20, 20, 20] * 5:
            faults = runtime.tick(next(times_s), -amps, cells_v=[3.29 - 0.0007 * amps] * 4).estimate.faults
        assert faults == ("current_reversed",)
        assert main(["faults", "--state", str(state), "--clear"]) == 0
        assert "Cleared" in capsys.readouterr().out
        assert runtime.tick(next(times_s), 0, cells_v=[3.29] * 4).estimate.faults == ()
