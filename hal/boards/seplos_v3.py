"""Seplos V3 boards, on plain Modbus RTU. They answer at address 0 too."""

import math
import struct
from functools import partial

from hal.boards import alarms, modbus, seplos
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
    celsius,
    decikelvin,
    rated_count,
    soc_count,
    to_count,
)
from hal.interface import BoardState, Quantity, Reported, Thresholds, set_bits

# Each read's first register and count. The maker calls them PIA, PIB, PIC and SPA.
_PACK, _CELLS, _STATE, _SETTINGS = (0x1000, 0x11), (0x1100, 0x1A), (0x1200, 0x90), (0x1300, 0x6A)
_STATE_BYTES = _STATE[1] // 8
_MAX_CELLS, _MAX_SENSORS = 16, 4
_RATED_AT, _SWITCHES_AT = 0x58, 15
_ALARMS = {
    **seplos.VOLTAGE_AND_TEMPERATURE_ALARMS,
    **alarms.from_bit(25, *2 * [alarms.CHARGE_CURRENT], "", *2 * [alarms.DISCHARGE_CURRENT], alarms.SHORT),
}


class Parser(FrameParser):
    framing = modbus.replies(
        [(modbus.COILS, _STATE_BYTES), *((modbus.INPUT, 2 * count) for _, count in (_PACK, _CELLS, _SETTINGS))]
    )
    _cells_due = False
    _sensor_count = _MAX_SENSORS
    _cell_count = 0  # until the settings have come

    def _decode(self, whole: bytes) -> Told | None:
        if whole[0] != self._address:
            return None
        # The summary of a whole bank is as long as the cells' reply, so that counts only right after the pack's.
        cells_due, self._cells_due = self._cells_due, False
        if whole[1] == modbus.COILS:
            data = whole[3:-2]
            tripped = alarms.named(int.from_bytes(data[9:13], "little"), _ALARMS)
            switches, balancing = data[_SWITCHES_AT], set_bits(int.from_bytes(data[6:8], "little"))
            return Told({}, BoardState(bool(switches & 2), bool(switches & 1), tripped, balancing))
        words = modbus.registers(whole)
        if len(words) == _PACK[1]:
            self._cells_due = True
            pack, current, soc = struct.unpack_from(">Hh6xH", whole, 3)
            pack_v, share = self._volts([pack], 100), board_soc(soc, 1000)
            return Told({Quantity.CURRENT_A: [current / 100], Quantity.PACK_V: pack_v, Reported.BOARD_SOC: share})
        if len(words) == _SETTINGS[1]:
            self._sensor_count, self._cell_count = min(words[0], _MAX_SENSORS), min(words[1], _MAX_CELLS)
            discharge_a = min(words[0x1D], 0x10000 - words[0x1D])  # It is negative.
            levels = words[0x0D] / 1000, words[0x11] / 1000, words[0x17], discharge_a, words[0x50] / 1000
            self._status.thresholds = Thresholds(*(level or None for level in levels)) if any(levels) else None
            return Told({}, BoardState(rated_capacity_ah=words[_RATED_AT] / 100 or None))
        if not cells_due:
            return None
        cells, sensors = words[:_MAX_CELLS], words[_MAX_CELLS:][: self._sensor_count]
        cells_v = self._volts(cells[: self._cell_count] or _unpadded(cells), 1000)
        return Told({Quantity.CELLS_V: cells_v, Quantity.TEMPERATURES_C: celsius(_unpadded(sensors))})


def _unpadded(counts: tuple[int, ...]) -> tuple[int, ...]:
    return counts[: max((place + 1 for place, count in enumerate(counts) if count), default=0)]


def reply(request: bytes, readings: Readings) -> bytes:
    address, [current_a], [pack_v] = request[0], readings[Quantity.CURRENT_A], readings[Quantity.PACK_V]
    if request[1] == modbus.COILS:
        state = (bytes(_SWITCHES_AT) + b"\3").ljust(_STATE_BYTES, b"\0")
        return modbus.frame(address, bytes([modbus.COILS, _STATE_BYTES]) + state)
    if math.isnan(current_a):
        return b""  # The protocol has no mark for it.
    cells = [to_count(cell_v, 1000) for cell_v in readings[Quantity.CELLS_V][:_MAX_CELLS]]
    sensors = decikelvin(readings[Quantity.TEMPERATURES_C][:_MAX_SENSORS])
    pack = to_count(pack_v, 100), to_count(current_a, 100, -0x8000, 0x7FFF), 0, 0, 0, soc_count(readings, 1000, 0xFFFF)
    values = [
        *enumerate(pack, _PACK[0]),
        *enumerate(cells, _CELLS[0]),
        *enumerate(sensors, _CELLS[0] + _MAX_CELLS),
        *enumerate([len(sensors), len(cells)], _SETTINGS[0]),
        (_SETTINGS[0] + _RATED_AT, rated_count(readings, 100)),
    ]
    return modbus.answer(address, request, dict(values))


def board(address: int) -> Board:
    return ProtectionBoard(
        baud=19_200,
        parser=partial(Parser, address=address),
        polls=(
            Poll(modbus.read(address, modbus.INPUT, *_PACK), 0.2),
            Poll(modbus.read(address, modbus.INPUT, *_CELLS), 0.3),
            Poll(modbus.read(address, modbus.COILS, *_STATE), 0.5),
            Poll(modbus.read(address, modbus.INPUT, *_SETTINGS), 0.4, RARELY),
        ),
        reply=reply,
        max_cells=_MAX_CELLS,
        addressing=Addressing(address, range(16), board),
    )


BOARD = board(0)
