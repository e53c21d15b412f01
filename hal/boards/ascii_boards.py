"""What the drivers of Pylontech, PACE and Seplos V2 share: two reads, whose replies start alike.

A reply does not name its command. After two leading bytes, each has a counted list for the cells and one for the
sensors: of words for the values, and of bytes for the alarms. Only the right reading leaves a tail that fits.
"""

import abc
import math
import struct
from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar

from hal.boards import ascii_frames
from hal.boards.ascii_frames import BATTERY, NORMAL, Message
from hal.boards.board import (
    Addressing,
    Board,
    FrameParser,
    Poll,
    ProtectionBoard,
    Readings,
    Told,
    celsius,
    counted,
    decikelvin,
    to_count,
)
from hal.interface import BoardState, Quantity

_VALUES, _ALARMS = 0x42, 0x44  # These read in all three makes. Higher codes differ, and some of them write.
_MAX_CELLS = 16


class AsciiParser(FrameParser):
    framing = ascii_frames.FRAMING._replace(max_bytes=512)
    version: ClassVar[int] = 0x20
    cell_sensors: ClassVar[slice]  # The others are on the board or in the air.

    @abc.abstractmethod
    def _values(self, tail: bytes) -> Told:
        """Raises if the tail is not this make's."""

    @abc.abstractmethod
    def _alarms(self, tail: bytes) -> BoardState:
        """Likewise."""

    def _decode(self, whole: bytes) -> Told | None:
        message = ascii_frames.decode(whole)
        if message.address != self._address or not message.is_reply:
            return None
        if (message.version, message.device_type, message.code) != (self.version, BATTERY, NORMAL):
            raise ValueError
        try:
            cells, sensors, tail = _lists(message.info, "H")
            told = self._values(tail)
        except (ValueError, struct.error):
            return Told({}, self._alarms(_lists(message.info, "B")[2]))
        cells_v, sensors_c = self._volts(cells, 1000), celsius(sensors[self.cell_sensors])
        return told._replace(readings={**told.readings, Quantity.CELLS_V: cells_v, Quantity.TEMPERATURES_C: sensors_c})


def _lists(info: bytes, code: str) -> tuple[Sequence[int], Sequence[int], bytes]:
    cells, rest = counted(info[2:], "B", code)
    sensors, tail = counted(rest, "B", code)
    if not cells:
        raise ValueError
    return cells, sensors, tail


def replier(
    values: Callable[[Readings], tuple[Sequence[float], bytes]], no_alarms: bytes
) -> Callable[[bytes, Readings], bytes]:
    """An emulator. `values` gives all the make's sensors and its tail, and `no_alarms` is the other reply's tail."""

    def reply(request: bytes, readings: Readings) -> bytes:
        asked = ascii_frames.decode(request)
        if math.isnan(readings[Quantity.CURRENT_A][0]):
            return b""  # The protocol has no mark for it.
        sensors_c, tail = values(readings)
        lists = [to_count(cell_v, 1000) for cell_v in readings[Quantity.CELLS_V][:_MAX_CELLS]], decikelvin(sensors_c)
        if asked.code == _VALUES:
            data = b"".join(struct.pack(f">B{len(each)}H", len(each), *each) for each in lists) + tail
        else:
            data = b"".join(bytes([len(each)]) + bytes(len(each)) for each in lists) + no_alarms
        return ascii_frames.encode(asked._replace(code=NORMAL, info=bytes([0, asked.address]) + data))

    return reply


def board(
    address: int, *, parser: type[AsciiParser], reply: Callable[[bytes, Readings], bytes], baud: int, addresses: range
) -> Board:
    requests = (Message(address, command, bytes([address]), parser.version) for command in (_VALUES, _ALARMS))
    board_at = partial(board, parser=parser, reply=reply, baud=baud, addresses=addresses)
    return ProtectionBoard(
        baud=baud,
        parser=partial(parser, address=address),
        polls=tuple(Poll(ascii_frames.encode(request), 0.5) for request in requests),
        reply=reply,
        max_cells=_MAX_CELLS,
        addressing=Addressing(address, addresses, board_at),
    )
