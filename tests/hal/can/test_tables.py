import random

import cantools
import numpy as np
import pytest

from bms.pack.file import load_pack
from bms.runtime.devices import signal_map
from hal.can.dbc import Dbc
from hal.can.link import Receiver, to_message
from hal.can.signals import SignalMap, SignalSpec, decode_message
from hal.errors import InputError
from hal.interface import Frame, Quantity, Status


def test_random_layouts_decode_exactly_as_in_cantools(tmp_path):
    generator, lines, floats = random.Random(2), ['VERSION ""'], []
    for number in range(60):
        floating, big_endian = number % 6 == 0, generator.random() < 0.5
        bits = 32 if floating else generator.randint(1, 64)
        start = generator.randint(0, 64 - bits) ^ (7 if big_endian else 0)
        form = f"{start}|{bits}@{int(not big_endian)}{generator.choice('+-')}"
        factors = f"({generator.choice([1, 0.001, -0.25])},{generator.choice([0, -40, 1.5])})"
        lines += [f"BO_ {number} M{number}: 8 X", f' SG_ S{number} : {form} {factors} [0|0] "" X']
        floats += [f"SIG_VALTYPE_ {number} S{number} : 1;"] * floating
    (path := tmp_path / "a.dbc").write_text("\n".join([*lines, *floats, ""]))
    ours = SignalMap(Dbc(path), {Quantity.CELLS_V: SignalSpec(signal="S#")}, 60)
    for message in cantools.database.load_file(path).messages:
        for data in (bytes(8), b"\xff" * 8, *(generator.randbytes(8) for _ in range(10))):
            status = Status("")
            [sample] = ours.decode(Frame(message.frame_id, data), 0.0, status)
            [expected] = map(float, message.decode(data).values())
            np.testing.assert_equal(sample.values, [expected + 0.0 if np.isfinite(expected) else np.nan])
            assert (sample.first, status.rejected) == (message.frame_id, not np.isfinite(expected))


def cell_map(tmp_path, form, length=8, **spec):
    floating = "SIG_VALTYPE_ 1 S : 1;\n" * form.endswith("32@1-")
    (path := tmp_path / "a.dbc").write_text(f'BO_ 1 M: {length} X\n SG_ S : {form} (1,0) [0|0] "" X\n{floating}')
    return SignalMap(Dbc(path), {Quantity.CELLS_V: SignalSpec(signal="S", **spec)}, 1)


@pytest.mark.parametrize(
    ("form", "marker", "marked", "plain"),
    [
        ("0|8@1-", -1, "ff", "7f"),
        ("0|32@1-", 0, "00000080", "0000803f"),
        ("503|16@0+", 258, "00" * 62 + "0102", "00" * 64),
    ],
)
def test_markers_are_known_in_any_kind_of_signal(tmp_path, form, marker, marked, plain):
    signals = cell_map(tmp_path, form, 64, not_available=(marker, 127 + 2**32))
    samples = [signals.decode(Frame(1, bytes.fromhex(data)), 0.0, Status(""))[0] for data in (marked, plain)]
    assert [np.isnan(sample.values[0]) for sample in samples] == [True, False]


def test_a_signal_of_over_64_bits_is_refused(tmp_path):
    with pytest.raises(InputError, match="`S` has 65 bits"):
        cell_map(tmp_path, "0|65@1+", 16)


@pytest.mark.parametrize("name", ["bench-can", "ivt-s", "foxbms", "orion-bms2-cells"])
def test_a_long_batch_of_any_bytes_gives_what_its_frames_give_singly(name):
    pack, generator = load_pack(name), random.Random(3)
    single, batched = ([signal_map(pack, pack.sources[0]) for _ in range(2)] for _ in range(2))
    singly, status, expected = Status(""), Status(""), []
    receiver = Receiver(batched, status)
    for time_s in range(1500):
        can_id = generator.choice([*single[0].can_ids, 0x7FF])
        data = bytes([generator.randrange(4), 0]) + generator.randbytes(generator.choice([0, 6, 6, 6, 70]))
        message = to_message(Frame(can_id, data, can_id > 0x7FF))
        expected += decode_message(message, float(time_s), single, singly)
        assert not receiver.hear(message, time_s)
    assert expected
    assert repr(list(receiver.read(700))) == repr([sample for sample in expected if sample.time_s <= 700])
    assert status == singly
    assert repr(list(receiver.read(1500))) == repr([sample for sample in expected if sample.time_s > 700])
