"""Compiles the mapping of each CAN ID into a table, by which C decodes any number of frames in one call."""

import math
import struct
import threading
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from hal._native import ffi, lib
from hal.can.dbc import Field
from hal.can.layout import Channel, Framing, Run
from hal.interface import KINDS, Sample, Status
from hal.packed import HEAD, PackedSamples

FRAME = struct.Struct(f"dii{lib.HAL_MAX_DATA}s")  # a hal_frame
_ROOM_BYTES = 1 << 14


class Table:
    """The mapping of one ID, with what decoding has to remember of its last frame."""

    def __init__(self, can_id: int, extended: bool, runs: Sequence[Run], framing: Framing) -> None:
        self.key = can_id, extended
        self.most_bytes = sum(HEAD.size + 8 * len(run.channels) for run in runs)  # of the samples of one frame
        self._arrays: list[Any] = []  # C's pointers do not keep them alive.
        message = {
            "length": runs[0].lead.message.length,
            "bytes_needed": framing.bytes_needed,
            "checksum": framing.checksum,
            "can_id": can_id,
            "counter": _field(framing.counter),
            **self._array("run", "hal_run", map(self._run, runs)),
            "woke_s": -math.inf,
            "heard_s": -math.inf,
        }
        self.c = ffi.new("hal_message *", message)

    def _run(self, run: Run) -> dict[str, Any]:
        selectors = (self._condition(selector, values) for selector, values in run.lead.selectors)
        return {
            "quantity": KINDS.index(run.quantity),
            "limit": run.limit,
            "index": _field(run.index),
            "first": -run.first_index if run.index else run.first,
            "settle_s": run.settle_s,
            **self._array("selector", "hal_condition", selectors),
            **self._array("channel", "hal_channel", map(self._channel, run.channels)),
        }

    def _channel(self, channel: Channel) -> dict[str, Any]:
        conditions = [self._condition(flag, [good]) for flag, good in channel.flags]
        if channel.not_available:
            conditions.append(self._condition(channel.field, channel.not_available, wanted=False))
        numbers = {name: getattr(channel, name) for name in ("lowest", "highest", "gain", "offset")}
        return {"field": _field(channel.field), **numbers, **self._array("condition", "hal_condition", conditions)}

    def _condition(self, field: Field, raws: Iterable[float], wanted: bool = True) -> dict[str, Any]:
        return {"field": _field(field), "wanted": wanted, **self._array("key", "uint64_t", _keys(field, raws))}

    def _array(self, name: str, c_type: str, items: Iterable[object]) -> dict[str, Any]:
        self._arrays.append(array := ffi.new(f"{c_type}[]", list(items)))
        return {f"{name}_count": len(array), f"{name}s": array}


def _field(field: Field | None) -> dict[str, Any]:
    if field is None:
        return {}
    byte, shift = divmod(field.shift, 8)
    return {
        "byte": field.message.length - 1 - byte if field.big_endian else byte,
        "direction": -1 if field.big_endian else 1,
        "shift": shift,
        "bits": field.bits,
        "is_signed": field.signed,
        "floating": field.floating,
        "whole": isinstance(field.scale, int) and isinstance(field.offset, int),
        "scale": field.scale,
        "offset": field.offset,
    }


def _keys(field: Field, raws: Iterable[float]) -> list[int]:
    if field.floating:
        return [struct.unpack("Q", struct.pack("d", raw + 0.0))[0] for raw in raws]
    lowest = -field.signed << field.bits - 1
    return [int(raw) % (1 << 64) for raw in raws if lowest <= raw < lowest + (1 << field.bits)]


class Batch:
    """Frames that wait to be decoded together. One thread may add while any decode or read."""

    def __init__(self, tables: Sequence[Table]) -> None:
        numbers = defaultdict(list)
        for number, table in enumerate(tables):
            numbers[table.key].append(number)
        self._numbers, self._tables = dict(numbers), tables
        self._frames, self._unread, self._decoding = bytearray(), bytearray(), threading.RLock()
        self._messages = ffi.new("hal_message *[]", [table.c for table in tables])
        self._samples = ffi.new("char[]", _ROOM_BYTES + max((table.most_bytes for table in tables), default=0))
        self._decoder = ffi.new("hal_decoder *", [self._messages, self._samples, _ROOM_BYTES])

    @property
    def backlog(self) -> int:
        """The memory that waits to be read, as a number of frames."""
        return (len(self._frames) + len(self._unread)) // FRAME.size

    def add(self, can_id: int, data: bytes | bytearray, extended: bool, time_s: float) -> None:
        """Ignores a frame that no table maps."""
        for number in self._numbers.get((can_id, extended), ()):
            self._frames += FRAME.pack(time_s, number, len(data), data)

    def decode(self, status: Status) -> None:
        decoder = self._decoder
        with self._decoding:
            while frames := bytes(self._frames[: 256 * FRAME.size]):  # A copy, since `add` may move them meanwhile.
                del self._frames[: lib.hal_decode(decoder, frames, len(frames))]
                self._unread += ffi.unpack(self._samples, decoder.filled)
                status.received += decoder.received
                status.rejected += decoder.rejected
                status.dropped += decoder.dropped

    def read(self, now_s: float, status: Status) -> Iterable[Sample]:
        """Decodes all the frames, and takes the samples up to `now_s`."""
        with self._decoding:
            self.decode(status)
            unread = bytes(self._unread)
            due = lib.hal_samples_until(unread, len(unread), now_s)
            del self._unread[:due]
        return PackedSamples(unread[:due]) if due else []
