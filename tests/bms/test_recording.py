import random
from types import SimpleNamespace

import pytest
from looping import Rig

from bms.loop import Result, estimate_tick
from bms.recording import Recorder, Recording
from bms.results import row
from hal.errors import InputError


def record(path, rig):
    rows = []
    keeper = SimpleNamespace(consume=lambda result: rows.append(repr(row(result))), close=lambda: None)
    rig.run(40, Recorder(path, rig.pack.recipe(), rig.estimator), keeper)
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


@pytest.mark.parametrize(("content", "message"), [(b"bms-recording 2\n", "upgrade"), (b"bms-recording 1\nx", "header")])
def test_an_unreadable_recording_says_why(tmp_path, content, message):
    (tmp_path / "a.rec").write_bytes(content)
    with pytest.raises(InputError, match=message):
        Recording(tmp_path / "a.rec")
