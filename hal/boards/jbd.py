"""JBD (Xiaoxiang, Overkill Solar) boards. A frame is `DD register status length data checksum 77`, big-endian."""

import math
import struct

from hal.boards.board import (
    PROTECTION_BOARD_ERROR,
    Board,
    BoardParser,
    Direction,
    Poll,
    Readings,
    board_soc,
    soc_count,
    to_count,
)
from hal.boards.framing import Framer, Framing
from hal.interface import Kind, Quantity, Reported, Sample, Status

_READ, _BASICS, _CELLS = 0xA5, 0x03, 0x04
_MAX_CELLS = _MAX_SENSORS = 64
_ZERO_C_DECIKELVIN = 2731
_BASICS_HEAD = struct.Struct(">Hh15xBBBB")  # 10 mV, 10 mA, SOC in %, switches, cells, sensors
_BOTH_SWITCHES_ON, _OTHER_UNITS = 0x03, 0x80


def frame(first: int, second: int, data: bytes = b"") -> bytes:
    summed = bytes([second, len(data)]) + data
    return bytes([0xDD, first]) + summed + struct.pack(">HB", -sum(summed) & 0xFFFF, 0x77)


_FRAMING = Framing(
    head=rb"\xdd[\x03-\x05][\x00\x80].",
    head_bytes=4,
    max_bytes=255 + 7,
    size=lambda head: head[3] + 7,
    is_sound=lambda whole: whole == frame(whole[1], whole[2], whole[4:-3]),
)


class Parser(BoardParser):
    def __init__(self, status: Status, positive: Direction) -> None:
        super().__init__(status, positive)
        self._framer = Framer(_FRAMING, status)
        self._cell_count: int | None = None

    def feed(self, data: bytes, time_s: float) -> list[Sample]:
        samples = []
        for whole in self._framer.feed(data):
            try:
                readings = self._decode(whole[1], whole[2], whole[4:-3])
            except (ValueError, struct.error):
                self._status.rejected += 1
            else:
                self._status.received += 1
                samples += [Sample(time_s, quantity, values) for quantity, values in readings.items() if values]
        return samples

    def _decode(self, register: int, error: int, data: bytes) -> Readings:
        if error:
            raise ValueError
        if register == _BASICS:
            return self._basics(data)
        if register == _CELLS:
            # The checksum leaves the register out, so only the length shows that these are cells.
            count = self._cell_count or len(data) // 2
            return {Quantity.CELLS_V: self._volts(struct.unpack(f">{count}H", data), 1000)}
        return {}

    def _basics(self, data: bytes) -> Readings:
        pack, current, soc, switches, cell_count, sensor_count = _BASICS_HEAD.unpack_from(data)
        sensors = struct.unpack_from(f">{sensor_count}H", data, _BASICS_HEAD.size)
        self._cell_count = cell_count
        readings: dict[Kind, list[float]] = {
            Quantity.CURRENT_A: [current / 100],
            Quantity.PACK_V: self._volts([pack], 100),
            Quantity.TEMPERATURES_C: [(raw - _ZERO_C_DECIKELVIN) / 10 if raw else math.nan for raw in sensors],
            Reported.BOARD_SOC: board_soc(soc, 100),
        }
        if switches & _OTHER_UNITS:
            self._warn_once("the board flags a unit of current that is not known; take `current` from another source")
            self._status.rejected += 1
            del readings[Quantity.CURRENT_A]
        return readings


def reply(request: bytes, readings: Readings) -> bytes:
    cells = [to_count(cell_v, 1000) for cell_v in readings[Quantity.CELLS_V][:_MAX_CELLS]]
    if request[2] == _CELLS:
        return frame(_CELLS, 0, struct.pack(f">{len(cells)}H", *cells))
    [current_a], [pack_v] = readings[Quantity.CURRENT_A], readings[Quantity.PACK_V]
    if math.isnan(current_a):
        return frame(_BASICS, 0x80)
    sensors_c = readings[Quantity.TEMPERATURES_C][:_MAX_SENSORS]
    sensors = [to_count(sensor_c + _ZERO_C_DECIKELVIN / 10, 10) for sensor_c in sensors_c]
    current = to_count(current_a, 100, -0x8000, 0x7FFF)
    soc = soc_count(readings, 100, 0xFF)
    head = _BASICS_HEAD.pack(to_count(pack_v, 100), current, soc, _BOTH_SWITCHES_ON, len(cells), len(sensors))
    return frame(_BASICS, 0, head + struct.pack(f">{len(sensors)}H", *sensors))


BOARD = Board(
    baud=9600,
    positive="charge",
    parser=Parser,
    # The cells follow the current closely, since they are fused against it.
    polls=(Poll(frame(_READ, _BASICS), 0.15), Poll(frame(_READ, _CELLS), 0.85)),
    reply=reply,
    max_cells=_MAX_CELLS,
    current_error=PROTECTION_BOARD_ERROR,
    protects=True,
)
