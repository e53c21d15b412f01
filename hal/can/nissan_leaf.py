"""The Nissan Leaf's cells and temperatures, which its battery gives only as answers to diagnostic requests."""

import itertools
import math
import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from hal.can import isotp
from hal.can.dbc import Dbc
from hal.can.signals import SignalMap, SignalSpec
from hal.errors import InputError
from hal.interface import Frame, Kind, Quantity, Sample, Status

REQUEST_ID, ANSWER_ID, HEARTBEAT_ID = 0x79B, 0x7BB, 0x1DB
CELL_COUNT, SENSOR_COUNT = 96, 4
_READ, _READ_ANSWER, _REFUSAL = 0x21, 0x61, 0x7F
_GROUPS: dict[Kind, int] = {Quantity.CELLS_V: 2, Quantity.TEMPERATURES_C: 4}
_CELLS = struct.Struct(f">{CELL_COUNT}H")  # mV
_SENSORS = struct.Struct(">" + "Hb" * SENSOR_COUNT)  # a thermistor's count, then degrees Celsius
_ABSENT = 0xFFFF
_ANSWER_WITHIN_S = 0.45  # under the least time between two requests
_GIVE_WAY_S = 10.0  # Diagnostic tools go round in about 4 s.

Send = Callable[[Sequence[Frame]], None]


class LeafSpec(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    use: Annotated[tuple[Literal["cells", "temperatures"], ...], Meta(min_length=1)] = ("cells", "temperatures")
    poll: bool = False
    period_s: Annotated[float, Meta(ge=1, le=30)] = 4.0
    cell_scale: Annotated[float, Meta(gt=0)] = 1.0
    cell_offset_v: float = 0.0
    temperature_offset_c: float = 0.0


class _Poller:
    """Asks for each group in turn. The battery's own frames are its clock, so it never wakes a sleeping car."""

    def __init__(self, groups: list[int], period_s: float, send: Send) -> None:
        self._groups, self._spacing_s, self._send = itertools.cycle(groups), period_s / len(groups), send
        self._request = b""  # the one that awaits its answer
        self._asked_s = self._next_s = -math.inf

    def hear(self, frame: Frame, time_s: float) -> None:
        if time_s - self._asked_s > _ANSWER_WITHIN_S:
            self._request = b""
        if frame.can_id == HEARTBEAT_ID and time_s >= self._next_s:
            [self._request] = isotp.split(bytes([_READ, next(self._groups)]), b"\0")
            self._asked_s, self._next_s = time_s, time_s + self._spacing_s
            self._send([Frame(REQUEST_ID, self._request)])
        elif frame.can_id == ANSWER_ID and self._request and isotp.is_first_frame(frame.data):
            if frame.data[2:4] == bytes([_READ_ANSWER, self._request[2]]):
                self._request = b""
                self._send([Frame(REQUEST_ID, isotp.FLOW_CONTROL)])
        elif frame.can_id == REQUEST_ID and frame.data not in (self._request, isotp.FLOW_CONTROL):
            # Not an echo of ours, and two askers would break each other's answers.
            self._request, self._next_s = b"", max(self._next_s, time_s + _GIVE_WAY_S)


class LeafMap(SignalMap):
    """The DBC's signals and the diagnostic answers. It sends nothing before `start_polling`."""

    prompt = True  # An answer must be acknowledged at once.

    def __init__(self, dbc: Dbc, specs: Mapping[Kind, SignalSpec], series: int, origin: str, spec: LeafSpec) -> None:
        super().__init__(dbc, specs, series, origin)
        self._spec = spec
        self._quantities = {group: quantity for quantity, group in _GROUPS.items() if quantity.value in spec.use}
        if "cells" in spec.use and series != CELL_COUNT:
            raise InputError(f"{origin}leaf: a Leaf has {CELL_COUNT} cells, not {series}; mend `series`")
        if "temperatures" in spec.use:
            self.sensor_count = SENSOR_COUNT
        self._receiver = isotp.Receiver()
        self._poller: _Poller | None = None
        self._fitted: set[int] = set()  # Some packs leave a sensor's place empty.
        self._played_s = dict.fromkeys(self._quantities.values(), -math.inf)

    @property
    def can_ids(self) -> list[int]:
        return sorted({*super().can_ids, ANSWER_ID, *((REQUEST_ID, HEARTBEAT_ID) if self._spec.poll else ())})

    def start_polling(self, send: Send) -> None:
        """Does nothing unless the pack file allows it."""
        if self._spec.poll:
            self._poller = _Poller(list(self._quantities), self._spec.period_s, send)

    def decode(self, frame: Frame, time_s: float, status: Status) -> list[Sample]:
        if self._poller and not frame.extended:
            self._poller.hear(frame, time_s)
        if frame.can_id != ANSWER_ID or frame.extended:
            return super().decode(frame, time_s, status)
        answer = self._receiver.add(frame.data, time_s, status)
        if not answer or len(answer) < 2:
            return []
        if answer[0] != _READ_ANSWER or answer[1] not in self._quantities:
            status.rejected += answer[:2] == bytes([_REFUSAL, _READ])
            return []
        quantity = self._quantities[answer[1]]
        try:
            values = self._cells_v(answer[2:]) if quantity is Quantity.CELLS_V else self._temperatures_c(answer[2:])
        except struct.error:
            status.rejected += 1
            return []
        status.received += 1
        status.rejected += sum(map(math.isnan, values))
        # The cells are read when the answer starts, 0.3 s before it ends, and a car's current changes much in that.
        return [Sample(self._receiver.started_s, quantity, values)]

    def encode(self, samples: Iterable[Sample]) -> list[Frame]:
        """Plays a battery that some tool asks once in each `period_s`."""
        samples = list(samples)
        frames = super().encode(samples)
        for sample in samples:
            if sample.time_s - self._played_s.get(sample.quantity, math.inf) >= self._spec.period_s:
                self._played_s[sample.quantity] = sample.time_s
                answer = bytes([_READ_ANSWER, _GROUPS[sample.quantity]]) + self._body(sample)
                frames += [Frame(ANSWER_ID, data) for data in isotp.split(answer)]
        return frames

    def _cells_v(self, body: bytes) -> list[float]:
        gain, offset_v = self._spec.cell_scale / 1000, self._spec.cell_offset_v
        return [math.nan if mv == _ABSENT else mv * gain + offset_v for mv in _CELLS.unpack_from(body)]

    def _temperatures_c(self, body: bytes) -> list[float]:
        fields = _SENSORS.unpack_from(body)
        read_c = {n: fields[2 * n + 1] for n in range(SENSOR_COUNT) if fields[2 * n] != _ABSENT}
        self._fitted.update(read_c)
        return [read_c.get(n, math.nan) + self._spec.temperature_offset_c for n in sorted(self._fitted)]

    def _body(self, sample: Sample) -> bytes:
        spec = self._spec
        if sample.quantity is Quantity.CELLS_V:
            cells_mv = (1000 * (cell_v - spec.cell_offset_v) / spec.cell_scale for cell_v in sample.values)
            return _CELLS.pack(*(_ABSENT if math.isnan(mv) else _within(mv, 0, _ABSENT - 1) for mv in cells_mv))
        fields: list[int] = []
        for reading_c in itertools.islice(itertools.chain(sample.values, itertools.repeat(math.nan)), SENSOR_COUNT):
            raw_c = reading_c - spec.temperature_offset_c
            # Near room temperature a real thermistor's count falls by ten for each kelvin.
            fields += (
                (_ABSENT, -1) if math.isnan(raw_c) else (_within(715 - 10 * raw_c, 0, 1023), _within(raw_c, -128, 127))
            )
        return _SENSORS.pack(*fields)


def _within(value: float, lowest: int, highest: int) -> int:
    return round(min(max(value, lowest), highest))
