"""Samples in the form that C reads and writes (kernels/hal/samples.h), so that a tick needs no Python for each."""

import struct
from collections.abc import Iterable, Iterator

import numpy as np

from hal.interface import KINDS, Sample

HEAD = struct.Struct("diii4x")


class PackedSamples:
    __slots__ = ("data",)

    def __init__(self, data: bytes) -> None:
        self.data = data

    def __iter__(self) -> Iterator[Sample]:
        place, view = 0, memoryview(self.data)
        while place < len(view):
            time_s, quantity, first, count = HEAD.unpack_from(view, place)
            start = place + HEAD.size
            place = start + 8 * count
            yield Sample(time_s, KINDS[quantity], view[start:place].cast("d").tolist(), first)


def pack(samples: Iterable[Sample]) -> bytes:
    if isinstance(samples, PackedSamples):
        return samples.data
    parts: list[bytes] = []
    for time_s, quantity, values, first in samples:
        numbers = np.asarray(values, float)
        parts += HEAD.pack(time_s, KINDS.index(quantity), first, numbers.size), numbers.tobytes()
    return b"".join(parts)
