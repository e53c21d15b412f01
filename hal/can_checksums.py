"""The check bytes that devices put at the end of a frame."""

from collections.abc import Callable
from typing import Literal

ChecksumName = Literal["nissan", "orion"]
Checksum = Callable[[int, bytes], int]  # of a frame's ID and of its bytes but the last


def _crc8_step(crc: int) -> int:
    for _ in range(8):
        crc = (crc << 1 ^ (0x85 if crc & 0x80 else 0)) & 0xFF
    return crc


_CRC8 = bytes(map(_crc8_step, range(256)))


def _nissan(can_id: int, body: bytes) -> int:
    crc = 0
    for byte in body:
        crc = _CRC8[crc ^ byte]
    return crc


def _orion(can_id: int, body: bytes) -> int:
    return (can_id + len(body) + 1 + sum(body)) & 0xFF


CHECKSUMS: dict[ChecksumName, Checksum] = {"nissan": _nissan, "orion": _orion}
