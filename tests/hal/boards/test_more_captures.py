"""Real frames of the RS-485 boards and of rarer firmware, with the current in each device's own sign."""

import json
import re

import pytest
from boards import CELLS, CURRENT, PACK, SENSORS, SOC, latest, parse

from hal.boards import BOARDS, modbus
from hal.boards.capture import Wiretap
from hal.interface import BoardState, Thresholds


@pytest.fixture
def text(data):
    return lambda name: next((data / "captures" / "more-boards").glob(f"{name}*")).read_text()


def labelled(text):
    return {label: bytes.fromhex(frame) for label, frame in map(str.split, text.splitlines())}


def logged(text, arrow):
    return [bytes.fromhex(re.sub("[.:]", "", frame)) for frame in re.findall(rf"{arrow} ([0-9A-F.:]+)", text)]


def listed(text):
    return bytes.fromhex("".join(re.findall(r"0x(\w\w)\b", text)))


def summary(samples):
    """Current, pack voltage, SOC, sensors, and the cells' count, lowest and highest."""
    heard = latest(samples)
    cells_v = heard[CELLS]
    assert sum(cells_v) == pytest.approx(heard[PACK][0], abs=0.11)
    return *heard[CURRENT], *heard[PACK], *heard[SOC], heard[SENSORS], len(cells_v), min(cells_v), max(cells_v)


@pytest.mark.parametrize("zero", [b"", b"\0"])
def test_jk_pb(text, zero):
    frames = labelled(text("jk-pb"))
    status_reply = frames["STATUS_RESPONSE"] + zero + frames["FC16_ACK"] + zero
    settings_reply = frames["SETTINGS_RESPONSE"] + zero + modbus.frame(3, bytes.fromhex("10161e0001")) + zero
    samples, status = parse("jk-pb", status_reply, settings_reply, address=3)
    assert summary(samples) == (0, 52.695, 0.55, [19.5, 19.8, 19.4, 19.9], 16, 3.293, 3.294)
    assert (status.board(), status.rejected) == (BoardState(True, True, (), (), 280), 0)
    assert status.thresholds == Thresholds(3.65, 2.7, 60, 100, 3.44)
    assert parse("jk-pb", status_reply, address=1)[0] == parse("jk-pb", frames["STATUS_RESPONSE"], address=3)[0] == []


def test_two_jbd_up16s_on_one_bus(text):
    log = text("JBD-UP16S")
    assert {poll.request for poll in BOARDS["jbd-up16s"].at(2).polls} <= set(logged(log, ">>>"))
    bus = logged(log, "(?:<<<|>>>)")
    (first, master), (second, slave) = (parse("jbd-up16s", *bus, address=address) for address in (1, 2))
    assert summary(first[:5]) == (0, 53.17, 0.6095, [20.9, 20.4, 21.0, 21.2], 16, 3.317, 3.331)
    assert summary(second[:5]) == (0, 53.21, 0.73, [21.4, 21.3, 22.0, 21.8], 16, 3.322, 3.329)
    assert (len(first), len(second), master.rejected) == (40, 40, 0)
    assert master.board() == slave.board() == BoardState(True, True, (), (), 100)
    assert (master.thresholds, slave.thresholds) == (Thresholds(3.65, 2.5), None)


def test_daly_modbus(text):
    requests, replies = logged(text("ess-dl"), ">>>"), logged(text("ess-dl"), "<<<")
    assert [poll.request for poll in BOARDS["daly-modbus"].polls[:2]] == requests[:2]
    assert summary(parse("daly-modbus", replies[0])[0]) == (-8.9, 53.0, 0.864, [22] * 4, 16, 3.312, 3.317)
    # The log reads all the settings at once, so the two parts that the driver asks for are cut from that.
    settings = dict(enumerate(modbus.registers(next(reply for reply in replies if reply[2] == 0xA2)), 0x100))
    parts = [modbus.answer(0x51, poll.request, settings) for poll in BOARDS["daly-modbus"].polls[2:]]
    samples, status = parse("daly-modbus", *replies, *parts)
    assert sum(sample.quantity is CELLS for sample in samples) == requests.count(requests[0])
    assert (status.board(), status.thresholds) == (
        BoardState(True, True, None, (), 314),
        Thresholds(3.55, 2.7, 200, 200),
    )
    assert b"123456" not in b"".join(parts)


def test_daly_modbus_d2(text):
    lines = [line for line in text("daly_bms_blue").splitlines() if line.startswith("0x")]
    samples, status = parse("daly-modbus-d2", *map(listed, lines))
    assert summary(samples[:5]) == (-2.5, 52.5, 0.561, [13] * 4, 16, 3.281, 3.283)
    assert (status.received, status.rejected, status.board()) == (len(lines), 0, BoardState(True, True, (), ()))


def test_seplos_v3(text):
    # The log wrote 0x0A as a backslash, and one 0x14 as text. Each frame's own CRC confirms the repair.
    stream = listed(text("seplos-v3")).replace(b"\\", b"\n").replace(b"x14", b"\x14")
    samples, status = parse("seplos-v3", stream, address=1)
    assert summary(samples) == (0, 52.86, 0.48, [22.9, 22.1, 22.2, 22.8], 16, 3.303, 3.304)
    assert status.board() == BoardState(True, True, (), ())
    assert parse("seplos-v3", stream, address=0)[0] == []  # the bank's summary, which is not cells

    halves = [stream[stream.index(b"\xe0\x04\x6a" + start) + 3 :][:0x6A] for start in (b"\0\4", b"\n\xab")]
    status = parse("seplos-v3", modbus.frame(0, b"\4\xd4" + b"".join(halves)))[1]
    assert (status.thresholds.under_v, status.thresholds.charge_a, status.thresholds.discharge_a) == (2.7, 210, 210)
    assert (status.thresholds.over_v, status.board().rated_capacity_ah) == (3.6, 280)


def test_seplos_v2(data):
    captures = json.loads((data / "captures" / "seplos-v2" / "frames.json").read_text())
    assert len(captures) == 6
    for capture in captures:
        frame, expected = capture["response_ascii"].encode() + b"\r", capture["expected"]
        samples, status = parse("seplos", frame)
        assert latest(samples) == {
            CURRENT: [expected["current_A"]],
            PACK: [expected["pack_V"]],
            CELLS: [cell_mv / 1000 for cell_mv in expected["cells_mV"]],
            SENSORS: expected["temps_C"][:4],
            SOC: [round(expected["soc_pct"] / 100, 6)],
        }
        assert status.board().rated_capacity_ah == 180


def test_pace():
    """The examples in nkinnan/esphome-pace-bms."""
    assert [poll.request for poll in BOARDS["pace"].polls] == [b"~25014642E00201FD30\r", b"~25014644E00201FD2E\r"]
    samples, status = parse(
        "pace",
        b"~25014600F07A0001100CC70CC80CC70CC70CC70CC50CC60CC70CC70CC60CC70CC60CC60CC70CC60CC7060B9B0B990B990B990BB30BBC",
        b"FF1FCCCD12D303286A008C2710E1E4\r",
        b"~25014600004C000110000000000000000000000000000000000600000000000000000000000E000000000000EF3A\r",
    )
    assert summary(samples) == (-2.25, 52.429, 0.465784, [24.0, 23.8, 23.8, 23.8], 16, 3.269, 3.272)
    assert status.board() == BoardState(True, True, (), (), 100)


def test_pylontech():
    """A UP2500, from the tests of Frankkkkk/python-pylontech."""
    frame = b"~20024600D05E1002080D020D020D020D030D000D010D010D03050B7D0B690B690B690B73FFFA680EFFFF04FFFF00000174E401B198E906\r"  # noqa: E501
    samples, status = parse("pylontech", frame)
    assert summary(samples) == (-0.6, 26.638, 0.86, [19, 19, 19, 20], 8, 3.328, 3.331)
    assert status.board().rated_capacity_ah == 111
    assert parse("seplos", frame, address=2)[0] == []


def test_jbd_with_the_old_header_and_with_a_longer_reply(text):
    samples, status = parse("jbd", *labelled(text("jbd-old")).values())
    assert summary(samples) == (0, 49.84, 0, [18.5, 18.0], 12, 4.15, 4.159)
    assert status.board() == BoardState(True, True, (), (), 10)
    samples, status = parse("jbd", *labelled(text("jbd-22s")).values())
    assert latest(samples) == {CURRENT: [0], PACK: [59.48], SENSORS: [23.0, 23.7, 23.6], SOC: [0.38]}
    assert status.board().rated_capacity_ah == 369


def test_damaged_daly_bursts(text):
    stale, cut = (latest(parse("daly", burst)[0]) for burst in labelled(text("daly-a5")).values())
    assert stale[CELLS][:4] == [3.281, 3.28, 3.278, 3.28] and len(stale[CELLS]) == 18
    assert cut[CELLS][9:16] == [3.379, 3.378, 3.375, None, None, None, 3.378]
    assert (cut[PACK], cut[CURRENT], cut[SOC]) == ([54.0], [29.4], [0.646])


def test_a_jk_that_answers_with_command_3_and_a_capture_of_it_without_its_password(text):
    [frame] = labelled(text("jk-uart-command")).values()
    samples, status = parse("jk", frame)
    assert summary(samples) == (4.53, 55.78, 1, [28, 30], 14, 3.981, 3.988)
    assert status.board() == BoardState(True, True, (), (), 234)
    tap, stream = Wiretap(), frame + frame[: frame.index(b"123456") + 6] + frame
    for at in range(0, len(stream), 3):
        tap.add(0.0, stream[at : at + 3], sent=False)
    kept = b"".join(piece.data for piece in tap.pieces())
    assert b"1234" not in kept and parse("jk", kept)[0] == 2 * samples
