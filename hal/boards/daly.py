"""Daly boards on their UART port. A frame is `A5 address command 08`, eight big-endian data bytes and a sum."""

import math
import struct
from functools import partial

from hal.boards import alarms
from hal.boards.board import (
    RARELY,
    Addressing,
    Board,
    BoardParser,
    Direction,
    Poll,
    ProtectionBoard,
    Readings,
    board_soc,
    rated_count,
    soc_count,
    to_count,
)
from hal.boards.framing import Framer, Framing
from hal.interface import BoardState, Quantity, Reported, Sample, Status, set_bits

_FIRST_HOST, _UART_HOST = 0x40, 0x80  # Board N is asked at 0x3F + N, and answers with N.
_RATING, _PACK, _STATE, _COUNTS, _CELLS, _SENSORS, _BALANCING, _TRIPPED = 0x50, 0x90, *range(0x93, 0x99)
_PADDING = b"\xaa" * 8  # Boards are said to misread a long run of zeros.
_IDLE, _CHARGING, _DISCHARGING = range(3)
ZERO_A_COUNT, ZERO_C_COUNT = 30_000, 40
# In the first four bytes, each event has a bit that warns and then one that trips.
ALARMS = {
    **{1: alarms.CELL_HIGH, 3: alarms.CELL_LOW, 5: alarms.PACK_HIGH, 7: alarms.PACK_LOW},
    **{9: alarms.CHARGE_HOT, 11: alarms.CHARGE_COLD, 13: alarms.DISCHARGE_HOT, 15: alarms.DISCHARGE_COLD},
    **{17: alarms.CHARGE_CURRENT, 19: alarms.DISCHARGE_CURRENT, 25: alarms.IMBALANCE},
    **alarms.from_bit(32, *2 * [alarms.SWITCHES_HOT], *2 * [alarms.SENSOR], *4 * [alarms.SWITCH]),
    **alarms.from_bit(40, alarms.INTERNAL, alarms.SENSE_WIRE, alarms.SENSOR, alarms.INTERNAL),
    50: alarms.SHORT,
}
_MAX_CELLS, _MAX_SENSORS = 48, 21
_CLEAR_CURRENT_A = 1.0
_CONTRADICTIONS = 5  # in a row; fewer can come from a current that turns between two requests
_MAX_VOTES = 3


def frame(address: int, command: int, data: bytes = b"") -> bytes:
    summed = bytes([0xA5, address, command, 8]) + data.ljust(8, b"\0")
    return summed + bytes([sum(summed) & 0xFF])


_FRAMING = Framing(
    head=rb"\xa5[\x01-\x10][\x50\x90-\x98]\x08",
    head_bytes=4,
    max_bytes=13,
    size=lambda _: 13,
    is_sound=lambda whole: sum(whole[:-1]) & 0xFF == whole[-1],
)


class Parser(BoardParser):
    def __init__(self, status: Status, positive: Direction, address: int | None = None) -> None:
        super().__init__(status, positive)
        self._address = address
        self._framer = Framer(_FRAMING, status)
        self._counts: dict[int, int] = {}
        self._state, self._current_a, self._contradictions = _IDLE, 0.0, 0
        self._previous = 0, 0  # command and first data byte
        self._votes_for_zero = 0  # whether the frames of a reply are numbered from 0 or from 1

    def feed(self, data: bytes, time_s: float) -> list[Sample]:
        samples = []
        for whole in self._framer.feed(data):
            if self._address not in (None, whole[1]):
                continue
            self._status.received += 1
            command, body = whole[2], whole[4:-1]
            if command == _PACK:
                pack, current, soc = struct.unpack(">H2xHH", body)
                samples.append(Sample(time_s, Quantity.CURRENT_A, [self._current(current)]))
                samples.append(Sample(time_s, Quantity.PACK_V, self._volts([pack], 10)))
                if values := board_soc(soc, 1000):
                    samples.append(Sample(time_s, Reported.BOARD_SOC, values))
            elif command == _STATE:
                self._state = body[0]
                self._status.tell(time_s, BoardState(charge_on=bool(body[1]), discharge_on=bool(body[2])))
            elif command == _BALANCING:
                self._status.tell(time_s, BoardState(balancing=set_bits(int.from_bytes(body[:6], "little"))))
            elif command == _TRIPPED:
                self._status.tell(time_s, BoardState(alarms=alarms.named(int.from_bytes(body, "little"), ALARMS)))
            elif command == _RATING:
                self._status.tell(time_s, BoardState(rated_capacity_ah=int.from_bytes(body[:4]) / 1000 or None))
            elif command == _COUNTS:
                self._counts = {_CELLS: body[0], _SENSORS: body[1]}
            elif command in (_CELLS, _SENSORS):
                samples += self._numbered(command, body, time_s)
            self._previous = command, body[0]
        return samples

    def _current(self, count: int) -> float:
        current_a, before_a = (count - ZERO_A_COUNT) / 10, self._current_a
        flows = self._state in (_CHARGING, _DISCHARGING)
        # Under load, some boards report no current for one reading.
        dropped_out = current_a == 0 and flows and abs(before_a) >= _CLEAR_CURRENT_A
        if count in (0, 0xFFFF) or dropped_out:
            self._current_a = 0.0
            self._status.rejected += 1
            return math.nan
        self._current_a = current_a
        if flows and abs(current_a) >= _CLEAR_CURRENT_A:
            positive = "charge" if (current_a > 0) == (self._state == _CHARGING) else "discharge"
            self._contradictions = 0 if positive == self._positive else self._contradictions + 1
            if self._contradictions == _CONTRADICTIONS:
                self._warn_once(f'the board\'s state contradicts its current; set current.positive = "{positive}"')
        return current_a

    def _numbered(self, command: int, body: bytes, time_s: float) -> list[Sample]:
        number = body[0]
        if number <= 1 and self._previous != (command, 0):  # By votes, so that one lost frame shifts no cell.
            self._votes_for_zero = min(max(self._votes_for_zero + 1 - 2 * number, -_MAX_VOTES), _MAX_VOTES)
        counts = list(struct.unpack_from(">3H" if command == _CELLS else "7B", body, 1))
        first = (number - (self._votes_for_zero <= 0)) * len(counts)
        if not 0 <= first < (_MAX_CELLS if command == _CELLS else _MAX_SENSORS):
            self._status.rejected += any(counts)
            return []
        if command in self._counts:
            del counts[max(0, self._counts[command] - first) :]
        else:
            while counts and not counts[-1]:  # Padding.
                counts.pop()
        if not counts:
            return []
        if command == _CELLS:
            return [Sample(time_s, Quantity.CELLS_V, self._volts(counts, 1000), first)]
        sensors_c = [count - ZERO_C_COUNT if count else math.nan for count in counts]
        return [Sample(time_s, Quantity.TEMPERATURES_C, sensors_c, first)]


def reply(request: bytes, readings: Readings) -> bytes:
    """Its state follows the usual firmware, whose current is positive on discharge."""
    command, [current_a], [pack_v] = request[2], readings[Quantity.CURRENT_A], readings[Quantity.PACK_V]
    cells = [to_count(cell_v, 1000) for cell_v in readings[Quantity.CELLS_V][:_MAX_CELLS]]
    sensors = [to_count(c + ZERO_C_COUNT, 1, 0, 0xFF) for c in readings[Quantity.TEMPERATURES_C][:_MAX_SENSORS]]
    if command == _PACK:
        current = to_count(current_a + ZERO_A_COUNT / 10, 10, 1, 0xFFFE)
        bodies = [struct.pack(">H2xHH", to_count(pack_v, 10), current, soc_count(readings, 1000, 0xFFFF))]
    elif command == _STATE:
        bodies = [bytes([_DISCHARGING if current_a > 0.05 else _CHARGING if current_a < -0.05 else _IDLE, 1, 1])]
    elif command == _COUNTS:
        bodies = [bytes([len(cells), len(sensors)])]
    elif command == _RATING:
        bodies = [rated_count(readings, 1000, 2**31).to_bytes(4)]
    elif command in (_BALANCING, _TRIPPED):
        bodies = [b""]
    else:
        data, size = (struct.pack(f">{len(cells)}H", *cells), 6) if command == _CELLS else (bytes(sensors), 7)
        bodies = [bytes([at // size + 1]) + data[at : at + size] for at in range(0, len(data), size)]
    address = 1 if request[1] == _UART_HOST else request[1] - _FIRST_HOST + 1
    return b"".join(frame(address, command, body) for body in bodies)


def board(address: int | None) -> Board:
    """Without an address, it is whichever board is on a UART port."""
    host = _UART_HOST if address is None else _FIRST_HOST + address - 1
    # The state comes just before the current that it checks, and the cells just after. Sixteen frames take 0.22 s.
    waits_s = {_COUNTS: 0.1, _SENSORS: 0.15, _STATE: 0.1, _PACK: 0.1, _CELLS: 0.35, _BALANCING: 0.1, _TRIPPED: 0.1}
    polls = [Poll(frame(host, command, _PADDING), wait_s) for command, wait_s in waits_s.items()]
    return ProtectionBoard(
        baud=9600,
        positive="discharge",
        parser=partial(Parser, address=address),
        polls=(*polls, Poll(frame(host, _RATING, _PADDING), 0.1, RARELY)),
        reply=reply,
        max_cells=_MAX_CELLS,
        addressing=None if address is None else Addressing(address, range(1, 17), board),
    )


BOARD, UART_BOARD = board(1), board(None)
