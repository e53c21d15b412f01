"""JK-PB inverter boards on RS-485.

A Modbus write of 0 to a trigger register changes nothing, and brings a 300-byte little-endian record. The write's
acknowledgement follows, and only that says whose record it was.
"""

import math
import struct
from functools import partial

from hal.boards import alarms, modbus
from hal.boards.board import (
    RARELY,
    Addressing,
    Board,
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
from hal.boards.framing import Framing
from hal.interface import BoardState, Quantity, Reported, Thresholds

_HEAD, _RECORD_BYTES, _ACK_BYTES = b"\x55\xaa\xeb\x90", 300, 8
_SETTINGS, _STATUS = 1, 2
_TRIGGERS = {_STATUS: b"\x10\x16\x20\x00\x01", _SETTINGS: b"\x10\x16\x1e\x00\x01"}
_MODEL_REGISTER = 0x1400
_MAX_CELLS = 32
_CELLS_AT, _CELL_MASK_AT, _PACK_AT, _SWITCHES_AT, _SENSOR_MASK_AT, _CAPACITY_AT = 6, 70, 150, 198, 214, 130
_PACK = struct.Struct("<I4xi4xI2xBB")  # mV, mA, alarms, balancer, SOC in %
_SENSORS = (162, 0x02), (164, 0x04), (256, 0x10), (258, 0x20)  # each one's place, and its bit if it is fitted
_UNPLUGGED_DECIDEGREES = -1000  # An open input reads far below this.
_THRESHOLDS_AT = 18, 10, 50, 62, 138  # in the order of `Thresholds`, in mV and mA
_ALARMS = {
    **alarms.from_bit(0, alarms.SENSE_WIRE, alarms.SWITCHES_HOT, alarms.SENSE_WIRE, alarms.SENSOR),
    **alarms.from_bit(4, alarms.CELL_HIGH, alarms.PACK_HIGH, alarms.CHARGE_CURRENT, alarms.SHORT),
    **alarms.from_bit(8, alarms.CHARGE_HOT, alarms.CHARGE_COLD, alarms.INTERNAL, alarms.CELL_LOW, alarms.PACK_LOW),
    **alarms.from_bit(13, alarms.DISCHARGE_CURRENT, alarms.SHORT, alarms.DISCHARGE_HOT, alarms.SWITCH, alarms.SWITCH),
    **alarms.from_bit(20, alarms.SWITCH, alarms.HOT),
}


def frame(address: int, kind: int, data: bytes) -> bytes:
    record = (_HEAD + bytes([kind]) + data).ljust(_RECORD_BYTES - 1, b"\0")
    return record + bytes([sum(record) & 0xFF]) + modbus.frame(address, _TRIGGERS[kind])


def _is_sound(whole: bytes) -> bool:
    acknowledged = whole[-_ACK_BYTES:] == modbus.frame(whole[-_ACK_BYTES], _TRIGGERS[whole[4]])
    return acknowledged and sum(whole[: _RECORD_BYTES - 1]) & 0xFF == whole[_RECORD_BYTES - 1]


class Parser(FrameParser):
    # Some adapters give a zero each time that the board lets go of the line.
    framing = Framing(_HEAD + b"[\1\2]", 5, 312, lambda _: _RECORD_BYTES + _ACK_BYTES, _is_sound, most_zeros=4)

    def _decode(self, whole: bytes) -> Told | None:
        if whole[-_ACK_BYTES] != self._address:
            return None
        if whole[4] == _SETTINGS:
            *levels, rated_ah = (_number(whole, at, "i") / 1000 or None for at in (*_THRESHOLDS_AT, _CAPACITY_AT))
            self._status.thresholds = Thresholds(*levels) if any(levels) else None
            return Told({}, BoardState(rated_capacity_ah=rated_ah))
        cell_count = _number(whole, _CELL_MASK_AT, "I").bit_length()
        cells = struct.unpack_from(f"<{cell_count}H", whole, _CELLS_AT)
        pack, current, tripped, balancer, soc = _PACK.unpack_from(whole, _PACK_AT)
        sensors = [_number(whole, at, "h") if whole[_SENSOR_MASK_AT] & bit else None for at, bit in _SENSORS]
        while sensors and sensors[-1] is None:
            sensors.pop()
        return Told(
            {
                Quantity.CURRENT_A: [current / 1000],
                Quantity.PACK_V: self._volts([pack], 1000),
                Quantity.CELLS_V: self._volts(cells, 1000),
                Quantity.TEMPERATURES_C: [
                    math.nan if raw is None or raw < _UNPLUGGED_DECIDEGREES else raw / 10 for raw in sensors
                ],
                Reported.BOARD_SOC: board_soc(soc, 100),
            },
            BoardState(
                charge_on=bool(whole[_SWITCHES_AT]),
                discharge_on=bool(whole[_SWITCHES_AT + 1]),
                alarms=alarms.named(tripped, _ALARMS),
                balancing=extremes(cells) if balancer else (),
            ),
        )


def _number(record: bytes, at: int, code: str) -> int:
    return int(struct.unpack_from("<" + code, record, at)[0])


def reply(request: bytes, readings: Readings) -> bytes:
    record, [current_a], [pack_v] = bytearray(_RECORD_BYTES), readings[Quantity.CURRENT_A], readings[Quantity.PACK_V]
    if request[1:6] == _TRIGGERS[_SETTINGS]:
        struct.pack_into("<i", record, _CAPACITY_AT, rated_count(readings, 1000, 2**31 - 1))
        return frame(request[0], _SETTINGS, bytes(record[5:-1]))
    if math.isnan(current_a):
        return b""  # The protocol has no mark for it.
    cells = [to_count(cell_v, 1000) for cell_v in readings[Quantity.CELLS_V][:_MAX_CELLS]]
    struct.pack_into(f"<{len(cells)}H", record, _CELLS_AT, *cells)
    struct.pack_into("<I", record, _CELL_MASK_AT, 2 ** len(cells) - 1)
    pack, current = to_count(pack_v, 1000, 0, 2**31), to_count(current_a, 1000, -(2**31), 2**31 - 1)
    _PACK.pack_into(record, _PACK_AT, pack, current, 0, 0, soc_count(readings, 100, 0xFF))
    record[_SWITCHES_AT : _SWITCHES_AT + 2] = b"\1\1"
    for (at, bit), sensor_c in zip(_SENSORS, readings[Quantity.TEMPERATURES_C], strict=False):
        struct.pack_into("<h", record, at, to_count(sensor_c, 10, -0x8000, 0x7FFF))
        record[_SENSOR_MASK_AT] |= 0 if math.isnan(sensor_c) else bit
    return frame(request[0], _STATUS, bytes(record[5:-1]))


def model_request(address: int) -> bytes:
    """A plain read, whose reply from a JK starts with its model's name."""
    return modbus.read(address, modbus.HOLDING, _MODEL_REGISTER, 8)


def board(address: int) -> Board:
    status, settings = (modbus.frame(address, _TRIGGERS[kind] + b"\2\0\0") for kind in (_STATUS, _SETTINGS))
    return ProtectionBoard(
        baud=115_200,
        parser=partial(Parser, address=address),
        polls=(Poll(status, 1.0), Poll(settings, 0.25, RARELY)),
        reply=reply,
        max_cells=_MAX_CELLS,
        # At 0 the board is the bus's master, and to every other device a write there is a broadcast.
        addressing=Addressing(address, range(1, 16), board),
    )


BOARD = board(1)
