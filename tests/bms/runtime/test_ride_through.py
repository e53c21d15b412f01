"""What an inverter is told through a silence, a stop and a restart, with the file that `bms init` writes."""

import struct
from types import SimpleNamespace

import pytest

from bms import Runtime
from bms.cli import main
from bms.outputs.inverters.alarms import Alarm
from bms.outputs.inverters.opening import Opening
from bms.outputs.inverters.report import Report
from bms.outputs.inverters.setup import make_sender
from bms.pack.file import load_pack

READINGS = {"current_a": 5.0, "cells_v": [3.28] * 4, "temperatures_c": [21, -30]}


def init(path, device):
    flags = f"--device {device} --port /dev/ttyUSB0 --cell lfp --capacity 100 --series 4 --charge-a 20 --discharge-a 50"
    assert main(["init", str(path), *flags.split(), "--inverter", "pylontech", "--can", "virtual:x"]) == 0
    return load_pack(path)


def told(frames):
    """The charge and discharge limits, and the alarms."""
    data = {frame[0]: frame[1] for frame in frames}
    return *(tenths / 10 for tenths in struct.unpack_from("<hh", data[0x351], 2)), any(data[0x359][:2])


@pytest.mark.parametrize(("device", "ride_through_s"), [("jk", 600), ("jbd", 600), ("daly", 600), ("vedirect", 0)])
def test_init_turns_it_on_for_boards_that_protect(tmp_path, device, ride_through_s):
    assert init(tmp_path / "pack.toml", device).protection.ride_through_s == ride_through_s


def test_the_house_stays_lit_for_a_bounded_time(tmp_path):
    pack, sent = init(tmp_path / "pack.toml", "jk"), []
    with Runtime(pack, tmp_path / "state") as runtime:
        frames = [runtime.tick(time_s, **READINGS) for time_s in range(0, 100, 5)][-1].inverter_frames
        assert struct.unpack("<hhh", next(frame[1] for frame in frames if frame[0] == 0x356))[2] == 210
        silent = [runtime.tick(time_s) for time_s in range(100, 170, 5)][-1]
        assert told(silent.inverter_frames) == (0, 50, False) and silent.estimate.discharge_limit_a == 0
    with Runtime(pack, tmp_path / "state") as runtime:
        make_sender(pack, SimpleNamespace(send=sent.append), runtime.estimator.estimate).close()
        assert {told(frames) for frames in sent} == {(0, 50, False)}
        assert told(runtime.tick(0).inverter_frames) == (0, 50, False)
        assert told(runtime.tick(600).inverter_frames) == (0, 0, True)
    with Runtime(pack, tmp_path / "state") as runtime:
        assert runtime.tick(0).inverter_frames == []
        assert told(runtime.tick(60).inverter_frames)[1] == 0
    with Runtime(pack, tmp_path / "state") as runtime:  # The saved silence does not make the limit rise from zero.
        spoken = [frames for step in range(9) if (frames := runtime.tick(step / 10, **READINGS).inverter_frames)]
        assert {told(frames)[1:] for frames in spoken} == {(50, False)}


def test_a_stalled_loop_is_ridden_out_for_the_time_that_is_left():
    report = Report(55, 46, 55, charge_a=20).riding(50, 100)
    early, late = report.stalled(99), report.stalled(100)
    assert (early.charge_a, early.discharge_a, early.trips, early.warnings) == (0, 50, Alarm(0), Alarm.INTERNAL)
    assert (late.discharge_a, late.withdrawn().discharge_a, late.trips) == (0, 0, Alarm.INTERNAL)


@pytest.mark.parametrize("wakes_s", [0, 3, 30])
def test_a_start_is_silent_and_then_has_the_whole_discharge_limit(tmp_path, wakes_s):
    with Runtime(init(tmp_path / "pack.toml", "jk")) as runtime:
        ticks = [runtime.tick(step / 2, **(READINGS if step >= 2 * wakes_s else {})) for step in range(100)]
    spoken = [step for step, result in enumerate(ticks) if result.inverter_frames]
    assert spoken == list(range(spoken[0], 100)) and wakes_s <= spoken[0] / 2 <= 1.5 * wakes_s
    assert {told(ticks[step].inverter_frames)[1:] for step in spoken} == {(50, False)}


def test_the_silence_of_a_start_is_bounded_and_a_run_that_ends_in_it_says_nothing(tmp_path):
    pack, sent = init(tmp_path / "pack.toml", "jk"), []
    with Runtime(pack) as runtime:
        make_sender(pack, SimpleNamespace(send=sent.append), runtime.estimator.estimate).close()
        assert sent == runtime.tick(0).inverter_frames == runtime.tick(59).inverter_frames == []
        frames = runtime.tick(60).inverter_frames
    assert told(frames)[:2] == (0, 0) and 0x355 not in {frame[0] for frame in frames}


def test_a_trip_ends_the_silence_of_a_start():
    assert not Opening().admits(Report(55, 46, 55, trips=Alarm.INTERNAL), 0)
    assert Opening().admits(Report(55, 46, 55, trips=Alarm.HOT), 0)
