"""JBD UP16S rack boards. A frame is `address function first last length data`, big-endian, with Modbus's CRC."""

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
    counted,
    rated_count,
    soc_count,
    to_count,
)
from hal.boards.framing import Framing
from hal.interface import BoardState, Quantity, Reported, Thresholds, set_bits

_READ = 0x78  # 0x79 writes.
_STATUS, _PROTECTION = b"\x10\x00\x10\xa0", b"\x18\x00\x19\x00"
_HEAD = struct.Struct(">H2xIH4xH8xI4xH32x")  # 10 mV, 10 mA, SOC in 0.01 %, rated 10 mAh, faults, switches
_CUT_OFFS = struct.Struct(">6xH10xH")  # a cell's highest and lowest mV
_ZERO_A_COUNT, _ZERO_C_COUNT = 300_000, 500
_MAX_CELLS, _MAX_SENSORS = 16, 4
_ALARMS = {
    **alarms.from_bit(0, alarms.CELL_HIGH, alarms.CELL_LOW, alarms.PACK_HIGH, alarms.PACK_LOW),
    **alarms.from_bit(4, *2 * [alarms.CHARGE_CURRENT], *2 * [alarms.DISCHARGE_CURRENT]),
    **alarms.from_bit(8, alarms.CHARGE_HOT, alarms.CHARGE_COLD, alarms.DISCHARGE_HOT, alarms.DISCHARGE_COLD),
    **alarms.from_bit(12, alarms.SWITCHES_HOT, alarms.HOT, alarms.COLD, alarms.IMBALANCE),
    **alarms.from_bit(18, alarms.SHORT, alarms.SENSE_WIRE, alarms.SENSOR, alarms.SWITCH, alarms.SWITCH),
    26: alarms.INTERNAL,
}


def frame(address: int, block: bytes, data: bytes = b"") -> bytes:
    return modbus.frame(address, bytes([_READ]) + block + len(data).to_bytes(2) + data)


class Parser(FrameParser):
    framing = Framing(rb".[\x45\x78]....\x00.", 8, 265, lambda head: head[7] + 10, modbus.is_sound)

    def _decode(self, whole: bytes) -> Told | None:
        block, data = whole[2:6], whole[8:-2]
        if whole[:2] != bytes([self._address, _READ]) or not data:  # Without data, it is a request.
            return None
        if block == _PROTECTION:
            over_v, under_v = (count / 1000 or None for count in _CUT_OFFS.unpack_from(data))
            self._status.thresholds = Thresholds(over_v, under_v) if over_v or under_v else None
        if block != _STATUS:
            return Told({})
        pack, current, soc, rated, faults, switches = _HEAD.unpack_from(data)
        cells, rest = counted(data[_HEAD.size :], "H", "H")
        sensors, rest = counted(rest, "H", "H")
        [balancing] = struct.unpack_from(">2xH", rest)
        return Told(
            {
                Quantity.CURRENT_A: [(current - _ZERO_A_COUNT) / 100 if current else math.nan],
                Quantity.PACK_V: self._volts([pack], 100),
                Quantity.CELLS_V: self._volts(cells, 1000),
                Quantity.TEMPERATURES_C: [(raw - _ZERO_C_COUNT) / 10 if raw else math.nan for raw in sensors],
                Reported.BOARD_SOC: board_soc(soc, 10_000),
            },
            BoardState(
                charge_on=bool(switches & 2),
                discharge_on=bool(switches & 1),
                alarms=alarms.named(faults, _ALARMS),
                balancing=set_bits(balancing),
                rated_capacity_ah=rated / 100 or None,
            ),
        )


def reply(request: bytes, readings: Readings) -> bytes:
    if request[2:6] == _PROTECTION:
        return frame(request[0], _PROTECTION, bytes(_CUT_OFFS.size))
    [current_a], [pack_v] = readings[Quantity.CURRENT_A], readings[Quantity.PACK_V]
    cells = [to_count(cell_v, 1000) for cell_v in readings[Quantity.CELLS_V][:_MAX_CELLS]]
    sensors = [to_count(c + _ZERO_C_COUNT / 10, 10) for c in readings[Quantity.TEMPERATURES_C][:_MAX_SENSORS]]
    current = to_count(current_a + _ZERO_A_COUNT / 100, 100, 1, 2 * _ZERO_A_COUNT)
    soc, rated = soc_count(readings, 10_000, 0xFFFF), rated_count(readings, 100)
    words = [len(cells), *cells, len(sensors), *sensors, 0, 0]
    head = _HEAD.pack(to_count(pack_v, 100), current, soc, rated, 0, 3)
    return frame(request[0], _STATUS, head + struct.pack(f">{len(words)}H", *words))


def board(address: int) -> Board:
    return ProtectionBoard(
        baud=9600,
        parser=partial(Parser, address=address),
        polls=(Poll(frame(address, _STATUS), 1.0), Poll(frame(address, _PROTECTION), 0.7, RARELY)),
        reply=reply,
        max_cells=_MAX_CELLS,
        addressing=Addressing(address, range(1, 17), board),
    )


BOARD = board(1)
