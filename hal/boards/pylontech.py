"""One Pylontech low-voltage module on its RS-485 port. The first of a stack has address 2."""

import struct
from collections.abc import Sequence

from hal.boards import alarms, ascii_boards
from hal.boards.board import Readings, Told, board_soc, rated_count, soc_count, to_count
from hal.interface import BoardState, Quantity, Reported

_VALUES = struct.Struct(">hHHBH2x")  # 100 mA, mV, mAh left, the count of further items, mAh when full
_SMALL, _LARGE = 2, 4  # Above 65 Ah, both charges follow again in three bytes each.
_STATE = struct.Struct(">3xBB3x")  # protections, switches
_CHARGE_ON, _DISCHARGE_ON = 0x02, 0x04
_ALARMS = {
    **alarms.from_bit(0, alarms.PACK_HIGH, alarms.CELL_LOW, alarms.CHARGE_CURRENT),
    **alarms.from_bit(4, alarms.DISCHARGE_CURRENT, alarms.DISCHARGE_HOT, alarms.CHARGE_HOT, alarms.PACK_LOW),
}


class Parser(ascii_boards.AsciiParser):
    cell_sensors = slice(1, None)

    def _values(self, tail: bytes) -> Told:
        current, pack, left, items, full = _VALUES.unpack_from(tail)
        if items == _LARGE:
            left, full = map(int.from_bytes, struct.unpack("3s3s", tail[_VALUES.size :]))
        elif (items, len(tail)) != (_SMALL, _VALUES.size):
            raise ValueError
        pack_v, share = self._volts([pack], 1000), board_soc(left, full)
        return Told(
            {Quantity.CURRENT_A: [current / 10], Quantity.PACK_V: pack_v, Reported.BOARD_SOC: share},
            BoardState(rated_capacity_ah=full / 1000 or None),
        )

    def _alarms(self, tail: bytes) -> BoardState:
        tripped, switches = _STATE.unpack_from(tail)
        if len(tail) > _STATE.size + 1:
            raise ValueError
        return BoardState(bool(switches & _CHARGE_ON), bool(switches & _DISCHARGE_ON), alarms.named(tripped, _ALARMS))


def _emulated(readings: Readings) -> tuple[Sequence[float], bytes]:
    [current_a], [pack_v] = readings[Quantity.CURRENT_A], readings[Quantity.PACK_V]
    head = _VALUES.pack(to_count(current_a, 10, -0x8000, 0x7FFF), to_count(pack_v, 1000), 0xFFFF, _LARGE, 0xFFFF)
    full = rated_count(readings, 1000, 0xFFFFFE)
    tail = head + soc_count(readings, full, 0xFFFFFF).to_bytes(3) + full.to_bytes(3)
    return [25.0, *readings[Quantity.TEMPERATURES_C][:4]], tail


reply = ascii_boards.replier(_emulated, _STATE.pack(0, _CHARGE_ON | _DISCHARGE_ON))
BOARD = ascii_boards.board(2, parser=Parser, reply=reply, baud=115_200, addresses=range(2, 0x80))
