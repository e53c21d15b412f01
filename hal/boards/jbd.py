"""JBD (Xiaoxiang, Overkill Solar) boards. A frame is `DD register status length data checksum 77`, big-endian."""

import math
import struct

from hal.boards import alarms
from hal.boards.board import (
    FrameParser,
    Poll,
    ProtectionBoard,
    Readings,
    Told,
    board_soc,
    celsius,
    decikelvin,
    rated_count,
    soc_count,
    to_count,
)
from hal.boards.framing import Framing
from hal.interface import BoardState, Kind, Quantity, Reported, set_bits

_READ, _BASICS, _CELLS = 0xA5, 0x03, 0x04
_MAX_CELLS = _MAX_SENSORS = 64
# 10 mV, 10 mA, rated 10 mAh, balancing from cell 1 and from 17, protections, SOC in %, switches, cells, sensors
_BASICS_HEAD = struct.Struct(">Hh2xH4xHHHxBBBB")
_BOTH_SWITCHES_ON, _OTHER_UNITS = 0x03, 0x80
_ALARMS = {
    **alarms.from_bit(0, alarms.CELL_HIGH, alarms.CELL_LOW, alarms.PACK_HIGH, alarms.PACK_LOW),
    **alarms.from_bit(4, alarms.CHARGE_HOT, alarms.CHARGE_COLD, alarms.DISCHARGE_HOT, alarms.DISCHARGE_COLD),
    **alarms.from_bit(8, alarms.CHARGE_CURRENT, alarms.DISCHARGE_CURRENT, alarms.SHORT, alarms.INTERNAL, alarms.LOCKED),
}


def frame(first: int, second: int, data: bytes = b"") -> bytes:
    summed = bytes([second, len(data)]) + data
    return bytes([0xDD, first]) + summed + struct.pack(">HB", -sum(summed) & 0xFFFF, 0x77)


class Parser(FrameParser):
    framing = Framing(
        head=rb"\xdd[\x03-\x05\xa5][\x00\x80].",
        head_bytes=4,
        max_bytes=255 + 7,
        size=lambda head: head[3] + 7,
        is_sound=lambda whole: whole == frame(whole[1], whole[2], whole[4:-3]),
    )
    _cell_count = 0

    def _decode(self, whole: bytes) -> Told:
        register, error, data = whole[1], whole[2], whole[4:-3]
        if error:
            raise ValueError
        if register == _READ:  # Old firmware does not name the register. Its basics have an odd length.
            register = _BASICS if len(data) % 2 else _CELLS
        if register == _BASICS:
            return self._basics(data)
        if register == _CELLS:
            # The checksum leaves the register out, so only the length shows that these are cells.
            count = self._cell_count or len(data) // 2
            return Told({Quantity.CELLS_V: self._volts(struct.unpack(f">{count}H", data), 1000)})
        return Told({})

    def _basics(self, data: bytes) -> Told:
        pack, current, rated, low, high, tripped, soc, switches, cell_count, sensors = _BASICS_HEAD.unpack_from(data)
        sensors_c = celsius(struct.unpack_from(f">{sensors}H", data, _BASICS_HEAD.size))
        self._cell_count = cell_count
        readings: dict[Kind, list[float]] = {
            Quantity.CURRENT_A: [current / 100],
            Quantity.PACK_V: self._volts([pack], 100),
            Quantity.TEMPERATURES_C: sensors_c,
            Reported.BOARD_SOC: board_soc(soc, 100),
        }
        if switches & _OTHER_UNITS:
            self._warn_once("the board flags a unit of current that is not known; take `current` from another source")
            self._status.rejected += 1
            del readings[Quantity.CURRENT_A]
            rated = 0  # Its unit is in the same doubt.
        state = BoardState(
            charge_on=bool(switches & 1),
            discharge_on=bool(switches & 2),
            alarms=alarms.named(tripped, _ALARMS),
            balancing=set_bits(high << 16 | low),
            rated_capacity_ah=rated / 100 or None,
        )
        return Told(readings, state)


def reply(request: bytes, readings: Readings) -> bytes:
    cells = [to_count(cell_v, 1000) for cell_v in readings[Quantity.CELLS_V][:_MAX_CELLS]]
    if request[2] == _CELLS:
        return frame(_CELLS, 0, struct.pack(f">{len(cells)}H", *cells))
    [current_a], [pack_v] = readings[Quantity.CURRENT_A], readings[Quantity.PACK_V]
    if math.isnan(current_a):
        return frame(_BASICS, 0x80)
    sensors = decikelvin(readings[Quantity.TEMPERATURES_C][:_MAX_SENSORS])
    pack = to_count(pack_v, 100), to_count(current_a, 100, -0x8000, 0x7FFF), rated_count(readings, 100)
    head = _BASICS_HEAD.pack(
        *pack, 0, 0, 0, soc_count(readings, 100, 0xFF), _BOTH_SWITCHES_ON, len(cells), len(sensors)
    )
    return frame(_BASICS, 0, head + struct.pack(f">{len(sensors)}H", *sensors))


BOARD = ProtectionBoard(
    baud=9600,
    parser=Parser,
    # The cells follow the current closely, since they are fused against it.
    polls=(Poll(frame(_READ, _BASICS), 0.15), Poll(frame(_READ, _CELLS), 0.85)),
    reply=reply,
    max_cells=_MAX_CELLS,
)
