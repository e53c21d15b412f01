import contextlib
import math
import random
import struct

import can
import pytest
from can_packs import example_map, frame, readings
from patience import PATIENCE_S
from wires import FakeClock, wait_for

from bms.loop.ticks import Assembler
from bms.pack.file import load_pack
from bms.runtime.devices import open_devices, signal_map
from hal.can import isotp
from hal.can.nissan_leaf import ANSWER_ID, REQUEST_ID, LeafSpec
from hal.errors import InputError
from hal.interface import Frame, Quantity, Sample, Status

LEAF = "nissan-leaf-cells"
HEARTBEAT = example_map(LEAF).encode([Sample(0, Quantity.CURRENT_A, [2]), Sample(0, Quantity.PACK_V, [390])])[0]
CELLS = b"\x61\x02" + struct.pack(">96H", *range(4000, 4096)) + bytes(4)


def answer(message):
    return [Frame(ANSWER_ID, data) for data in isotp.split(message)]


def requests(spec, heard):
    signals, sent = example_map(LEAF, leaf=spec), []
    signals.start_polling(lambda frames: sent.append(frames[0].data[:3].hex()))
    for time_s, one in heard:
        signals.decode(one, time_s, Status(""))
    return sent


def beats(from_s, to_s):
    return [(tenths / 10, HEARTBEAT) for tenths in range(10 * from_s, 10 * to_s)]


def test_it_sends_nothing_unless_polling_is_turned_on():
    heard = [*beats(0, 7), *((7, one) for one in answer(CELLS))]
    assert requests(LeafSpec(), heard) == requests(load_pack(LEAF).sources[0].leaf, heard) == []
    assert requests(LeafSpec(poll=True), heard) == ["022102", "022104"] * 2
    assert requests(LeafSpec(poll=True, use=("cells",), period_s=3), heard) == ["022102"] * 3


def test_it_leaves_a_sleeping_battery_alone_and_gives_way_to_another_tool():
    spec, other = LeafSpec(poll=True), frame("79B#0221010000000000")
    assert requests(spec, [(time_s, frame("123#00")) for time_s in range(20)]) == []
    interrupted = [*beats(0, 1), (1, other), (1.01, answer(CELLS)[0])]
    assert requests(spec, interrupted + beats(2, 11)) == ["022102"]
    assert requests(spec, interrupted + beats(2, 12)) == ["022102", "022104"]


def test_it_polls_a_battery_over_a_bus():
    pack, clock, heard = load_pack(LEAF), FakeClock(), []
    pack.sources[0].bus, pack.sources[0].leaf = "virtual:leaf", LeafSpec(poll=True)
    with can.Bus("leaf", "virtual") as battery, contextlib.ExitStack() as stack:
        [link] = open_devices(pack, clock, stack).sources
        first, *rest = answer(CELLS)
        for frames, reply in [([HEARTBEAT], "0221020000000000"), ([first], "3000000000000000"), (rest, None)]:
            for one in frames:
                battery.send(can.Message(arbitration_id=one.can_id, data=one.data, is_extended_id=False))
            if reply:
                request = battery.recv(PATIENCE_S)
                assert (request.arbitration_id, request.data.hex()) == (REQUEST_ID, reply)
        wait_for(lambda: heard.extend(link.read(clock.now_s())) or len(heard) == 3)
    assert heard[-1].values == pytest.approx([mv / 1000 for mv in range(4000, 4096)])


def test_cells_meet_the_current_of_the_moment_their_answer_began():
    signals, assembler, fused_a = example_map(LEAF), Assembler(96, 5, 60), []
    frames = dict(enumerate(answer(CELLS), 15))
    for step in range(60):
        assembler.add([Sample(step / 100, Quantity.CURRENT_A, [step])])
        if step in frames:
            assembler.add(signals.decode(frames[step], step / 100, Status("")))
        if step % 10 == 0 and (tick := assembler.tick(step / 100)).cells_v.fresh.any():
            fused_a += list(tick.voltage_currents_a)
    assert fused_a == [15] * 96


def test_temperatures_below_zero_empty_places_and_lost_sensors():
    signals = example_map(LEAF, leaf=LeafSpec(temperature_offset_c=0.5))
    assert readings(signals, *answer(bytes.fromhex("6104 02d5ff 02cb00 ffffff 020c13 ff"))) == [-0.5, 0.5, 19.5]
    assert readings(signals, *answer(bytes.fromhex("6104 02d5ff ffffff ffffff 020c13 ff"))) == [-0.5, None, 19.5]


def test_calibration_and_missing_cells_survive_the_emulator():
    calibrated = example_map(LEAF, leaf=LeafSpec(cell_scale=1.25, cell_offset_v=-1))
    frames = calibrated.encode([Sample(0, Quantity.CELLS_V, [math.nan] + [4.0] * 95)])
    assert readings(calibrated, *frames) == [None] + [4.0] * 95
    assert readings(calibrated, *answer(CELLS))[4] == 4.005


def test_an_answer_of_any_length_is_read_whole_or_rejected():
    generator, signals = random.Random(1), example_map(LEAF)
    for length in range(220):
        status = Status("")
        values = readings(signals, *answer(b"\x61\x02" + bytes(generator.choices(range(255), k=length))), status=status)
        assert (len(values), status.rejected) == ((96, 0) if length >= 192 else (0, 1))


def test_another_cell_count_is_refused():
    pack = load_pack(LEAF)
    pack.series = 48
    with pytest.raises(InputError, match="leaf: a Leaf has 96 cells, not 48"):
        signal_map(pack, pack.sources[0])
