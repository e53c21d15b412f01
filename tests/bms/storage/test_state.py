import errno
import os
import random
from pathlib import Path
from types import SimpleNamespace

import pytest
from looping import Rig
from running import VIRTUAL_PACK, bms, read_csv
from wires import FakeClock, wait_for

from bms.safety.faults import FAULTS, FaultEvent
from bms.storage.state import DAILY_BUDGET_BYTES, StateSaver, StateStore, held_store
from hal.errors import InputError


@pytest.fixture
def store(tmp_path):
    made, rig = StateStore(tmp_path / "new" / "folder"), Rig()
    rig.run(200, StateSaver(made, rig.estimator))
    return made


def test_a_restart_keeps_the_estimate_unless_the_voltage_disagrees(store):
    for soc in (0.78, 0.3):
        rig = Rig(soc=soc)
        assert store.restore(rig.estimator)
        estimate = rig.run(5).estimator.estimate
        assert estimate.soc_lo < rig.plant.pack_soc < estimate.soc_hi < estimate.soc_lo + 0.3
        assert rig.run(120).estimator.estimate.soc == pytest.approx(rig.plant.pack_soc, abs=0.04)


def test_a_damaged_file_is_kept_aside_and_never_believed(store):
    good, generator, estimator = store.path.read_bytes(), random.Random(1), Rig().estimator
    store.previous_path.unlink()
    for number in range(1, 21):
        place = generator.randrange(12, len(good)) if number > 1 else 0
        damaged = good[:place] + (bytes([good[place] ^ 1]) + good[place + 1 :] if number % 2 else b"")
        store.path.write_bytes(damaged)
        assert not store.restore(estimator)
        assert store.path.with_suffix(f".damaged-{number}").read_bytes() == damaged


def test_state_of_another_pack_or_a_newer_release_is_refused_and_left(store):
    with pytest.raises(InputError, match="new --state folder"):
        store.restore(Rig(5).estimator)
    store.path.write_bytes(b"bms-state 3 whatever\n")
    with pytest.raises(InputError, match="newer release"):
        store.restore(Rig().estimator)
    assert sorted(os.listdir(store.path.parent)) == ["state", "state.previous"]


def test_a_full_disk_keeps_the_old_state_and_the_loop_running(store):
    before, rig = store.path.read_bytes(), Rig()
    store.path.with_suffix(".part").symlink_to("/dev/full")
    with pytest.raises(InputError, match="cannot be saved"):
        rig.run(130, StateSaver(store, rig.estimator))
    assert rig.source.status.received == 131
    assert store.path.read_bytes() == before


def test_a_run_that_learnt_nothing_saves_nothing(tmp_path):
    StateSaver(StateStore(tmp_path), Rig().estimator).close()
    assert os.listdir(tmp_path) == []


def refuse(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


def tripped(series=4):
    rig = Rig(series)
    [fault] = [fault for fault in FAULTS if fault.name == "over_temperature"]
    rig.estimator.faults.latch([FaultEvent(0, fault, 4, 70, True)])
    return rig


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(bytes(4096))])
def test_the_save_before_stands_in_for_a_lost_one_and_has_its_latches(store, harm, caplog):
    rig, estimator = tripped(), Rig().estimator
    rig.run(5, StateSaver(store, rig.estimator))
    harm(store.path)
    assert [event.fault.name for event in store.latched()] == ["over_temperature"]
    assert store.restore(estimator)
    assert (estimator.faults.time_s, estimator.faults.active()) == (5, rig.estimator.faults.active())
    assert "the save before it" in caplog.text


def test_a_file_that_a_read_only_disk_could_not_give_back_is_never_overwritten(store, monkeypatch):
    before, read_bytes, estimator = store.path.read_bytes(), Path.read_bytes, Rig().estimator
    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_bytes", lambda path: (refuse(errno.EIO) if path == store.path else read_bytes)(path))
        patch.setattr(Path, "rename", refuse(errno.EROFS))
        assert store.restore(estimator)
        with pytest.raises(InputError, match="Read-only"):
            store.save(estimator.snapshot())
    assert store.path.read_bytes() == before
    store.save(estimator.snapshot())
    assert store.path.with_suffix(".damaged-1").read_bytes() == before


def test_saving_resumes_when_the_disk_has_room_again(store, caplog):
    rig, blocker = Rig(), store.path.with_suffix(".part")
    blocker.symlink_to("/dev/full")

    def make_room(result):
        if result.tick.time_s == 70:
            wait_for(lambda: "cannot be saved" in caplog.text)
            blocker.unlink()
        if result.tick.time_s == 125:
            wait_for(lambda: "saved again" in caplog.text)

    rig.run(130, StateSaver(store, rig.estimator), SimpleNamespace(consume=make_room, close=lambda: None))
    assert store.restore(estimator := Rig().estimator)
    assert estimator.faults.time_s == 130


def test_a_changed_pack_file_starts_afresh_with_the_trips_and_keeps_the_old_state(store, tmp_path, caplog):
    rig, folder, out = tripped(), store.path.parent, tmp_path / "out.csv"
    rig.run(5, StateSaver(store, rig.estimator))
    before = store.path.read_bytes()
    (tmp_path / "pack.toml").write_text(VIRTUAL_PACK.replace("series = 4", "series = 3"))
    for clears in (False, False, True):
        assert bms("faults", "--state", folder, *["--clear"] * clears) == 0
        flags = "--state", folder, "--duration", 0.1, "--quiet", "--out", out
        assert bms("run", tmp_path / "pack.toml", *flags, clock=FakeClock()) == 0
        assert (read_csv(out)["discharge_limit_a"].max() > 0) == clears
    assert [path.read_bytes() for path in folder.glob("state.other-pack-*")] == [before]
    assert caplog.text.count("of another pack") == 1


def test_a_second_instance_is_refused_until_the_first_ends(tmp_path, capsys):
    (tmp_path / "log.csv").write_text("time_s,current_a,voltage_v\n0,0,3.7\n1,0,3.7\n")
    run = "run", "--duration", 0, "--quiet", "--state", tmp_path
    with held_store(tmp_path):
        assert bms(*run) == bms("replay", tmp_path / "log.csv", "--cell", "lg-m50", "--state", tmp_path) == 2
    assert capsys.readouterr().err.count("another bms") == 2
    assert bms(*run) == 0


def test_a_large_pack_is_saved_within_the_daily_budget(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "bms.storage.state.Worker", lambda do, backlog: SimpleNamespace(offer=do, has_room=True, close=lambda job: True)
    )
    rig, store, sizes_bytes = Rig(96, period_s=10.0), StateStore(tmp_path), []
    rig.estimator.health.defer()
    monkeypatch.setattr(
        store, "save", lambda snapshot: sizes_bytes.append(StateStore.save(store, snapshot)) or sizes_bytes[-1]
    )
    rig.run(900, StateSaver(store, rig.estimator))
    assert 0.6 < sum(sizes_bytes[1:]) / (DAILY_BUDGET_BYTES * 900 / 86_400) <= 1


def test_impossible_values_under_a_good_checksum_are_set_aside_but_not_their_latches(store, caplog):
    store.save(tripped().estimator.snapshot() | {"cycles": -1.0})
    assert store.restore(estimator := Rig().estimator)
    assert estimator.faults.time_s == 200
    assert [event.fault.name for event in estimator.faults.active()] == ["over_temperature"]
    assert store.path.with_suffix(".damaged-1").exists()
    assert "cycles" in caplog.text
