"""The checksummed blocks of a recording: length and CRC-32 (little-endian u32), then a zlib stream."""

import os
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import BinaryIO

from hal.errors import InputError

MAX_BLOCK_BYTES = 64 << 20  # packed or not
_HEAD = struct.Struct("<II")
_SEARCH_BYTES = 1 << 16
_TRIAL_BYTES = 512
_LIKELY_HEAD = re.compile(rb"(?=...[\0-\4]....\x78[\x01\x5e\x9c\xda])", re.DOTALL)


def sealed(content: bytes) -> bytes:
    payload = zlib.compress(content, 1)
    return _HEAD.pack(len(payload), zlib.crc32(payload)) + payload


def contents(file: BinaryIO, name: str, on_loss: Callable[[int, int], None]) -> Iterator[bytes]:
    """Of each sound block from here on. `on_loss` gets the offset of each damaged stretch, and its count of blocks."""
    offset = file.tell()
    while offset < (size := os.fstat(file.fileno()).st_size):
        if payload := _payload(file, offset, size):
            unpacker = zlib.decompressobj()
            content = unpacker.decompress(payload, MAX_BLOCK_BYTES + 1)
            if len(content) > MAX_BLOCK_BYTES:
                raise InputError(
                    f"{name}: the block at byte {offset} expands over the limit of {MAX_BLOCK_BYTES >> 20} MiB; "
                    "copy the file again from where it was made"
                )
            yield content
            offset += _HEAD.size + len(payload)
        else:
            sound = _next_sound(file, offset + 1, size)
            on_loss(offset, _count(file, offset, sound))
            offset = sound


def _head(file: BinaryIO, offset: int) -> tuple[int, int]:
    file.seek(offset)
    return _HEAD.unpack(file.read(_HEAD.size).ljust(_HEAD.size, b"\0"))


def _payload(file: BinaryIO, offset: int, size: int) -> bytes:
    """Empty unless a sound block starts there."""
    length, crc = _head(file, offset)
    if length > min(MAX_BLOCK_BYTES, size - offset - _HEAD.size):
        return b""
    payload = file.read(length)
    return payload if zlib.crc32(payload) == crc else b""


def _next_sound(file: BinaryIO, start: int, size: int) -> int:
    """By search, since the damage may be in a length."""
    for base in range(start, size, _SEARCH_BYTES):
        file.seek(base)
        chunk = file.read(_SEARCH_BYTES + _TRIAL_BYTES)
        for at in (head.start() for head in _LIKELY_HEAD.finditer(chunk)):
            try:  # This spares reading megabytes for each false head.
                zlib.decompressobj().decompress(chunk[at + _HEAD.size : at + _TRIAL_BYTES])
            except zlib.error:
                continue
            if _payload(file, base + at, size):
                return base + at
    return size


def _count(file: BinaryIO, offset: int, end: int) -> int:
    """As far as the lengths can be followed."""
    count = 0
    while offset < end:
        length, count = _head(file, offset)[0], count + 1
        offset = offset + _HEAD.size + length if length else end
    return count
