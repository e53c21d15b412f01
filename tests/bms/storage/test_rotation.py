import os
from types import SimpleNamespace

import pytest
from looping import Rig
from running import bms
from wires import wait_for

from bms.loop.cycle import Result, estimate_tick
from bms.outputs.results import row
from bms.storage.recording import Recording
from bms.storage.rotation import RotatingRecorder

PART_S = 10


@pytest.fixture(autouse=True)
def short_parts(monkeypatch):
    monkeypatch.setattr("bms.storage.rotation.PART_S", PART_S)


def record(folder, daily_mb=1e6, kept_mb=1e3, each_tick=lambda time_s: None):
    rig, rows = Rig(), []

    def consume(result):
        rows.append(repr(row(result)))
        each_tick(result.tick.time_s)

    recorder = RotatingRecorder(folder, rig.pack.estimator_spec(), rig.estimator, daily_mb, kept_mb)
    rig.run(4 * PART_S, recorder, SimpleNamespace(consume=consume, close=lambda: None))
    return rows


def replay(path):
    recording = Recording(path)
    estimator = recording.estimator()
    return [repr(row(Result(tick, estimate_tick(estimator, tick)))) for tick in recording.ticks()]


def test_each_part_replays_on_its_own_and_a_restart_adds_more(tmp_path):
    rows = record(tmp_path) + record(tmp_path)
    parts = sorted(tmp_path.iterdir())
    assert len(parts) == 8
    assert [each for part in parts for each in replay(part)] == rows


def test_only_the_oldest_parts_are_removed(tmp_path):
    for name in ("notes.txt", "part-000001.rec"):
        (tmp_path / name).write_text("not a recording")
    rows = record(tmp_path, daily_mb=0.04 * 86_400 / PART_S, kept_mb=0.08)
    notes, foreign, *parts = sorted(tmp_path.iterdir())
    assert notes.read_text() == foreign.read_text() == "not a recording"
    assert 1 < len(parts) < 4
    assert sum(part.stat().st_size for part in parts) <= 80_000
    assert replay(parts[-1]) == rows[-PART_S:]


def test_a_part_ends_when_its_share_of_the_budget_is_spent(tmp_path, caplog):
    record(tmp_path)
    share_bytes = (tmp_path / "part-000002.rec").stat().st_size - 500
    (folder := tmp_path / "tight").mkdir()
    record(folder, daily_mb=share_bytes / 1e6 * 86_400 / PART_S)
    assert max(part.stat().st_size for part in folder.iterdir()) <= share_bytes
    assert 0 < len(replay(folder / "part-000002.rec")) < PART_S
    assert "budget is spent" in caplog.text


def test_recording_resumes_after_a_full_disk(tmp_path, caplog):
    first = tmp_path / "part-000001.rec"

    def fill_and_free(time_s):
        if time_s == 0:
            wait_for(lambda: first.exists() and first.stat().st_size)
            first.unlink()
            first.symlink_to("/dev/full")
        if time_s == 5:
            wait_for(lambda: "No space left" in caplog.text)
            first.unlink()

    rows = record(tmp_path, each_tick=fill_and_free)
    assert [each for part in sorted(tmp_path.iterdir()) for each in replay(part)] == rows[PART_S + 1 :]


def test_the_command_rotates_in_a_folder_only(tmp_path, capsys):
    run = "run", "--duration", 0.1, "--quiet", "--record-keep", 10, "--record"
    assert bms(*run, tmp_path / "a.rec") == 2
    assert "folder" in capsys.readouterr().err
    assert bms(*run, tmp_path) == 0
    assert os.listdir(tmp_path) == ["part-000001.rec"]
    assert bms("replay", tmp_path / "part-000001.rec") == 0
