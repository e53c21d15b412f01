"""Maps the signals of a DBC to samples, and back for a plant that plays the device."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import can
import msgspec

from hal.dbc import Dbc, Field
from hal.errors import InputError
from hal.interface import MAX_CHANNELS, Frame, Quantity, Sample, Status

_UNIT_SCALES = {"mV": 1e-3, "mA": 1e-3}


class SignalSpec(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """reading = the DBC's value * scale + offset. `not_available`, `min` and `max` apply to the DBC's value."""

    signal: str | list[str]
    index: str | None = None  # a signal that holds the number of the frame's first cell or sensor
    first_index: int = 1
    scale: float | None = None
    offset: float = 0.0
    not_available: tuple[float, ...] = ()
    min: float | None = None
    max: float | None = None

    def __post_init__(self) -> None:
        if not self.signal:
            raise ValueError("`signal` is empty; name a signal of the DBC")
        if self.scale is not None and self.scale <= 0:
            raise ValueError("`scale` must be above 0; the current's sign is set by `positive`")
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError("`min` is not below `max`; swap them")


class CurrentSpec(SignalSpec, frozen=True, kw_only=True):
    positive: Literal["charge", "discharge"]  # Required: devices are split evenly, and a wrong guess is silent.


@dataclass(frozen=True)
class _Channel:
    """One cell, sensor or lone reading."""

    field: Field
    gain: float
    offset: float
    not_available: frozenset[float]
    lowest: float
    highest: float

    def decode(self, data: bytes) -> float:
        raw = self.field.raw(data)
        value = raw * self.field.scale + self.field.offset
        if raw in self.not_available or not (math.isfinite(value) and self.lowest <= value <= self.highest):
            return math.nan
        return value * self.gain + self.offset

    def encode(self, data: bytearray, reading: float) -> bool:
        """False for a missing reading that the signal has no way to say."""
        if not math.isnan(reading):
            self.field.write(data, self.field.to_raw((reading - self.offset) / self.gain))
        elif self.not_available:
            self.field.write(data, max(self.not_available))
        else:
            return False
        return True


@dataclass
class _Run:
    """Neighbouring channels that always arrive in the same frame."""

    quantity: Quantity
    first: int
    channels: list[_Channel]
    index: Field | None
    first_index: int

    @property
    def lead(self) -> Field:
        return self.channels[0].field


class Decoder(Protocol):
    def decode(self, frame: Frame, time_s: float, status: Status) -> list[Sample]: ...


class SignalMap:
    """`series` is the number of cells. `origin` goes before the name of a quantity in messages."""

    def __init__(self, dbc: Dbc, specs: Mapping[Quantity, SignalSpec], series: int, origin: str = "") -> None:
        self._series = series
        self._runs: dict[tuple[int, bool], list[_Run]] = defaultdict(list)
        self._bytes_needed: dict[tuple[int, bool], int] = defaultdict(int)
        self._latest: dict[tuple[Quantity, int], float] = {}
        self.sensor_count = 0  # of temperatures that have a signal each
        for quantity, spec in specs.items():
            try:
                self._add(dbc, quantity, spec)
            except InputError as error:
                raise InputError(f"{origin}{quantity.value}: {error}") from None

    @property
    def can_ids(self) -> list[int]:
        return sorted(can_id for can_id, _ in self._runs)

    def decode(self, frame: Frame, time_s: float, status: Status) -> list[Sample]:
        key = frame.can_id, frame.extended
        runs = self._runs.get(key)
        if runs is None:
            return []
        if len(frame.data) < self._bytes_needed[key]:
            status.rejected += 1
            return []
        status.received += 1
        length = runs[0].lead.message.length
        data = frame.data[:length].ljust(length, b"\0")
        samples = []
        for run in runs:
            if not run.lead.present(data):
                continue
            first = run.first
            if run.index:
                first = round(run.index.raw(data) * run.index.scale + run.index.offset) - run.first_index
            room = (self._series if run.quantity is Quantity.CELLS_V else MAX_CHANNELS) - first
            if first < 0 or room <= 0:
                status.rejected += 1
                continue
            values = [channel.decode(data) for channel in run.channels[:room]]
            status.rejected += sum(map(math.isnan, values))
            samples.append(Sample(time_s, run.quantity, values, first))
        return samples

    def encode(self, samples: Iterable[Sample]) -> list[Frame]:
        """The frames that carry these samples. Their other mapped signals repeat their last value; the rest are 0."""
        fresh = set()
        for sample in samples:
            for number, value in enumerate(sample.values, sample.first):
                self._latest[sample.quantity, number] = float(value)
                fresh.add((sample.quantity, number))
        frames = []
        for (can_id, extended), runs in self._runs.items():
            for page in self._pages(runs):
                if any((run.quantity, first + n) in fresh for run, first in page for n in range(len(run.channels))):
                    data = bytearray(runs[0].lead.message.length)
                    if all(self._fill(data, run, first) for run, first in page):
                        frames.append(Frame(can_id, bytes(data), extended))
        return frames

    def _pages(self, runs: list[_Run]) -> list[list[tuple[_Run, int]]]:
        """The different frames of one message, each as its runs with their first channels."""
        pages: dict[object, list[tuple[_Run, int]]] = defaultdict(list)
        for run in runs:
            if run.index:
                count = sum(quantity is run.quantity for quantity, _ in self._latest)
                for first in range(0, count, len(run.channels)):
                    pages[run.lead.selectors, first].append((run, first))
            else:
                pages[run.lead.selectors].append((run, run.first))
        on_every_page = pages.pop((), [])
        return [on_every_page + page for page in pages.values()] or [on_every_page]

    def _fill(self, data: bytearray, run: _Run, first: int) -> bool:
        for selector, values in run.lead.selectors:
            selector.write(data, min(values))
        if run.index:
            run.index.write(data, run.index.to_raw(first + run.first_index))
        for number, channel in enumerate(run.channels, first):
            reading = self._latest.get((run.quantity, number), math.nan)
            is_padding = run.index is not None and (run.quantity, number) not in self._latest
            if not channel.encode(data, reading) and not is_padding:
                return False
        return True

    def _add(self, dbc: Dbc, quantity: Quantity, spec: SignalSpec) -> None:
        names = [spec.signal] if isinstance(spec.signal, str) else spec.signal
        fields = [field for name in names for field in dbc.fields(name)]
        index = None
        if quantity in (Quantity.CURRENT_A, Quantity.PACK_V):
            if len(fields) > 1 or spec.index:
                raise InputError("is a single reading; name one signal and no `index`")
        elif spec.index:
            index = dbc.fields(f"{fields[0].message.name}.{spec.index.rpartition('.')[2]}")[0]
            if not all(_together(field, fields[0]) for field in fields):
                raise InputError("with `index`, the signals share one frame; name only those")
        elif quantity is Quantity.CELLS_V:
            if len(fields) < self._series:
                raise InputError(
                    f"names {len(fields)} signals for {self._series} cells; add the rest, or mend `series`"
                )
            fields = fields[: self._series]
        else:
            fields = fields[:MAX_CHANNELS]
            self.sensor_count = len(fields)
        run = None
        for number, field in enumerate(fields):
            key = field.message.frame_id, field.message.is_extended_frame
            if run is None or not _together(field, run.lead):
                run = _Run(quantity, number, [], index, spec.first_index)
                self._runs[key].append(run)
            run.channels.append(_channel(field, spec))
            self._bytes_needed[key] = max(self._bytes_needed[key], field.bytes_needed, (index or field).bytes_needed)


def decode_message(message: can.Message, time_s: float, maps: Sequence[Decoder], status: Status) -> list[Sample]:
    if message.is_error_frame or message.is_remote_frame:
        status.rejected += message.is_error_frame
        return []
    frame = Frame(message.arbitration_id, bytes(message.data), message.is_extended_id)
    return [sample for signal_map in maps for sample in signal_map.decode(frame, time_s, status)]


def _together(one: Field, other: Field) -> bool:
    return one.message is other.message and one.selectors == other.selectors


def _channel(field: Field, spec: SignalSpec) -> _Channel:
    # The DBC's own minimum and maximum are not used: in real files they are often 0..0, or narrower than the truth.
    sign = -1.0 if isinstance(spec, CurrentSpec) and spec.positive == "charge" else 1.0
    return _Channel(
        field,
        gain=sign * (spec.scale or _UNIT_SCALES.get(field.unit, 1.0)),
        offset=sign * spec.offset,
        not_available=field.not_available | {field.to_raw(value) for value in spec.not_available},
        lowest=-math.inf if spec.min is None else spec.min,
        highest=math.inf if spec.max is None else spec.max,
    )
