"""Addresses, echoes, what boards say of themselves, and that nothing which is sent can change one."""

import itertools
import re
import subprocess
import sys

import pytest
from boards import CURRENT, READINGS, latest, parse, traffic

from hal.boards import BOARDS, ascii_frames, daly, jbd, jbd_up16s, jk, jk_pb, modbus
from hal.boards.echo import EchoFilter
from hal.boards.search import ORDER, candidates
from hal.interface import BoardState, Status

ADDRESSED = [protocol for protocol in BOARDS if BOARDS[protocol].addressing]


@pytest.mark.parametrize("protocol", ADDRESSED)
def test_a_parser_takes_only_the_replies_of_its_own_address(protocol):
    boards = {3: READINGS, 4: {**READINGS, CURRENT: [7.0]}}
    bus = b"".join(traffic(protocol, readings, address) for address, readings in boards.items()) * 2
    for address, readings in boards.items():
        samples, status = parse(protocol, bus, address=address)
        assert (latest(samples), status.rejected) == (readings, 0)
        assert samples == 2 * parse(protocol, traffic(protocol, readings, address), address=address)[0]
    samples, status = parse(protocol, bus, address=5)
    assert (samples, status.received, status.board()) == ([], 0, BoardState())


def test_a_jk_pb_record_is_not_given_to_the_next_board_that_acknowledges():
    theirs, ours = (jk_pb.reply(BOARDS["jk-pb"].at(address).polls[0].request, READINGS) for address in (2, 1))
    assert parse("jk-pb", theirs[:300], ours[1:])[0] == []


def test_an_echo_is_removed_however_it_is_split_and_a_pause_frees_what_only_looked_like_one():
    stream = b"ab<ask>cd<as<ask>e<a"
    for size in range(1, len(stream)):
        echo = EchoFilter([b"<ask>"])
        heard = b"".join(echo.feed(stream[at : at + size]) for at in range(0, len(stream), size))
        assert (heard, echo.feed(b"")) == (b"abcd<ase", b"<a")


def writes_in(stream):
    """Every sound frame of any make, from any byte on, that is not a known read."""
    for at in range(len(stream)):
        rest = stream[at : at + 40]
        is_daly = rest[0] == 0xA5 and len(rest) > 12 and sum(rest[:12]) & 0xFF == rest[12]
        if is_daly and rest[2] not in (0x50, *range(0x90, 0x99)):
            yield rest[:13]
        if rest[:2] == b"\xdd\x5a" or (rest[:2] == b"NW" and rest[8] != 0x06):
            yield rest
        if (text := re.match(rb"~[0-9A-F]{6}(..)", rest)) and text[1] not in (b"42", b"44"):
            yield rest
        if len(rest) > 7 and rest[1] in (5, 6, 15, 16, 22, 23, 0x79):
            yield from (rest[:size] for size in range(8, len(rest) + 1) if modbus.is_sound(rest[:size]))


def test_the_judge_knows_each_makes_write():
    writes = [
        daly.frame(0x40, 0xDA),
        jbd.frame(0x5A, 0xE1, b"\0\1"),
        jk.frame(3, b"\xab\0")[:8] + b"\2",
        ascii_frames.encode(ascii_frames.Message(1, 0x9A)),
        modbus.frame(0x81, bytes.fromhex("0601220000")),
    ]
    assert all(list(writes_in(b"noise" + write)) for write in writes)


@pytest.mark.parametrize("protocol", BOARDS)
def test_no_request_is_a_write_to_any_make_but_jk_pbs_two_triggers(protocol):
    addressing = BOARDS[protocol].addressing
    for address in addressing.allowed if addressing else [None]:
        polls = itertools.islice(BOARDS[protocol].at(address).turns(), 20)
        writes = {write[1:-2].hex() for write in writes_in(b"".join(poll.request for poll in polls))}
        assert writes == ({"1016200001020000", "10161e0001020000"} if protocol == "jk-pb" else set())


def test_the_search_knows_every_protocol_and_its_probes_do_not_join_into_a_write():
    assert sorted(ORDER) == sorted(BOARDS)
    tried = [each for each in candidates(ORDER) if each.board.polls]
    probes = [
        jk_pb.model_request(each.address) if each.protocol == "jk-pb" else each.board.polls[0].request for each in tried
    ]
    assert list(writes_in(b"".join(probes))) == []


def altered(frame, changes):
    return bytes(changes.get(at, byte) for at, byte in enumerate(frame))


def replies(protocol):
    return [BOARDS[protocol].reply(poll.request, READINGS) for poll in BOARDS[protocol].polls]


def ascii_state(protocol, tail):
    message = ascii_frames.decode(replies(protocol)[1])
    return ascii_frames.encode(message._replace(info=message.info[: -len(tail)] + tail))


# In each, a cell is too high, the charge switch is open and the third cell balances. The places are the makers'.
TRIPPED = {
    "jbd": lambda: jbd.frame(3, 0, altered(replies("jbd")[0][4:-3], {13: 4, 17: 1, 20: 2})),
    "daly": lambda: daly.frame(1, 0x93, b"\0\0\1") + daly.frame(1, 0x97, b"\4") + daly.frame(1, 0x98, b"\3"),
    "jk": lambda: jk.frame(0, replies("jk")[0][11:-9].replace(b"\x8b\0\0\x8c\0\3", b"\x8b\4\0\x8c\0\6")),
    "jk-pb": lambda: jk_pb.frame(1, 2, altered(replies("jk-pb")[0], {166: 0x10, 172: 1, 198: 0})[5:299]),
    "jbd-up16s": lambda: jbd_up16s.frame(
        1, b"\x10\0\x10\xa0", altered(replies("jbd-up16s")[0][8:-2], {27: 1, 33: 1, 85: 4})
    ),
    "seplos": lambda: ascii_state("seplos", altered(bytes(20), {1: 3, 6: 1, 7: 4})),
    "seplos-v3": lambda: modbus.frame(0, b"\1\x12" + altered(bytes(18), {6: 4, 9: 3, 15: 1})),
    "pace": lambda: ascii_state("pace", altered(bytes(12), {3: 1, 5: 4, 9: 4})),
}


@pytest.mark.parametrize("protocol", TRIPPED)
def test_a_tripped_board_says_so(protocol):
    balancing = (2, 3) if protocol.startswith("jk") else (2,)  # An active balancer works on the lowest cell too.
    assert parse(protocol, TRIPPED[protocol]())[1].board()[:4] == (False, True, ("cell overvoltage",), balancing)


@pytest.mark.parametrize("protocol", [protocol for protocol in BOARDS if BOARDS[protocol].protects])
def test_an_emulated_board_is_on_and_has_a_capacity(protocol):
    status: Status = parse(protocol, traffic(protocol))[1]
    state = status.board()
    assert (state.charge_on, state.discharge_on, state.rated_capacity_ah, status.thresholds) == (True, True, 100, None)
    assert not (state.alarms or state.balancing)


def test_only_the_drivers_that_need_pymodbus_load_it():
    code = "import sys, hal.boards.search as s; s.BOARDS['jk'], s.BOARDS['pace']; sys.exit('pymodbus' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
