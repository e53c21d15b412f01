"""`bms.Runtime`, as a program with its own readings uses it."""

import json
import math
import struct
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from running import bms as command
from running import read_csv
from wires import FakeClock

import bms
from bms.runtime import core as runtime_module
from bms.storage.requests import SET_SOC, Inbox, Request
from bms.storage.state import StateStore

HEAD = 'version = 1\ncell = "lg-m50"\nseries = 4\n'
RESTING = {"current_a": 0.0, "cells_v": [3.8] * 4, "temperatures_c": [21, 22]}


@pytest.fixture
def pack(tmp_path):
    (tmp_path / "pack.toml").write_text(HEAD + '[limits]\ndischarge_a = 2.0\n[output]\ninverter = "pylontech"\n')
    return tmp_path / "pack.toml"


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


def hold(runtime, times_s, **readings):
    return [runtime.tick(time_s, **RESTING | readings) for time_s in times_s]


def names(results):
    return [(event["fault"], event["raised"]) for result in results for event in result.events]


def test_it_gives_what_bms_run_gives(tmp_path):
    rows = [(n, 1.0, 3.9 - 0.002 * n, 24.0) for n in range(20)]
    lines = [",".join(map(str, row)) for row in rows]
    (tmp_path / "log.csv").write_text("\n".join(["time_s,current_a,voltage_v,temperature_c", *lines]))
    source = '[[source]]\ntype = "table"\nlog = "log.csv"\nuse = ["current", "pack_voltage", "temperatures"]\n'
    (tmp_path / "pack.toml").write_text(f'version = 1\ncell = "lg-m50"\nseries = 1\nperiod_s = 1\n{source}')
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bms.commands.run.MonotonicClock", lambda _speed: FakeClock())
        assert command("run", tmp_path / "pack.toml", "--quiet", "--out", tmp_path / "out.csv") == 0
    live = read_csv(tmp_path / "out.csv")
    with bms.Runtime(tmp_path / "pack.toml") as runtime:
        results = [runtime.tick(time_s, amps, volts, temperatures_c=celsius) for time_s, amps, volts, celsius in rows]
    for name in ("soc", "soc_lo", "discharge_limit_a"):
        assert [getattr(result.estimate, name) for result in results] == pytest.approx(live[name], rel=1e-5)


def test_the_inverter_is_told_the_estimate_and_a_pack_without_one_has_no_frames(pack):
    with bms.Runtime(pack) as runtime, bms.Runtime("virtual-16s") as without:
        result = hold(runtime, range(30))[-1]
        assert without.tick(0).inverter_frames == []
    frames = {frame[0]: frame[1] for frame in result.inverter_frames}
    assert struct.unpack_from("<H", frames[0x355]) == (round(100 * result.estimate.soc_shown),)
    assert struct.unpack("<HhhH", frames[0x351])[2] == int(10 * result.estimate.discharge_limit_a) > 0


def test_ints_lists_and_arrays_are_alike(pack):
    def last(time_s, current_a, cells_v, temperatures_c):
        with bms.Runtime(pack) as runtime:
            return runtime.tick(time_s, current_a, 16, cells_v, temperatures_c).estimate.doubles

    expected = last(1.0, 1.0, np.full(4, 4.0), np.array([21.0]))
    assert last(1, 1, [4] * 4, 21) == expected
    assert last(np.int64(1), np.float32(1), np.full((4, 2), 4, np.int16)[:, 0], (21,)) == expected


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"time_s": 4}, "time_s: is 4.0 after 5.0"),
        ({"time_s": math.nan}, "time_s: is nan"),
        ({"time_s": math.inf}, "time_s: is infinite"),
        ({"current_a": "12"}, "current_a: is '12'; give a number"),
        ({"current_a": [1, 2]}, "current_a: has 2 values; give 1"),
        ({"pack_voltage_v": -math.inf}, "pack_voltage_v: is infinite"),
        ({"cells_v": [3.8] * 5}, "cells_v: has 5 values; give 4"),
        ({"cells_v": np.ones((2, 2))}, r"cells_v: has the shape \(2, 2\)"),
        ({"cells_v": [3.8, [3.8], 3.8, 3.8]}, "cells_v: .*give numbers"),
        ({"temperatures_c": [20] * 513}, "temperatures_c: has 513 values; give at most 512"),
        ({"board_soc": 80}, "board_soc: 80 is out of range"),
    ],
)
def test_a_bad_tick_is_explained_and_changes_nothing(pack, wrong, message):
    with bms.Runtime(pack) as runtime, bms.Runtime(pack) as spared:
        hold(runtime, [5]), hold(spared, [5])
        with pytest.raises(bms.InputError, match=message):
            runtime.tick(**{"time_s": 9, "current_a": 1.5, "cells_v": [3.7] * 4} | wrong)
        assert runtime.tick(6).estimate.doubles == spared.tick(6).estimate.doubles


def test_cells_are_refused_where_the_pack_file_has_none():
    with bms.Runtime("vedirect") as runtime, pytest.raises(bms.InputError, match=r"no source in .* gives `cells`"):
        runtime.tick(0, cells_v=[3.3] * 4)


@pytest.mark.parametrize("step_s", [10, 600, 7200, 18_000])
def test_a_reading_counts_for_a_step_of_any_length(pack, step_s):
    with bms.Runtime(pack) as runtime:
        first = hold(runtime, [0], cells_v=[4.0] * 4)[0].estimate
        cell, results = runtime.estimator.cell, []
        for time_s in range(step_s, 36_001, step_s)[:5]:
            soc = first.soc - 0.2 * time_s / 3600 / first.capacity_ah
            results += hold(runtime, [time_s], current_a=0.2, cells_v=np.full(4, cell.ocv_v(soc) - 0.008))
    assert results[-1].estimate.cycles == pytest.approx((first.soc - soc) / 2, rel=0.15, abs=0.002)
    assert results[-1].estimate.soc == pytest.approx(soc, abs=0.02)
    assert [name for name, _ in names(results) if name != "soc_corrected"] == []
    assert results[-1].estimate.discharge_limit_a > 0


def test_a_reading_that_is_left_out_stands_until_it_times_out(pack):
    with bms.Runtime(pack) as runtime:
        hold(runtime, range(10))
        assert runtime.tick(12).estimate.faults == ()
        assert runtime.tick(20, math.nan, cells_v=[3.8, None, 3.8, 3.8]).estimate.faults == ("current_stale",)
        results = hold(runtime, range(30, 120, 10), cells_v=[3.8, math.nan, 3.8, 3.8])
        stale = [event for result in results for event in result.events]
        assert [event["cell"] for event in stale if event["fault"] == "voltage_stale"] == [2]


def test_a_latch_is_saved_at_once_logged_and_cleared_on_request_with_no_thread(pack, state):
    threads = set(threading.enumerate())
    with bms.Runtime(pack, state=state) as runtime:
        results = hold(runtime, range(5)) + hold(runtime, range(5, 12), current_a=5.0, cells_v=[3.65] * 4)
        assert [event.fault.name for event in StateStore(state).latched()] == ["discharge_over_current"]
        logged = [json.loads(line) for line in (state / "events.jsonl").read_text().splitlines()]
        assert logged == [event for result in results for event in result.events]
        assert set(threading.enumerate()) <= threads
    with bms.Runtime(pack, state=state) as runtime:
        assert "discharge_over_current" in hold(runtime, [0])[0].estimate.faults
        assert command("faults", "--state", state, "--clear") == 0
        assert ("discharge_over_current", False) in names(hold(runtime, [1]))


def test_periodic_saves_keep_to_real_time_too(pack, state, monkeypatch):
    saves, real_s = [], [0.0]
    monkeypatch.setattr(runtime_module, "time", SimpleNamespace(monotonic=lambda: real_s[0]))
    monkeypatch.setattr(StateStore, "save", lambda _store, snapshot: saves.append(snapshot) or 1)
    with bms.Runtime(pack, state) as runtime:
        hold(runtime, range(0, 600, 20))
        assert len(saves) == 1
        real_s[0] = 60.0
        hold(runtime, range(600, 1200, 20))
        assert len(saves) == 2
    assert len(saves) == 3


def test_it_holds_its_folder_until_it_is_closed(pack, state):
    runtime = bms.Runtime(pack, state)
    with pytest.raises(bms.InputError, match="another bms is using"):
        bms.Runtime(pack, state)
    runtime.close(), runtime.close()
    bms.Runtime(pack, state).close()
    with pytest.raises(bms.InputError, match="closed"):
        runtime.tick(0)


@pytest.fixture
def plateau(tmp_path):
    (tmp_path / "lfp.toml").write_text('version = 1\ncell = "generic-lfp"\ncapacity_ah = 100\nseries = 4\n')
    return tmp_path / "lfp.toml"


def test_the_owner_sets_the_soc_of_a_run(plateau, state):
    with bms.Runtime(plateau, state) as runtime:
        assert abs(hold(runtime, range(3), cells_v=[3.29] * 4)[-1].estimate.soc - 0.62) > 0.05
        assert command("soc", "--state", state, "--set", 0.62) == 0
        estimate = hold(runtime, range(3, 6), cells_v=[3.29] * 4)[-1].estimate
    assert (estimate.soc, estimate.soc_shown) == pytest.approx((0.62, 0.62), abs=0.01)
    assert not list(state.glob("set-soc*"))


def test_a_set_soc_outlasts_a_run_that_never_reads_the_cells(plateau, state):
    state.mkdir()
    assert command("soc", "--state", state, "--set", 0.2) == command("soc", "--state", state, "--set", 0.62) == 0
    with bms.Runtime(plateau, state) as runtime:
        runtime.tick(0), runtime.tick(1)
    with bms.Runtime(plateau, state) as runtime:
        assert hold(runtime, range(3), cells_v=[3.29] * 4)[-1].estimate.soc == pytest.approx(0.62, abs=0.01)


def test_bad_requests_are_explained(tmp_path, capsys, caplog):
    assert command("soc", "--state", tmp_path / "typo", "--set", 0.5) == 2
    with pytest.raises(SystemExit):
        command("soc", "--state", tmp_path, "--set", 80)
    assert all(map(capsys.readouterr().err.count, ["no such folder", "not a fraction from 0 to 1"]))
    for text in ("80", "nan", "full", ""):
        Request(tmp_path, SET_SOC).make(text)
        assert Inbox(tmp_path).take(ready=True) == {}
    assert caplog.text.count("set-soc: not understood") == 4
    assert list(tmp_path.iterdir()) == []


def test_a_live_run_finds_requests_at_its_start_and_an_empty_file_clears(tmp_path):
    (tmp_path / "clear-faults").touch()
    Request(tmp_path, SET_SOC).make(0.0)
    inbox = Inbox(tmp_path, threaded=True)
    taken = [inbox.take(ready=ready) for ready in (False, True, True)]
    inbox.close()
    assert taken == [{"clears_faults": True}, {"sets_soc": 0.0}, {}]
