"""The framing that Pylontech, PACE and Seplos batteries share on RS-485, for either end of the cable.

Between `~` and CR all is hexadecimal text: version, address, device type, code, length, the data and a checksum.
"""

from typing import NamedTuple

from hal.boards.framing import Framer, Framing
from hal.interface import Status

BATTERY = 0x46
NORMAL, UNKNOWN_COMMAND = 0x00, 0x04
_RETURN_CODES = {*range(0x07), 0x90, 0x91}
_HEAD_BYTES, _TAIL_BYTES = 13, 5
_MOST_DIGITS = 0xFFF


class Message(NamedTuple):
    address: int
    code: int  # a request's command, or a reply's return code
    info: bytes = b""
    version: int = 0x20
    device_type: int = BATTERY

    @property
    def is_reply(self) -> bool:
        return self.code in _RETURN_CODES


def encode(message: Message) -> bytes:
    digits = 2 * len(message.info)
    if digits > _MOST_DIGITS:
        raise ValueError(f"{len(message.info)} bytes do not fit a frame")
    head = bytes([message.version, message.address, message.device_type, message.code])
    body = (head + _length_field(digits).to_bytes(2, "big") + message.info).hex().upper().encode()
    return b"~%s%04X\r" % (body, _checksum(body))


def decode(frame: bytes) -> Message:
    """Of a sound frame."""
    body = bytes.fromhex(frame[1:-_TAIL_BYTES].decode())
    return Message(body[1], body[3], body[6:], body[0], body[2])


class Decoder:
    """Takes any bytes in any pieces. What is no sound frame counts as rejected."""

    def __init__(self, status: Status) -> None:
        self._framer = Framer(FRAMING, status)

    def feed(self, data: bytes) -> list[Message]:
        return list(map(decode, self._framer.feed(data)))


def _length_field(digits: int) -> int:
    """Its top four bits check the other twelve."""
    return -(digits + (digits >> 4) + (digits >> 8)) % 16 << 12 | digits


def _checksum(body: bytes) -> int:
    return -sum(body) & 0xFFFF


def _size(head: bytes) -> int:
    field = int(head[-4:], 16)
    digits = field & _MOST_DIGITS
    return _HEAD_BYTES + digits + _TAIL_BYTES if field == _length_field(digits) and digits % 2 == 0 else 0


def _is_sound(frame: bytes) -> bool:
    body = frame[1:-_TAIL_BYTES]
    return not body.strip(b"0123456789ABCDEFabcdef") and frame[-_TAIL_BYTES:].upper() == b"%04X\r" % _checksum(body)


FRAMING = Framing(rb"~[0-9A-Fa-f]{12}", _HEAD_BYTES, _HEAD_BYTES + _MOST_DIGITS + _TAIL_BYTES, _size, _is_sound)
