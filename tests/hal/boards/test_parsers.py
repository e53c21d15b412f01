import math
import random
import struct
import tracemalloc

import pytest
from boards import CELLS, CURRENT, PACK, READINGS, SENSORS, as_given_by, decode, latest, parse, traffic

from hal.boards import BOARDS, daly, jbd, jk, vedirect
from hal.interface import Status

PROTOCOLS = [protocol for protocol in BOARDS if protocol not in ("line", "daly-80")]


def pieces(data, generator):
    cuts = sorted(generator.choices(range(len(data) + 1), k=generator.choice([1, 5, len(data)])))
    return [data[start:end] for start, end in zip([0, *cuts], [*cuts, len(data)], strict=True)]


def garbage(good, generator):
    """Noise, and scraps of true frames, which hold false heads."""
    starts = generator.choices([0, generator.randrange(len(good))], k=generator.randrange(1, 8))
    return b"".join(good[at : at + generator.randrange(13)] + generator.randbytes(at % 40) for at in starts)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_any_garbage_in_any_pieces_costs_no_later_frame(protocol):
    generator, good = random.Random(1), traffic(protocol)
    wanted = parse(protocol, good)[0]
    assert latest(wanted) == as_given_by(protocol)
    for _ in range(150 if len(good) < 250 else 30):
        # A VE.Direct block has no mark at its start, so the garbage takes one with it.
        stream = garbage(good, generator) + good * (1 + (protocol == "vedirect"))
        samples, status = parse(protocol, *pieces(stream, generator))
        assert samples[-len(wanted) :] == wanted
        assert repr((samples, status)) == repr(parse(protocol, stream))


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_no_flipped_bit_gives_a_wrong_reading(protocol):
    good = traffic(protocol)
    wanted = parse(protocol, good)[0]
    for bit in range(0, 8 * len(good), 1 if len(good) < 150 else 7):
        damaged = (int.from_bytes(good) ^ 1 << bit).to_bytes(len(good))
        assert all(sample in wanted for sample in parse(protocol, good, damaged, good)[0])


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_flood_of_false_heads_is_counted_and_not_kept(protocol):
    status = Status(protocol)
    parser, flood = BOARDS[protocol].parser(status, "charge"), traffic(protocol)[:11] * 50
    if protocol.startswith(("jk-pb", "jbd-up16s", "daly-modbus", "seplos-v3")):  # Each head costs a long checksum.
        flood = traffic(protocol)[:11].ljust(len(flood), b"\xff")
    tracemalloc.start()
    try:
        for _ in range(80):
            assert parser.feed(flood, 0.0) == []
        held_bytes = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held_bytes < 20_000
    assert status.rejected > 30


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_currents_and_temperatures_at_their_boundaries(protocol):
    for current_a in (0.0, 0.1, -0.1, 32.7, 32.8, -32.8, 327.6, -327.6):
        for sensor_c in (-39.0, -2.0, -1.0, 0.0, 1.0, 99.0):
            readings = {**READINGS, CURRENT: [current_a], SENSORS: [sensor_c]}
            assert decode(protocol, traffic(protocol, readings)) == as_given_by(protocol, readings)
    for sign in (1, -1):
        assert sign * decode(protocol, traffic(protocol, {**READINGS, CURRENT: [sign * 1e4]}))[CURRENT][0] > 327


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_missing_reading_is_never_zero(protocol):
    for quantity, values in as_given_by(protocol).items():
        heard = decode(protocol, traffic(protocol, {**READINGS, quantity: [math.nan, *values[1:]]}))
        assert heard.get(quantity, [None])[0] is None


def jk_reply(current="0000", sensor="0014", tail="c001"):
    return jk.frame(0, bytes.fromhex(f"7903010ce4 81{sensor} 83014a 84{current} 8601 {tail}"))


def test_jk_codes(caplog):
    assert [decode("jk", jk_reply(sensor=f"{raw:04x}"))[SENSORS] for raw in (99, 100, 101)] == [[99], [-1], [-2]]
    assert [decode("jk", jk_reply(raw))[CURRENT] for raw in ("8d00", "0d00")] == [[33.28], [-33.28]]
    assert decode("jk", jk_reply(f"{11_000:04x}", tail="c000"))[CURRENT] == [-10]
    heard = decode("jk", jk_reply(tail=f"b2{b'secret7890'.hex()} fe00 c001") * 2)
    assert heard == {PACK: [3.3], CELLS: [3.3], SENSORS: [20]}
    assert caplog.text.count("how its current is coded") == 1
    assert "secret" not in caplog.text


def test_jbd_refuses_a_current_in_unknown_units_and_a_mislabelled_reply(caplog):
    basics = jbd.reply(jbd.BOARD.polls[0].request, READINGS)
    flagged = bytearray(basics[4:-3])
    flagged[20] |= 0x80
    assert decode("jbd", jbd.frame(3, 0, bytes(flagged))).keys() == {PACK, SENSORS}
    assert "unit of current" in caplog.text
    assert CELLS not in decode("jbd", basics, jbd.frame(4, 0, basics[4:-3] + b"\0"))


def daly_round(state, current_a):
    pack = struct.pack(">H2xH", 532, 30_000 + 10 * current_a)
    return daly.frame(1, 0x93, bytes([state])) + daly.frame(1, 0x90, pack)


def test_daly_current_that_drops_to_zero_under_load_is_missing_once():
    rounds = [(2, 50), (2, 0), (2, 50), (0, 0), (2, 50), (2, 0), (2, 0), (2, -3000)]
    samples, status = parse("daly", *(daly_round(*each) for each in rounds))
    currents_a = [latest([sample])[CURRENT][0] for sample in samples if sample.quantity is CURRENT]
    assert (currents_a, status.rejected) == ([50, None, 50, 0, 50, None, 0, None], 3)


def test_daly_says_when_its_sign_is_set_wrongly(caplog):
    parse("daly", daly_round(1, 20) * 20, positive="charge")
    parse("daly", (daly_round(1, 20) + daly_round(2, 20)) * 20)
    assert not caplog.text
    parse("daly", daly_round(1, 20) * 20)
    assert caplog.text.count('set current.positive = "charge"') == 1


@pytest.mark.parametrize("base", [0, 1])
def test_daly_cells_keep_their_place_when_a_frame_is_lost(base):
    frames = [daly.frame(1, 0x95, struct.pack(">B3H", base + at, *[3000 + at] * 3)) for at in range(2)]
    samples, _ = parse("daly", *frames * 3, frames[1], *frames)
    assert [(sample.first, sample.values[0]) for sample in samples] == [
        (3 * at, (3000 + at) / 1000) for at in (0, 1, 0, 1, 0, 1, 1, 0, 1)
    ]


def test_vedirect_hex_lines_anywhere_and_any_checksum_byte():
    good = traffic("vedirect")
    for at in range(len(good) - 1):
        assert decode("vedirect", good[:at] + b":A0102000543\n" + good[at:]) == as_given_by("vedirect")
    blocks = [vedirect.block(b"\r\nV\t12000\r\nX\t" + b"A" * n + bytes([c])) for n in range(4) for c in range(59, 127)]
    assert set(b":\r\n\t") <= {each[-1] for each in blocks}
    samples, status = parse("vedirect", *blocks)
    assert (len(samples), status.rejected) == (len(blocks), 0)
