"""Keeps the fuzzer's targets running, and holds what it has found."""

import json

import msgspec
import pytest

from bms.storage.recording import Recording
from bms.storage.state import StateStore
from hal.errors import InputError
from tools.fuzz.targets import SEALED, TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_takes_its_seeds_whole_and_cut(name, tmp_path):
    target = TARGETS[name](tmp_path)
    assert target.seeds
    for seed in target.seeds:
        for data in (seed, seed[: len(seed) // 2], seed[:1]):
            target.run(data)  # It holds the assertions.


@pytest.mark.parametrize(
    "body", [b"{", b"[]", b"{}", b'{"estimator": 1}', b'{"estimator": {"version": 1, "latched": [{}]}}']
)
def test_a_state_with_a_good_checksum_and_a_wrong_form_is_set_aside(body, tmp_path):
    TARGETS["state"](tmp_path).run(SEALED + body)
    assert [path.name for path in (tmp_path / "state").iterdir()] == ["state.damaged-1"]


def test_a_latched_fault_that_is_not_known_is_never_dropped(tmp_path):
    latch = {"time_s": 0, "fault": "flooded", "cell": 0, "evidence": 1}
    TARGETS["state"](tmp_path).run(SEALED + json.dumps({"estimator": {"version": 1, "latched": [latch]}}).encode())
    with pytest.raises(InputError, match="unknown fault 'flooded'"):
        StateStore(tmp_path / "state").latched()


def test_a_recording_with_good_checksums_and_a_wrong_form_is_wrong_input(tmp_path):
    target = TARGETS["recording"](tmp_path)
    for seed, key, value in zip(target.seeds[1:], ["voltage_currents_a", "snapshot_json"], [b"1", "{"], strict=True):
        records = msgspec.msgpack.decode(seed[1:])
        records[0][key] = value
        target.run(seed[:1] + msgspec.msgpack.encode(records))
        recording = Recording(tmp_path / "run.rec")
        with pytest.raises(InputError, match="damaged"):
            recording.estimator(), list(recording.ticks())
