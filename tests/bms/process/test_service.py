"""What an unattended run needs of its host: systemd, the scheduler, the clock and the event log."""

import errno
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import can
import pytest
from looping import Rig
from running import VIRTUAL_PACK, bms
from wires import wait_for

from bms.outputs.results import row
from bms.process import clock_watch, realtime
from bms.process.systemd import Notifier
from bms.process.worker import Worker
from bms.safety.faults import FAULTS, FaultEvent
from bms.storage.events import EventLog

UNIT = Path(__file__).parents[3] / "deploy" / "bms.service"


@pytest.fixture
def manager(tmp_path, monkeypatch):
    """Gives the lines that have come to a socket of our own since the last call."""
    monkeypatch.chdir(tmp_path)  # A socket's path must be short.
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    monkeypatch.setenv("WATCHDOG_USEC", "30000000")
    monkeypatch.delenv("WATCHDOG_PID", raising=False)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as listener:
        listener.bind("notify")

        def heard():
            try:
                return listener.recv(4096).decode().split("\n") + heard()
            except BlockingIOError:
                return []

        yield heard


def each_tick(do):
    return SimpleNamespace(consume=do, close=lambda: None)


def test_only_ticks_feed_the_watchdog(manager):
    notifier, said = Notifier(os.environ), []
    assert manager() == ["STATUS=before the first tick"]
    Rig().run(3, notifier, each_tick(lambda result: said.append(manager())))
    assert said == [["READY=1", "WATCHDOG=1", "STATUS=running"], *[["WATCHDOG=1"]] * 3]
    assert manager() == ["STOPPING=1"]


def test_a_manager_that_is_deaf_or_absent_does_not_stop_the_loop(manager, caplog):
    assert Rig().run(600, Notifier(os.environ)).source.status.received == 601
    assert Rig().run(3, Notifier({"NOTIFY_SOCKET": "absent"})).source.status.received == 4
    assert "cannot be notified" in caplog.text


def test_the_units_own_command_reports_ready_and_saves(manager, tmp_path):
    command = re.search(r"^ExecStart=\S+ (.*) \$BMS_FLAGS", UNIT.read_text(), re.MULTILINE)[1]
    words = command.replace("/etc/bms/pack.toml", "virtual-16s").replace("/var/lib/bms", "kept").split()
    assert bms(*words, "--duration", 0.1) == 0
    assert [line for line in manager() if "STATUS" not in line] == ["READY=1", "WATCHDOG=1", "STOPPING=1"]
    assert (tmp_path / "kept" / "state").exists()


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_unit(tmp_path):
    (tmp_path / UNIT.name).write_text(UNIT.read_text().replace("/opt/bms/bin/bms", sys.executable))
    check = subprocess.run(["systemd-analyze", "verify", tmp_path / UNIT.name], capture_output=True, text=True)
    assert check.returncode == 0
    assert UNIT.name not in check.stderr


def test_without_its_sensors_a_service_tells_the_inverter_to_stop_after_its_silence(tmp_path, monkeypatch):
    (pack := tmp_path / "pack.toml").write_text(VIRTUAL_PACK.replace('"virtual"', '"serial"\nport = "absent"'))
    run = "run", pack, "--can", "virtual:waiting", "--inverter", "pylontech", "--quiet", "--duration"
    with can.Bus("waiting", "virtual") as inverter:
        assert (bms(*run, 0.1), bms(*run, 0.1, "--wait-for-devices")) == (2, 0)
        assert not [frame for frame in iter(lambda: inverter.recv(0), None) if frame.arbitration_id == 0x351]
        monkeypatch.setattr("bms.outputs.inverters.opening.LONGEST_SILENCE_S", 0.0)
        assert bms(*run, 0.1, "--wait-for-devices") == 0
        frames = iter(lambda: inverter.recv(0), None)
        assert {bytes(frame.data[2:6]) for frame in frames if frame.arbitration_id == 0x351} == {bytes(4)}


def test_what_the_kernel_refuses_is_said_and_the_run_goes_on(monkeypatch, caplog):
    def refuse(*_):
        raise OSError(errno.EPERM, os.strerror(errno.EPERM))

    monkeypatch.setattr(os, "sched_setscheduler", refuse)
    monkeypatch.setattr(realtime.resource, "setrlimit", refuse)
    assert bms("run", "--duration", 0, "--quiet", "--priority", 20, "--cpu", 4095, "--lock-memory") == 0
    assert all(mend in caplog.text for mend in ("LimitRTPRIO=20", "choose one of", "LimitMEMLOCK"))


def test_pinning_is_for_the_calling_thread_only():
    allowed, pinned = os.sched_getaffinity(0), []

    def pin(cpu):
        realtime.ask_for_punctuality(None, cpu, lock_memory=False)
        pinned.append(os.sched_getaffinity(0))

    assert Worker(pin, 1).close(max(allowed))
    assert (pinned, os.sched_getaffinity(0)) == ([{max(allowed)}], allowed)


def test_a_jump_of_the_date_is_logged_and_changes_nothing(monkeypatch, caplog):
    steady, jumpy, now_s = [], [], time.time()
    Rig().run(20, each_tick(lambda result: steady.append(repr(row(result)))))
    monkeypatch.setattr(time, "time", lambda: now_s + 1e9 * (5 <= len(jumpy) < 10))
    Rig().run(20, clock_watch.ClockWatch(1.0), each_tick(lambda result: jumpy.append(repr(row(result)))))
    assert jumpy == steady
    assert re.findall(r"the date moved by (.)", caplog.text) == ["+", "-"]


def test_a_stall_is_logged(monkeypatch, caplog):
    moments_s = iter([0, 1, 61, 62])
    now = SimpleNamespace(time=lambda: setattr(now, "s", next(moments_s)) or now.s, monotonic=lambda: now.s)
    monkeypatch.setattr(clock_watch, "time", now)
    Rig().run(2, clock_watch.ClockWatch(1.0))
    assert [message[:29] for message in caplog.messages] == ["the loop was held up for 60 s"]


def test_a_flapping_fault_keeps_to_the_daily_budget_but_trips_are_always_written(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("bms.storage.events.DAILY_BUDGET_BYTES", 1000)
    faults, events = {fault.name: fault for fault in FAULTS}, EventLog(tmp_path / "events.jsonl", announce=False)
    for time_s, name in [*((n, "open_wire") for n in range(50)), (50, "thermal_runaway"), (86_400, "open_wire")]:
        events.consume(SimpleNamespace(events=(FaultEvent(time_s, faults[name], 1, 1.0, True),)))
    events.close()
    *flaps, trip, tomorrow = (tmp_path / "events.jsonl").read_text().splitlines(keepends=True)
    assert 700 < len("".join(flaps)) <= 1000
    assert (json.loads(trip)["time_s"], json.loads(tomorrow)["time_s"]) == (50, 86_400)
    assert caplog.text.count("budget is spent") == 1


def test_a_worker_outlives_a_failed_job(caplog):
    done = []
    worker = Worker(lambda number: done.append(1 / number), 2)
    worker.offer(0)
    worker.offer(2)
    assert wait_for(lambda: done) == [0.5]
    assert worker.close()
    assert "ZeroDivisionError" in caplog.text
