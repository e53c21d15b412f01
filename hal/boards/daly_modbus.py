"""Daly boards that speak Modbus, in its two register maps.

Board N of the newer map is asked at 0x80 + N and answers from 0x50 + N. The older map is always at 0xD2.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from hal.boards import alarms, daly, modbus
from hal.boards.board import (
    RARELY,
    Addressing,
    Board,
    Decoded,
    FrameParser,
    Poll,
    ProtectionBoard,
    Readings,
    Told,
    board_soc,
    rated_count,
    soc_count,
    to_count,
)
from hal.interface import BoardState, Quantity, Reported, Thresholds, set_bits

_ASKED_AT, _ANSWERS_FROM, _D2 = 0x80, 0x50, 0xD2
_MAX_SENSORS = 8
# Each read's first register and count. They avoid the registers that hold the board's password.
_VALUES, _STATE, _CAPACITY, _LEVELS = (0x00, 0x40), (0x41, 0x3E), (0x109, 4), (0x130, 0x18)
_D2_VALUES, _D2_LONG_VALUES, _D2_SETTINGS = (0x00, 0x3E), (0x00, 0x50), (0x80, 0x29)


class _Map(NamedTuple):
    sensors: int  # The cells fill the registers before it.
    pack: int  # voltage, current, SOC
    counts: int  # cells, sensors
    switches: int  # charge, discharge


_NEW, _OLD = _Map(0x30, 0x38, 0x3C, 0x52), _Map(0x20, 0x28, 0x31, 0x35)


class _Parser(FrameParser):
    def _values(self, words: Sequence[int], at: _Map) -> Decoded:
        (pack, current, soc), (cell_count, sensor_count) = words[at.pack :][:3], words[at.counts :][:2]
        if cell_count > at.sensors or sensor_count > _MAX_SENSORS:
            raise ValueError
        sensors = words[at.sensors :][:sensor_count]
        return {
            Quantity.CURRENT_A: [(current - daly.ZERO_A_COUNT) / 10 if 0 < current < 0xFFFF else math.nan],
            Quantity.PACK_V: self._volts([pack], 10),
            Quantity.CELLS_V: self._volts(words[:cell_count], 1000),
            Quantity.TEMPERATURES_C: [raw - daly.ZERO_C_COUNT if 0 < raw < 0xFF else math.nan for raw in sensors],
            Reported.BOARD_SOC: board_soc(soc, 1000),
        }

    def _cut_offs(self, over_mv: int, under_mv: int, *currents: int) -> None:
        currents_a = (abs(count - daly.ZERO_A_COUNT) / 10 if 0 < count < 0xFFFF else None for count in currents)
        if 0 < under_mv < over_mv < 0xFFFF:
            self._status.thresholds = Thresholds(over_mv / 1000, under_mv / 1000, *currents_a)


def _mask(words: Sequence[int]) -> int:
    return sum(word << 16 * place for place, word in enumerate(words))


class Parser(_Parser):
    framing = modbus.replies((modbus.HOLDING, 2 * count) for _, count in (_VALUES, _STATE, _CAPACITY, _LEVELS))

    def _decode(self, whole: bytes) -> Told | None:
        if whole[0] != _ANSWERS_FROM + self._address:
            return None
        words = modbus.registers(whole)
        if len(words) == _VALUES[1]:
            return Told(self._values(words, _NEW))
        if len(words) == _STATE[1]:
            *cells, charge, discharge = words[0x4F - _STATE[0] :][:5]
            return Told({}, BoardState(bool(charge), bool(discharge), balancing=set_bits(_mask(cells))))
        if len(words) == _CAPACITY[1]:
            return Told({}, BoardState(rated_capacity_ah=(words[0] << 16 | words[1]) / 1000 or None))
        self._cut_offs(words[0x01], words[0x05], words[0x11], words[0x16])
        return Told({})


class D2Parser(_Parser):
    framing = modbus.replies((modbus.HOLDING, 2 * count) for _, count in (_D2_VALUES, _D2_LONG_VALUES, _D2_SETTINGS))

    def _decode(self, whole: bytes) -> Told | None:
        if whole[0] != _D2:
            return None
        words = modbus.registers(whole)
        if len(words) == _D2_SETTINGS[1]:
            self._cut_offs(words[12], words[14], words[20], words[22])
            return Told({}, BoardState(rated_capacity_ah=words[0] / 10 or None))
        works, charge, discharge = words[_OLD.switches - 1 :][:3]
        tripped = alarms.named(_mask(words[0x3A:0x3E]), daly.ALARMS)
        return Told(
            self._values(words, _OLD), BoardState(bool(charge), bool(discharge), tripped, None if works else ())
        )


def reply(request: bytes, readings: Readings) -> bytes:
    at, address = (_OLD, _D2) if request[0] == _D2 else (_NEW, request[0] - _ASKED_AT + _ANSWERS_FROM)
    [current_a], [pack_v] = readings[Quantity.CURRENT_A], readings[Quantity.PACK_V]
    cells = [to_count(cell_v, 1000) for cell_v in readings[Quantity.CELLS_V][: at.sensors]]
    sensors = [to_count(c + daly.ZERO_C_COUNT, 1) for c in readings[Quantity.TEMPERATURES_C][:_MAX_SENSORS]]
    current = to_count(current_a + daly.ZERO_A_COUNT / 10, 10, 1, 0xFFFE)
    runs: dict[int, Sequence[int]] = {
        0: cells,
        at.sensors: sensors,
        at.pack: (to_count(pack_v, 10), current, soc_count(readings, 1000, 0xFFFF)),
        at.counts: (len(cells), len(sensors)),
        at.switches: (1, 1),
        _D2_SETTINGS[0]: [rated_count(readings, 10)],
        _CAPACITY[0]: divmod(rated_count(readings, 1000, 2**31), 0x10000),
    }
    return modbus.answer(address, request, dict(each for first, run in runs.items() for each in enumerate(run, first)))


def board(address: int) -> Board:
    reads = (_VALUES, _STATE, _CAPACITY, _LEVELS)
    values, state, *settings = (modbus.read(_ASKED_AT + address, modbus.HOLDING, *read) for read in reads)
    return ProtectionBoard(
        baud=9600,
        parser=partial(Parser, address=address),
        polls=(Poll(values, 0.5), Poll(state, 0.5), *(Poll(request, 0.4, RARELY) for request in settings)),
        reply=reply,
        max_cells=_NEW.sensors,
        addressing=Addressing(address, range(1, 17), board),
    )


BOARD = board(1)
D2_BOARD = ProtectionBoard(
    baud=9600,
    parser=D2Parser,
    polls=(
        Poll(modbus.read(_D2, modbus.HOLDING, *_D2_VALUES), 1.0),
        Poll(modbus.read(_D2, modbus.HOLDING, *_D2_SETTINGS), 0.4, RARELY),
    ),
    reply=reply,
    max_cells=_OLD.sensors,
)
