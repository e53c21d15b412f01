"""Seplos V2 boards."""

import struct
from collections.abc import Sequence

from hal.boards import alarms, ascii_boards
from hal.boards.board import Readings, Told, board_soc, rated_count, soc_count, to_count
from hal.interface import BoardState, Quantity, Reported, set_bits

_VALUES = struct.Struct(">hH2xB2xHH14x")  # 10 mA, 10 mV, the count of further words, SOC in 0.1 %, rated 10 mAh
_STATE = struct.Struct("<2xBxIxBH")  # the count of further bytes, events, switches, balancing
_WORDS, _STATE_BYTES = 10, 20
# Each event has a bit that warns, and then one that trips. V3 has the same.
VOLTAGE_AND_TEMPERATURE_ALARMS = {
    **{1: alarms.CELL_HIGH, 3: alarms.CELL_LOW, 5: alarms.PACK_HIGH, 7: alarms.PACK_LOW},
    **{9: alarms.CHARGE_HOT, 11: alarms.CHARGE_COLD, 13: alarms.DISCHARGE_HOT, 15: alarms.DISCHARGE_COLD},
}
_ALARMS = {**VOLTAGE_AND_TEMPERATURE_ALARMS, 25: alarms.CHARGE_CURRENT, 27: alarms.DISCHARGE_CURRENT}


class Parser(ascii_boards.AsciiParser):
    cell_sensors = slice(-2)

    def _values(self, tail: bytes) -> Told:
        current, pack, words, soc, rated = _VALUES.unpack(tail)
        if words != _WORDS:
            raise ValueError
        pack_v, share = self._volts([pack], 100), board_soc(soc, 1000)
        return Told(
            {Quantity.CURRENT_A: [current / 100], Quantity.PACK_V: pack_v, Reported.BOARD_SOC: share},
            BoardState(rated_capacity_ah=rated / 100 or None),
        )

    def _alarms(self, tail: bytes) -> BoardState:
        count, events, switches, balancing = _STATE.unpack_from(tail)
        if len(tail) != 3 + count:
            raise ValueError
        return BoardState(bool(switches & 2), bool(switches & 1), alarms.named(events, _ALARMS), set_bits(balancing))


def _emulated(readings: Readings) -> tuple[Sequence[float], bytes]:
    [current_a], [pack_v] = readings[Quantity.CURRENT_A], readings[Quantity.PACK_V]
    current, soc = to_count(current_a, 100, -0x8000, 0x7FFF), soc_count(readings, 1000, 0xFFFF)
    tail = _VALUES.pack(current, to_count(pack_v, 100), _WORDS, soc, rated_count(readings, 100))
    return [*readings[Quantity.TEMPERATURES_C][:4], 25.0, 25.0], tail


reply = ascii_boards.replier(_emulated, _STATE.pack(_STATE_BYTES, 0, 3, 0).ljust(3 + _STATE_BYTES, b"\0"))
BOARD = ascii_boards.board(0, parser=Parser, reply=reply, baud=19_200, addresses=range(16))
