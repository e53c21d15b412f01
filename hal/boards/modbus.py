"""Modbus RTU for the drivers that speak it.

pymodbus makes the frames. `Framer` finds them, since pymodbus's own search drops all that follows a damaged one.
"""

import re
import struct
from collections.abc import Callable, Iterable, Mapping

from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu.bit_message import ReadCoilsRequest
from pymodbus.pdu.register_message import ReadHoldingRegistersRequest, ReadInputRegistersRequest

from hal.boards.framing import Framing

COILS, HOLDING, INPUT = 1, 3, 4
_READS: dict[int, Callable[..., ModbusPDU]] = {
    COILS: ReadCoilsRequest,
    HOLDING: ReadHoldingRegistersRequest,
    INPUT: ReadInputRegistersRequest,
}
_ERROR = 0x80
_RTU = FramerRTU(DecodePDU(is_server=False))


def frame(address: int, pdu: bytes) -> bytes:
    return _RTU.encode(pdu, address, 0)


def is_sound(whole: bytes) -> bool:
    return FramerRTU.check_CRC(whole[:-2], int.from_bytes(whole[-2:]))


def read(address: int, function: int, first: int, count: int) -> bytes:
    return _RTU.buildFrame(_READS[function](dev_id=address, address=first, count=count))


def replies(shapes: Iterable[tuple[int, int]]) -> Framing:
    """From any address. A reply does not name its registers, so each read needs its own function and byte count."""
    heads = b"|".join(re.escape(bytes(shape)) for shape in shapes)
    return Framing(b".(?:%s)" % heads, 3, 260, lambda head: head[2] + 5, is_sound)


def any_reply(function: int) -> Framing:
    """Refusals too."""
    head = b".[\\x%02x\\x%02x]." % (function, function | _ERROR)
    return Framing(head, 3, 260, lambda head: 5 if head[1] & _ERROR else head[2] + 5, is_sound)


def registers(whole: bytes) -> tuple[int, ...]:
    return struct.unpack(f">{whole[2] // 2}H", whole[3:-2])


def answer(address: int, request: bytes, values: Mapping[int, int]) -> bytes:
    """For emulators: the registers that `request` reads, with 0 for those that are not given."""
    function, first, count = struct.unpack_from(">xBHH", request)
    words = (values.get(register, 0) & 0xFFFF for register in range(first, first + count))
    return frame(address, struct.pack(f">BB{count}H", function, 2 * count, *words))
