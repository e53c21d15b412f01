import random
import struct
import threading
import zlib
from types import SimpleNamespace

import pytest
from looping import Rig

from bms.estimation.health import monitor
from bms.loop.cycle import Result, estimate_tick
from bms.outputs.results import row
from bms.storage.recording import Recorder, Recording
from hal.errors import InputError
from hal.interface import Status


def record(path, rig, duration_s=40, *others):
    rows = []
    collector = SimpleNamespace(consume=lambda result: rows.append(repr(row(result))), close=lambda: None)
    rig.run(duration_s, Recorder(path, rig.pack.estimator_spec(), rig.estimator), collector, *others)
    return rows


def replay(path):
    recording = Recording(path)
    estimator = recording.estimator()
    return [repr(row(Result(tick, estimate_tick(estimator, tick)))) for tick in recording.ticks()]


@pytest.mark.parametrize("restored", [False, True])
def test_a_replay_gives_the_same_bits(tmp_path, restored):
    rig = Rig()
    if restored:
        rig.estimator.restore(Rig(soc=0.5).run(100).estimator.snapshot())
    assert record(tmp_path / "a.rec", rig) == replay(tmp_path / "a.rec")


def test_a_replay_gives_the_same_bits_however_long_the_fits_took(tmp_path, monkeypatch):
    monkeypatch.setattr("bms.process.worker.Spool._BACKLOG", 1000)  # The loop outruns any disk.
    fit_window, lives = monitor.fit_window, {}
    for every_s in (20, 700):
        gate = threading.Semaphore(0)

        def let_the_fit_end(result, gate=gate, every_s=every_s):
            if result.tick.time_s % every_s == 0:
                for thread in (thread for thread in threading.enumerate() if thread.name == "bms-health"):
                    gate.release()
                    thread.join()

        rig = Rig(2, period_s=10.0, lli=0.1)
        rig.estimator.health.defer()
        with monkeypatch.context() as patch:
            patch.setattr(monitor, "fit_window", lambda *job, gate=gate: gate.acquire() and fit_window(*job))
            pacer = SimpleNamespace(consume=let_the_fit_end, close=lambda: None)
            lives[every_s] = record(tmp_path / f"{every_s}.rec", rig, 4200, pacer)
        assert lives[every_s] == replay(tmp_path / f"{every_s}.rec")
    assert lives[20] != lives[700]


@pytest.mark.parametrize("deferred", [False, True])
def test_a_replay_fits_as_the_run_did(tmp_path, deferred):
    rig = Rig()
    if deferred:
        rig.estimator.health.defer()
    record(tmp_path / "a.rec", rig)
    assert Recording(tmp_path / "a.rec").estimator().health.deferred == deferred


def test_a_cut_or_damaged_recording_replays_up_to_there(tmp_path, caplog):
    rows, generator = record(tmp_path / "a.rec", Rig()), random.Random(1)
    whole = (tmp_path / "a.rec").read_bytes()
    for tail in [b"", bytes(4096), b"\xff" * 64] * 3:
        (tmp_path / "cut.rec").write_bytes(whole[: -generator.randrange(1, 4000)] + tail)
        replayed = replay(tmp_path / "cut.rec")
        assert 0 < len(replayed) < len(rows)
        assert replayed == rows[: len(replayed)]
    assert "cut short" in caplog.text


def test_a_recording_never_replaces_a_file(tmp_path):
    (tmp_path / "a.rec").write_text("precious")
    with pytest.raises(InputError, match="new name"):
        record(tmp_path / "a.rec", Rig())
    assert (tmp_path / "a.rec").read_text() == "precious"


@pytest.mark.parametrize(("content", "message"), [(b"bms-recording 3\n", "upgrade"), (b"bms-recording 1\nx", "header")])
def test_an_unreadable_recording_says_why(tmp_path, content, message):
    (tmp_path / "a.rec").write_bytes(content)
    with pytest.raises(InputError, match=message):
        Recording(tmp_path / "a.rec")


@pytest.mark.parametrize(("place", "count"), [(0, 1), (3, 1), (5, 1), (30, 1), (30, 3)])
def test_a_damaged_block_loses_only_itself_and_is_counted(tmp_path, place, count):
    path, status = tmp_path / "a.rec", Status("")
    record(path, Rig(), 12)
    content, whole = bytearray(path.read_bytes()), list(Recording(path).ticks())
    offsets = [content.index(b"\n") + 1]
    while offsets[-1] < len(content):
        offsets.append(offsets[-1] + 8 + struct.unpack_from("<I", content, offsets[-1])[0])
    for offset in offsets[4 : 4 + count]:
        content[offset + place] ^= 0xFF
    path.write_bytes(content)
    ticks = list(Recording(path, status).ticks())
    assert status.rejected == count
    assert len(whole) - len(ticks) == round(count / whole[-1].dt_s)
    assert sum(tick.dt_s for tick in ticks) == pytest.approx(sum(tick.dt_s for tick in whole))


def test_a_block_that_expands_hugely_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("bms.storage.blocks.MAX_BLOCK_BYTES", 1 << 20)
    payload = zlib.compress(bytes(2 << 20))
    head = b"bms-recording 2\n" + struct.pack("<II", len(payload), zlib.crc32(payload))
    (tmp_path / "a.rec").write_bytes(head + payload)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        Recording(tmp_path / "a.rec")
