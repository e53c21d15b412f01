"""PACE boards with protocol version 25, as in many rack batteries."""

import struct
from collections.abc import Sequence

from hal.boards import alarms, ascii_boards
from hal.boards.board import Readings, Told, board_soc, rated_count, soc_count, to_count
from hal.interface import BoardState, Quantity, Reported, set_bits

_VALUES = struct.Struct(">hHHBH2xH")  # 10 mA, mV, 10 mAh left, the count of further words, 10 mAh when full and rated
_STATE = struct.Struct(">3xBBBxBH2x")  # protections 1 and 2, switches, faults, balancing
_WORDS, _MOST_EXTRA_BYTES = 3, 4  # Some firmware appends more.
_CHARGE_ON, _DISCHARGE_ON = 0x02, 0x04
_ALARMS = {
    **alarms.from_bit(0, alarms.CELL_HIGH, alarms.CELL_LOW, alarms.PACK_HIGH, alarms.PACK_LOW),
    **alarms.from_bit(4, alarms.CHARGE_CURRENT, alarms.DISCHARGE_CURRENT, alarms.SHORT),
    **alarms.from_bit(8, alarms.CHARGE_HOT, alarms.DISCHARGE_HOT, alarms.CHARGE_COLD, alarms.DISCHARGE_COLD),
    **alarms.from_bit(12, alarms.SWITCHES_HOT, alarms.HOT, alarms.COLD),
    **alarms.from_bit(16, alarms.SWITCH, alarms.SWITCH, alarms.SENSOR, "", alarms.SENSE_WIRE, alarms.INTERNAL),
}


class Parser(ascii_boards.AsciiParser):
    version = 0x25
    cell_sensors = slice(4)

    def _values(self, tail: bytes) -> Told:
        current, pack, left, words, full, rated = _VALUES.unpack_from(tail)
        if words < _WORDS:
            raise ValueError
        pack_v, share = self._volts([pack], 1000), board_soc(left, full)
        return Told(
            {Quantity.CURRENT_A: [current / 100], Quantity.PACK_V: pack_v, Reported.BOARD_SOC: share},
            BoardState(rated_capacity_ah=rated / 100 or None),
        )

    def _alarms(self, tail: bytes) -> BoardState:
        first, second, switches, faults, balancing = _STATE.unpack_from(tail)
        if len(tail) > _STATE.size + _MOST_EXTRA_BYTES:
            raise ValueError
        tripped = alarms.named(first | second << 8 | faults << 16, _ALARMS)
        return BoardState(bool(switches & _CHARGE_ON), bool(switches & _DISCHARGE_ON), tripped, set_bits(balancing))


def _emulated(readings: Readings) -> tuple[Sequence[float], bytes]:
    [current_a], [pack_v] = readings[Quantity.CURRENT_A], readings[Quantity.PACK_V]
    current, full = to_count(current_a, 100, -0x8000, 0x7FFF), rated_count(readings, 100, 0xFFFE)
    tail = _VALUES.pack(current, to_count(pack_v, 1000), soc_count(readings, full, 0xFFFF), _WORDS, full, full)
    return readings[Quantity.TEMPERATURES_C][:4], tail


reply = ascii_boards.replier(_emulated, _STATE.pack(0, 0, _CHARGE_ON | _DISCHARGE_ON, 0, 0))
BOARD = ascii_boards.board(1, parser=Parser, reply=reply, baud=9600, addresses=range(16))
