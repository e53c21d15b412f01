"""Finds binary frames in a stream that may hold anything."""

import heapq
import re
from collections.abc import Callable
from typing import NamedTuple

from hal.interface import Status


class Framing(NamedTuple):
    head: bytes  # a regular expression that matches exactly `head_bytes`
    head_bytes: int
    max_bytes: int
    size: Callable[[bytes], int]  # of the whole frame, from its head
    is_sound: Callable[[bytes], bool]
    most_zeros: int = 0  # stray ones, which may lengthen a frame or lie before it


class Framer:
    """Every head is a candidate, checked once when its last byte is in. So a false head never holds up a true frame.

    Each stretch of bytes outside a sound frame counts as rejected, once for every `max_bytes` or part of it.
    """

    def __init__(self, framing: Framing, status: Status) -> None:
        self._framing, self._status = framing, status
        self._heads = re.compile(b"(?=(%s))" % framing.head, re.DOTALL)  # Looks ahead, as heads can overlap.
        self._buffer = b""
        self._origin = 0  # the buffer's place in the stream
        self._candidates: list[tuple[int, int]] = []  # a heap of (end, start) in the stream

    def feed(self, data: bytes) -> list[bytes]:
        step = self._framing.max_bytes
        return [frame for at in range(0, len(data), step) for frame in self._take(data[at : at + step])]

    def _take(self, data: bytes) -> list[bytes]:
        framing, frames = self._framing, []
        unsearched = max(0, len(self._buffer) - framing.head_bytes + 1)
        self._buffer += data
        for head in self._heads.finditer(self._buffer, unsearched):
            start, size = self._origin + head.start(), framing.size(head[1])
            if framing.head_bytes < size <= framing.max_bytes:
                for zeros in range(framing.most_zeros + 1):
                    heapq.heappush(self._candidates, (start + size + zeros, start))
        while self._candidates and self._candidates[0][0] <= self._origin + len(self._buffer):
            end, start = (place - self._origin for place in heapq.heappop(self._candidates))
            if start >= 0 and framing.is_sound(frame := self._buffer[start:end]):
                frames.append(frame)
                if start > framing.most_zeros or any(self._buffer[:start]):
                    self._status.rejected += -(-start // framing.max_bytes)
                self._drop(end)
        if len(self._buffer) >= 2 * framing.max_bytes:
            self._status.rejected += 1
            self._drop(framing.max_bytes)
        return frames

    def _drop(self, count: int) -> None:
        self._buffer, self._origin = self._buffer[count:], self._origin + count
