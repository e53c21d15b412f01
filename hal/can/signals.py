"""Maps the signals of a DBC to samples, and back for a plant that plays the device."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Literal, Protocol

import can
import msgspec
from msgspec import Meta

from hal.can.dbc import Dbc, Field
from hal.can.layout import CHECKSUMS, Channel, ChecksumName, Framing, Run
from hal.can.tables import Batch, Table
from hal.errors import InputError
from hal.interface import MAX_CHANNELS, Frame, Kind, Quantity, Reported, Sample, Status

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
    valid: dict[str, int] = {}  # signals of the same frame, and the raw value that each has with a good reading
    settle_s: Annotated[float, Meta(ge=0, le=600)] = 0.0
    count: Annotated[int, Meta(ge=1, le=MAX_CHANNELS)] | None = None  # of temperature sensors
    checksum: ChecksumName | None = None
    counter: str | None = None  # a signal that goes up by one with each frame
    can_id: Annotated[int, Meta(ge=0, le=0x1FFFFFFF)] | None = None  # in place of the DBC's

    def __post_init__(self) -> None:
        if not self.signal:
            raise ValueError("`signal` is empty; name a signal of the DBC")
        if self.scale is not None and self.scale <= 0:
            raise ValueError("`scale` must be above 0; the current's sign is set by `positive`")
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError("`min` is not below `max`; swap them")


class CurrentSpec(SignalSpec, frozen=True, kw_only=True):
    positive: Literal["charge", "discharge"]  # Required: devices are split evenly, and a wrong guess is silent.


class Decoder(Protocol):
    def decode(self, frame: Frame, time_s: float, status: Status) -> list[Sample]: ...


class SignalMap:
    """`series` is the number of cells. `origin` goes before the name of a quantity in messages."""

    prompt = False  # whether a link must call `decode` as each frame arrives, and not leave it to the `tables`

    def __init__(self, dbc: Dbc, specs: Mapping[Kind, SignalSpec], series: int, origin: str = "") -> None:
        self._series = series
        self._runs: dict[tuple[int, bool], list[Run]] = defaultdict(list)
        self._framings: dict[tuple[int, bool], Framing] = defaultdict(Framing)
        self._sent: dict[tuple[int, bool], int] = defaultdict(int)
        self._latest: dict[tuple[Kind, int], float] = {}
        self.sensor_count = 0  # of temperatures, where the pack file fixes it
        self.log_channel: int | str | None = None  # the bus to take from a log that has several
        for quantity, spec in specs.items():
            try:
                self._add(dbc, quantity, spec)
            except InputError as error:
                raise InputError(f"{origin}{quantity.value}: {error}") from None
        self.tables = [Table(*key, runs, self._framings[key]) for key, runs in self._runs.items()]
        self._batch = Batch(self.tables)

    @property
    def can_ids(self) -> list[int]:
        return sorted(can_id for can_id, _ in self._runs)

    @property
    def needs_fd(self) -> bool:
        return any(run.lead.fd for runs in self._runs.values() for run in runs)

    def decode(self, frame: Frame, time_s: float, status: Status) -> list[Sample]:
        self._batch.add(*frame, time_s)
        return list(self._batch.read(time_s, status))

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
                    for flag, good in (pair for run, _ in page for channel in run.channels for pair in channel.flags):
                        flag.write(data, good)  # First, since readings may share a flag that one of them then spoils.
                    if all(self._fill(data, run, first) for run, first in page):
                        self._framings[can_id, extended].seal(can_id, data, self._sent[can_id, extended])
                        self._sent[can_id, extended] += 1
                        frames.append(Frame(can_id, bytes(data), extended))
        return frames

    def _pages(self, runs: list[Run]) -> list[list[tuple[Run, int]]]:
        """The different frames of one message, each as its runs with their first channels."""
        pages: dict[object, list[tuple[Run, int]]] = defaultdict(list)
        for run in runs:
            if run.index:
                count = sum(quantity is run.quantity for quantity, _ in self._latest)
                for first in range(0, count, len(run.channels)):
                    pages[run.lead.selectors, first].append((run, first))
            else:
                pages[run.lead.selectors].append((run, run.first))
        on_every_page = pages.pop((), [])
        return [on_every_page + page for page in pages.values()] or [on_every_page]

    def _fill(self, data: bytearray, run: Run, first: int) -> bool:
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

    def _add(self, dbc: Dbc, quantity: Kind, spec: SignalSpec) -> None:
        names = [spec.signal] if isinstance(spec.signal, str) else spec.signal
        fields = [field for name in names for field in dbc.fields(name)]
        index = None
        if spec.count and quantity is not Quantity.TEMPERATURES_C:
            raise InputError("`count` is only for temperatures; remove it")
        limit = self._series if quantity is Quantity.CELLS_V else spec.count or MAX_CHANNELS
        if quantity in (Quantity.CURRENT_A, Quantity.PACK_V, Reported.BOARD_SOC):
            if len(fields) > 1 or spec.index:
                raise InputError("is a single reading; name one signal and no `index`")
        elif spec.index:
            index = _beside(dbc, fields[0], spec.index)
            self.sensor_count = spec.count or self.sensor_count
            if not all(_together(field, fields[0]) for field in fields):
                raise InputError("with `index`, the signals share one frame; name only those")
        elif quantity is Quantity.CELLS_V:
            if len(fields) < self._series:
                raise InputError(
                    f"names {len(fields)} signals for {self._series} cells; add the rest, or mend `series`"
                )
            fields = fields[: self._series]
        else:
            fields = fields[:limit]
            self.sensor_count = len(fields)
        run = None
        for number, (field, flags) in enumerate(zip(fields, _flags(dbc, fields, spec.valid), strict=True)):
            key = field.message.frame_id, field.message.is_extended_frame
            if spec.can_id is not None:
                key = spec.can_id, spec.can_id > 0x7FF
            if any(other.lead.message is not field.message for other in self._runs[key]):
                raise InputError(f"two messages have the ID {key[0]:#x}; give each its own `can_id`")
            if run is None or not _together(field, run.lead):
                run = Run(quantity, number, [], index, spec.first_index, limit, spec.settle_s)
                self._runs[key].append(run)
            run.channels.append(_channel(field, quantity, spec, flags))
            framing = self._framings[key]
            if spec.checksum:
                framing.checksum, framing.bytes_needed = CHECKSUMS[spec.checksum], field.message.length
            if spec.counter:
                framing.counter = _beside(dbc, field, spec.counter)
            used = [part for part in (field, index, framing.counter, *(flag for flag, _ in flags)) if part]
            for part in (*used, *(selector for selector, _ in field.selectors)):
                if not 1 <= part.bits <= 64:
                    raise InputError(f"`{part.name}` has {part.bits} bits; name a signal of 1 to 64")
            framing.bytes_needed = max(framing.bytes_needed, *(part.bytes_needed for part in used))


def decode_message(message: can.Message, time_s: float, maps: Sequence[Decoder], status: Status) -> list[Sample]:
    if message.is_error_frame or message.is_remote_frame:
        status.rejected += message.is_error_frame
        return []
    # Frame() itself takes twice as long.
    frame = tuple.__new__(Frame, (message.arbitration_id, bytes(message.data), message.is_extended_id))
    samples = []
    for signal_map in maps:
        samples += signal_map.decode(frame, time_s, status)
    return samples


def _together(one: Field, other: Field) -> bool:
    return one.message is other.message and one.selectors == other.selectors


def _beside(dbc: Dbc, field: Field, name: str) -> Field:
    return dbc.fields(f"{field.message.name}.{name.rpartition('.')[2]}")[0]


def _flags(dbc: Dbc, fields: list[Field], valid: Mapping[str, int]) -> list[tuple[tuple[Field, int], ...]]:
    """For each field. A name with `#` gives each its own flag."""
    flags: list[tuple[tuple[Field, int], ...]] = [()] * len(fields)
    for name, good in valid.items():
        found = dbc.fields(name) if "#" in name else [_beside(dbc, field, name) for field in fields]
        if len(found) < len(fields):
            raise InputError(f"`valid` names {len(found)} of `{name}` for {len(fields)} signals; name one for each")
        for number, (field, flag) in enumerate(zip(fields, found, strict=False)):
            if flag.message is not field.message or flag.selectors not in ((), field.selectors):
                raise InputError(f"`{flag.name}` is not in the frame of `{field.name}`; give `valid` a flag that is")
            if not -flag.signed << flag.bits - 1 <= good < 1 << flag.bits - flag.signed:
                raise InputError(f"`{flag.name}` has {flag.bits} bit(s) and is never {good}; mend `valid`")
            flags[number] += ((flag, good),)
    return flags


def _channel(field: Field, quantity: Kind, spec: SignalSpec, flags: tuple[tuple[Field, int], ...]) -> Channel:
    # The DBC's own minimum and maximum are not used: in real files they are often 0..0, or narrower than the truth.
    sign = -1.0 if isinstance(spec, CurrentSpec) and spec.positive == "charge" else 1.0
    unit_scales = {"%": 0.01} if quantity is Reported.BOARD_SOC else _UNIT_SCALES
    return Channel(
        field,
        gain=sign * (spec.scale or unit_scales.get(field.unit, 1.0)),
        offset=sign * spec.offset,
        not_available=field.not_available | {field.to_raw(value) for value in spec.not_available},
        lowest=-math.inf if spec.min is None else spec.min,
        highest=math.inf if spec.max is None else spec.max,
        flags=flags,
    )
