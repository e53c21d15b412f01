"""The commands of the guides to hardware in the loop, a bench and logs. The home battery's has a module of its own."""

import contextlib
import re
import shlex
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from manual import ROOT, blocks
from patience import PATIENCE_S
from running import bms, read_csv
from wires import ScriptedClock, wait_for

from hal.can.link import CanLink

GUIDES = ROOT / "docs" / "guides"


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def on_virtual_bus(text):
    return re.sub(r"socketcan:v?can0", f"virtual:{Path.cwd().name}", text)


def commands(guide):
    lines = re.findall(r"^bms ([^>&\n]*)", "".join(blocks(GUIDES / guide, "")), re.MULTILINE)
    return [shlex.split(on_virtual_bus(line)) for line in lines]


@contextlib.contextmanager
def beside_plant(monkeypatch, plant):
    """Runs the plant on a thread. Gives a clock for the command that reads it, on which the two take turns."""
    links, turn, done = [], threading.Semaphore(0), threading.Event()
    monkeypatch.setattr("bms.runtime.devices.CanLink", lambda *args: links.append(CanLink(*args)) or links[-1])
    monkeypatch.setattr("hal.can.link.POLL_S", 0.002)
    monkeypatch.setattr("signal.signal", lambda *_: None)  # Only the main thread may.

    def await_turn(time_s):
        if round(10 * time_s) % 5 == 0 and not done.is_set():
            assert turn.acquire(timeout=PATIENCE_S)

    def give_turn(time_s):
        if round(10 * time_s) % 5 == 0 and not playing.done():
            heard = links[-1].status.received
            turn.release()
            wait_for(lambda: links[-1].status.received > heard or playing.done())

    with ThreadPoolExecutor(1) as pool:
        playing = pool.submit(bms, *plant, clock=ScriptedClock(await_turn))
        try:
            yield ScriptedClock(give_turn)
        finally:
            done.set()
            turn.release()
        assert playing.result() == 0


def test_the_loop_closes_and_a_broken_wire_stops_the_charge(monkeypatch):
    [pack] = blocks(GUIDES / "hardware-in-the-loop.md", "toml")
    Path("hil.toml").write_text(on_virtual_bus(pack))
    plant, run, *others = commands("hardware-in-the-loop.md")
    with beside_plant(monkeypatch, plant) as clock:
        assert bms(*run, clock=clock) == 0
    truth = read_csv("truth.csv")
    spans = np.split(truth["current_a"], np.searchsorted(truth["time_s"], [1, 10, 16, 19]))
    at_first, before, _, broken, mended = (span.min() for span in spans)
    assert (at_first, before, broken, mended) == pytest.approx((0, -5, 0, -5), abs=0.3)
    assert [bms(*words) for words in others] == [0, 0, 0]
    assert "open_wire" in Path("estimates.csv").read_text()
    assert Path("again.csv").read_text() == Path("estimates.csv").read_text()


def test_the_bench_leads_to_a_report(monkeypatch):
    listing, init, plant, check, run, report, replay = commands("bench.md")
    assert bms(*listing) == bms(*init) == 0
    for words in (check, run):
        with beside_plant(monkeypatch, [*plant, "--duration", 4]) as clock:
            assert bms(*words, "--duration", 3, clock=clock) == 0
    assert bms(*report) == bms(*replay) == 0
    assert Path("again.csv").read_text() == Path("test.csv").read_text()


def test_the_logs_lead_to_a_fitted_cell_and_a_report(monkeypatch):
    """The fit's search takes seconds and has tests of its own, so here the starting cell is passed on unchanged."""
    monkeypatch.setattr("bms.commands.fit._fit", lambda args, template: (template, [], None))
    for line in "".join(blocks(GUIDES / "analysing-logs.md", "")).splitlines():
        if line.startswith("bms "):
            assert bms(*shlex.split(line)[1:]) == 0
        else:
            subprocess.run(line, shell=True, check=True)
    last = read_csv("estimates.csv")[-1]
    assert last["soc_lo"] < read_csv("second.csv")[-1]["soc"] < last["soc_hi"]
    assert Path("report.html").exists()
