"""JK boards on their UART-TTL (GPS) port. A frame is `4E 57`, a length, a header, tagged fields and a sum.

A reply holds the board's settings password, so no part of one is ever logged.
"""

import math
import re
import struct

from hal.boards import alarms
from hal.boards.board import (
    FrameParser,
    Poll,
    ProtectionBoard,
    Readings,
    Told,
    board_soc,
    extremes,
    rated_count,
    soc_count,
    to_count,
)
from hal.boards.framing import Framer, Framing
from hal.interface import BoardState, Kind, Quantity, Reported, Status, Thresholds

_READ_ALL, _FROM_BOARD, _FROM_HOST = 0x06, 0x00, 0x03
_HEAD_BYTES, _TAIL_BYTES = 11, 9
_CELLS, _PACK, _CURRENT, _SOC, _SENSOR_COUNT, _VERSION = 0x79, 0x83, 0x84, 0x85, 0x86, 0xC0
_TRIPPED, _SWITCHES, _RATED = 0x8B, 0x8C, 0xAA
_PASSWORD = re.compile(rb"(?<=\xb2).{10}(?=\xb3)|(?<=\xb1.\xb2).{1,10}", re.DOTALL)
_ALARMS = {
    **alarms.from_bit(1, alarms.SWITCHES_HOT, alarms.PACK_HIGH, alarms.PACK_LOW, alarms.HOT, alarms.CHARGE_CURRENT),
    **alarms.from_bit(6, alarms.DISCHARGE_CURRENT, alarms.IMBALANCE, alarms.HOT, alarms.COLD),
    **alarms.from_bit(10, alarms.CELL_HIGH, alarms.CELL_LOW, alarms.INTERNAL, alarms.INTERNAL),
}
_SENSORS = 0x81, 0x82  # 0x80 is on the switches, not on a cell.
# In the order of `Thresholds`, each with its counts per volt or amp.
_THRESHOLDS = (0x90, 1000), (0x93, 1000), (0x99, 1), (0x97, 1), (0x9B, 1000)
_CHARGING, _OLD_ZERO_A_COUNT = 0x8000, 10_000
_FIRST_COLD_COUNT = 100
_NO_SOC = 0xFF
_MAX_CELLS = 64
_FIELD_BYTES = {
    **dict.fromkeys([*range(0x80, 0x88), *range(0x8A, 0x8D), *range(0x8E, 0xA9), 0xAD, 0xB0], 2),
    **dict.fromkeys([0x85, 0x86, 0x9D, 0xA9, 0xAB, 0xAC, 0xAE, 0xAF, 0xB1, 0xB3, 0xB8, _VERSION], 1),
    **dict.fromkeys([0x89, 0xAA, 0xB5, 0xB6, 0xB9], 4),
    **{0xB2: 10, 0xB4: 8, 0xB7: 15, 0xBA: 24},
}


def frame(sender: int, data: bytes) -> bytes:
    length = _HEAD_BYTES + len(data) + _TAIL_BYTES - 2
    summed = struct.pack(">2sH4xBBB", b"NW", length, _READ_ALL, sender, sender == _FROM_BOARD) + data + b"\0\0\0\0\x68"
    return summed + struct.pack(">2xH", sum(summed) & 0xFFFF)


_FRAMING = Framing(
    head=rb"NW.{6}[\x03\x06]\x00\x01",  # Some firmware answers as if to a read of one field.
    head_bytes=_HEAD_BYTES,
    max_bytes=512,
    size=lambda head: int.from_bytes(head[2:4]) + 2,
    is_sound=lambda whole: whole[-5] == 0x68 and sum(whole[:-4]) & 0xFFFF == int.from_bytes(whole[-2:]),
)


class Parser(FrameParser):
    framing = _FRAMING

    def _decode(self, whole: bytes) -> Told:
        fields = _fields(whole[_HEAD_BYTES:-_TAIL_BYTES])
        numbers = {tag: int.from_bytes(field) for tag, field in fields.items()}
        cells = list(struct.iter_unpack(">BH", fields[_CELLS]))
        if [number for number, _ in cells] != list(range(1, len(cells) + 1)):
            raise ValueError
        levels = [numbers.get(tag, 0) / per_unit or None for tag, per_unit in _THRESHOLDS]
        if any(levels):
            self._status.thresholds = Thresholds(*levels)
        sensors = [numbers[tag] for tag in _SENSORS[: numbers.get(_SENSOR_COUNT)]]
        readings: dict[Kind, list[float]] = {
            Quantity.CURRENT_A: self._current_a(numbers[_CURRENT], numbers.get(_VERSION)),
            Quantity.PACK_V: self._volts([numbers[_PACK]], 100),
            Quantity.CELLS_V: self._volts((count for _, count in cells), 1000),
            # 100 is -1 °C. Where firmware counts from 101 instead, this reads one kelvin too cold, the safe side.
            Quantity.TEMPERATURES_C: [raw if raw < _FIRST_COLD_COUNT else 99 - raw for raw in sensors],
            Reported.BOARD_SOC: board_soc(numbers.get(_SOC, _NO_SOC), 100),
        }
        state = BoardState(rated_capacity_ah=numbers.get(_RATED) or None)
        if _TRIPPED in numbers:
            state = state._replace(alarms=alarms.named(numbers[_TRIPPED], _ALARMS))
        if (switches := numbers.get(_SWITCHES)) is not None:
            balancing = extremes([count for _, count in cells]) if switches & 4 else ()
            state = state._replace(charge_on=bool(switches & 1), discharge_on=bool(switches & 2), balancing=balancing)
        return Told(readings, state)

    def _current_a(self, count: int, version: int | None) -> list[float]:
        if version == 1:
            return [(count - _CHARGING if count & _CHARGING else -count) / 100]
        if version == 0:
            return [(_OLD_ZERO_A_COUNT - count) / 100]
        self._warn_once("the board does not say how its current is coded; take `current` from another source")
        self._status.rejected += 1
        return []


def _fields(data: bytes) -> dict[int, bytes]:
    """Up to the first unknown tag, whose size nothing tells."""
    fields, at = {}, 0
    while at + 1 < len(data) and ((tag := data[at]) == _CELLS or tag in _FIELD_BYTES):
        start, size = (at + 2, data[at + 1]) if tag == _CELLS else (at + 1, _FIELD_BYTES[tag])
        at = start + size
        if at > len(data):
            raise ValueError
        fields[tag] = data[start:at]
    return fields


def without_password(stream: bytes) -> bytes:
    """Of the same length. A sound frame stays sound, and a damaged one is blanked too."""

    def blanked(data: bytes) -> bytes:
        return _PASSWORD.sub(lambda found: bytes(len(found[0])), data)

    if b"NW" not in stream:
        return stream
    parts = []
    for whole in Framer(_FRAMING, Status("")).feed(stream):
        before, _, stream = stream.partition(whole)
        summed = blanked(whole[:-4])
        parts += [blanked(before), summed, whole[-4:-2], (sum(summed) & 0xFFFF).to_bytes(2)]
    return b"".join([*parts, blanked(stream)])


def reply(_request: bytes, readings: Readings) -> bytes:
    [current_a], [pack_v] = readings[Quantity.CURRENT_A], readings[Quantity.PACK_V]
    sensors_c = readings[Quantity.TEMPERATURES_C][: len(_SENSORS)]
    if any(map(math.isnan, [current_a, *sensors_c])):
        return b""  # The protocol has no mark for these.
    cells_v = readings[Quantity.CELLS_V][:_MAX_CELLS]
    cells = b"".join(struct.pack(">BH", number, to_count(cell_v, 1000)) for number, cell_v in enumerate(cells_v, 1))
    degrees = [to_count(sensor_c, 1, -99, 99) for sensor_c in sensors_c]
    numbers = {
        **{tag: degree if degree >= 0 else 99 - degree for tag, degree in zip(_SENSORS, degrees, strict=False)},
        _PACK: to_count(pack_v, 100),
        _CURRENT: to_count(abs(current_a), 100, 0, _CHARGING - 1) | _CHARGING * (current_a > 0),
        _SOC: soc_count(readings, 100, _NO_SOC),
        _SENSOR_COUNT: len(degrees),
        _TRIPPED: 0,
        _SWITCHES: 3,
        _RATED: rated_count(readings, 1),
        _VERSION: 1,
    }
    rest = b"".join(bytes([tag]) + number.to_bytes(_FIELD_BYTES[tag]) for tag, number in numbers.items())
    return frame(_FROM_BOARD, bytes([_CELLS, len(cells)]) + cells + rest)


BOARD = ProtectionBoard(
    baud=115_200,
    parser=Parser,
    polls=(Poll(frame(_FROM_HOST, b"\0"), 1.0),),
    reply=reply,
    max_cells=_MAX_CELLS,
)
