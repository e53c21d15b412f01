"""The example packs for CAN devices, on known frames and against the plant."""

import contextlib
import math
import random

import cantools
import numpy as np
import pytest
from can_packs import example_map, frame, readings
from msgspec.structs import replace
from running import bms, read_csv
from wires import FakeClock, wait_for

from bms.pack.file import load_pack
from bms.runtime.devices import make_assembler, open_devices
from hal.errors import InputError
from hal.interface import Frame, Quantity, Sample, Status

STEPS_A_V = {  # of the current and the pack's voltage
    "ivt-s": (0.001, 0.001),
    "lem-cab": (0.001, 0),
    "foxbms": (0.01, 0.1),
    "orion-bms2": (0.1, 0.1),
    "orion-bms2-cells": (0.1, 0.1),
    "nissan-leaf-ze1-62kwh": (0.5, 0.5),
    "nissan-leaf-cells": (0.5, 0.5),
    "bmw-i3": (0.1, 0.1),
    "hyundai-kona": (0.1, 0.1),
    "think-city": (0.1, 0.1),
}
LOAD = '[virtual]\nload = { profile = "steps", steps = [{ duration_s = 60, current_a = 12.3 }] }\n'


def with_current(name, **changes):
    return example_map(name, current=replace(load_pack(name).sources[0].current, **changes))


@pytest.mark.parametrize("name", STEPS_A_V)
def test_each_example_reads_the_plant_over_a_bus(tmp_path, name):
    bus, path = f"virtual:{name}", tmp_path / "pack.toml"
    text = load_pack(name).path.read_text().replace("socketcan:can0", bus).replace("settle_s = 3", "settle_s = 0")
    path.write_text(text + LOAD)
    pack, clock = load_pack(path), FakeClock()
    assembler = make_assembler(pack)
    with contextlib.ExitStack() as stack:
        [link] = open_devices(pack, clock, stack).sources
        assert bms("plant", path, "--can", bus, "--duration", 0.05, "--out", tmp_path / "truth.csv") == 0

        def heard_all():
            assembler.add(link.read(clock.now_s()))
            tick = assembler.tick(clock.now_s())
            sensors = len(tick.temperatures_c.values) or Quantity.TEMPERATURES_C not in pack.quantities
            return tick.complete and sensors and tick

        tick = wait_for(heard_all)
    truth, (step_a, step_v) = read_csv(tmp_path / "truth.csv")[0], STEPS_A_V[name]
    assert tick.current_a == pytest.approx(12.3, abs=step_a / 2 + 0.04)
    assert tick.pack_voltage_v == pytest.approx(truth["voltage_v"], abs=step_v / 2 + 0.04)
    assert tick.temperatures_c.values == pytest.approx(25, abs=0.5)
    if Quantity.CELLS_V in pack.quantities:
        extremes_v = [tick.cells_v.values.min(), tick.cells_v.values.max()]
        assert extremes_v == pytest.approx([truth["true_cell_min_v"], truth["true_cell_max_v"]], abs=0.005)
    assert (link.status.rejected, link.status.sent) == (0, 0)


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("ivt-s", "521#0005FFFFCFC7", [-12.345]),
        ("ivt-s", "521#0015FFFFCFC7", [-12.345]),  # over-current, which is still a reading
        ("ivt-s", "521#0045FFFFCFC7", [-12.345]),  # another channel's error
        ("ivt-s", "521#0025FFFFCFC7", [None]),
        ("ivt-s", "521#0085FFFFCFC7", [None]),
        ("ivt-s", "521#0105FFFFCFC7", [None]),  # a voltage that was moved to this ID
        ("ivt-s", "521#00007FFFFFFF", [2147483.647]),
        ("ivt-s", "521#000080000000", [-2147483.648]),
        ("ivt-s", "521#0005FFFFCF", []),
        ("ivt-s", "522#01000000CB20", [52.0]),
        ("lem-cab", "3C2#7FFFCFC700000000", [-12.345]),
        ("lem-cab", "3C2#8000000000", [0]),
        ("lem-cab", "3C2#800000010000", [0.001]),
        ("lem-cab", "3C2#FFFFFFFF83", [None]),
        ("lem-cab", "3C2#80000000", []),
        ("orion-bms2-cells", "036#069EB210129EB206", [4.0626]),
        ("orion-bms2-cells", "036#069EB310129EB206", []),
        ("orion-bms2", "356#6D0B0080F6FF", [-3276.8, 292.5, -1]),
        ("nissan-leaf-ze1-62kwh", "1DB#FF80C3C000000000", []),
        ("hyundai-kona", "596#007900006300FF00", [-1, 0]),
        ("bmw-i3", "112#0020FFFF02737501", [0, None]),
    ],
)
def test_known_frames_flags_and_boundaries(name, text, expected):
    status = Status("")
    assert readings(example_map(name), frame(text), status=status) == expected
    assert status.rejected == (not expected or None in expected)


def test_sign_gain_offset_id_and_byte_order_are_settings():
    signals = with_current("lem-cab", positive="charge", scale=1.06, offset=0.2, can_id=0x18FF0001)
    assert readings(signals, frame("3C2#8000271000"), frame("18FF0001#8000271000")) == [-10.8]
    little = load_pack("ivt-s").sources[0].dbc.replace("ivt-s.dbc", "ivt-s-little-endian.dbc")
    assert readings(example_map("ivt-s", dbc=little), frame("521#0005C7CFFFFF")) == [-12.345]


def test_gaps_in_a_counter_are_counted_as_dropped():
    sender, status = example_map("ivt-s"), Status("")
    frames = [sender.encode([Sample(0, Quantity.CURRENT_A, [1.0])])[0] for _ in range(40)]
    assert readings(example_map("ivt-s"), *frames[:14], *frames[17:], status=status) == [1.0] * 37
    assert status.dropped == 3


@pytest.mark.parametrize("name", ["ivt-s", "lem-cab", "bmw-i3"])
def test_a_missing_current_is_played_and_read_as_missing_not_zero(name):
    signals = example_map(name)
    frames = signals.encode([Sample(0, Quantity.CURRENT_A, [math.nan])])
    assert readings(signals, *frames)[0] is None


def test_readings_settle_again_after_a_sleep():
    signals, pack_frame = example_map("think-city"), frame("301#00010F3C003400AA")
    heard_v = [readings(signals, pack_frame, time_s=time_s)[1] for time_s in (0, 2.9, 3, 7, 60, 63)]
    assert heard_v == [None, None, 390, 390, None, 390]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"valid": {"eror": 0}}, "did you mean `error`"),
        ({"valid": {"error": 2}}, "never 2"),
        ({"valid": {"error": -1}}, "never -1"),
        ({"count": 2}, "only for temperatures"),
        ({"counter": "absent"}, "no signal `Current.absent`"),
    ],
)
def test_a_wrong_setting_names_its_key(changes, message):
    with pytest.raises(InputError, match=rf"source\[0\]\.current: .*{message}"):
        with_current("lem-cab", **changes)


def test_two_messages_cannot_share_an_id():
    with pytest.raises(InputError, match="two messages have the ID 0x522"):
        with_current("ivt-s", can_id=0x522)


def test_foxbms_and_the_sensors_agree_with_the_dbc_of_foxbms(data):
    theirs, generator = cantools.database.load_file(data / "captures/dbc-only/foxbms.dbc"), random.Random(1)
    fox, ivt, lem = map(example_map, ["foxbms", "ivt-s", "lem-cab"])

    def both(signals, can_id, start):
        payload = start + generator.randbytes(theirs.get_message_by_frame_id(can_id).length - len(start))
        samples = signals.decode(Frame(can_id, payload), 0, Status(""))
        return samples, theirs.decode_message(can_id, payload, decode_choices=False)

    for _ in range(50):
        (current, voltage), known = both(fox, 0x233, b"")
        assert [*current.values, *voltage.values] == pytest.approx([known["Current"], known["BatteryVoltage"]])
        for can_id, stem, pages, size, count, scale in [
            (0x250, "Voltage", 5, 4, 18, 1e-3),
            (0x260, "Temperature", 2, 6, 8, 1),
        ]:
            first = size * (page := generator.randrange(pages))
            [sample], known = both(fox, can_id, bytes([page]))
            names = [f"Cell{stem}_{number:03}" for number in range(first, min(first + size, count))]
            assert sample.first == first
            expected = [scale * known[name] if known[f"{name}_invalidFlag"] else math.nan for name in names]
            np.testing.assert_allclose(sample.values, expected)
        [sample], known = both(ivt, 0x521, b"\0")
        bad = known["IVT_Result_I_Channel_Error"] or known["IVT_Result_I_System_Error"]
        np.testing.assert_allclose(sample.values, math.nan if bad else known["IVT_Result_I"] / 1000)
        [sample], known = both(lem, 0x3C2, b"")
        expected_a = math.nan if known["ERROR_INDICATION"] else (known["CSM_BAT_CURRENT_mA"] - 2**31) / 1000
        np.testing.assert_allclose(sample.values, expected_a)
