import os
import random

import pytest
from looping import Rig

from bms.state import StateSaver, StateStore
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
    for number in range(1, 21):
        place = generator.randrange(12, len(good)) if number > 1 else 0
        damaged = good[:place] + (bytes([good[place] ^ 1]) + good[place + 1 :] if number % 2 else b"")
        store.path.write_bytes(damaged)
        assert not store.restore(estimator)
        assert store.path.with_suffix(f".damaged-{number}").read_bytes() == damaged


def test_state_of_another_pack_or_a_newer_release_is_refused_and_left(store):
    with pytest.raises(InputError, match="new --state folder"):
        store.restore(Rig(5).estimator)
    store.path.write_bytes(b"bms-state 2 whatever\n")
    with pytest.raises(InputError, match="newer release"):
        store.restore(Rig().estimator)
    assert os.listdir(store.path.parent) == ["state"]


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
