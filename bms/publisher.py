"""Sends the loop's results as the frames of `bms.frames`."""

import collections
import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from bms import frames
from bms.estimate import CELL_COLUMNS, COLUMNS
from bms.faults import FAULTS, FaultEvent
from bms.loop import Every, Result
from bms.results import for_display
from bms.safety import REASONS
from hal.interface import Floats, Frame, Sink

SLOW_PERIOD_S = 1.0
EVENTS_A_PERIOD = 4
_WAITING_EVENTS = 1024
_PACK_COLUMNS = {**{name: name for name in COLUMNS}, "soc": "soc_shown", "soc_raw": "soc"}
_CELL_COLUMNS = {f"cell_{name}": name for name in CELL_COLUMNS}
_NUMBER, _VOLTAGE = len(CELL_COLUMNS), len(CELL_COLUMNS) + 1  # in a cell's row, after its estimates


class _Group:
    """Messages that are sent together. A signal carries the column of its name; one in `_pct`, 100 times that."""

    def __init__(self, messages: Sequence[frames.Message], base_id: int, columns: Mapping[str, str]) -> None:
        self._encoder = frames.Encoder(messages)
        self.names = self._encoder.names
        self._can_ids = [base_id + message.id_offset for message in messages]
        self.estimated = [
            (signal, columns[stem], 1.0 if stem == signal else 100.0)
            for signal in self._encoder.names
            if (stem := signal.removesuffix("_pct")) in columns
        ]

    def encode(self, values: Mapping[str, float]) -> list[Frame]:
        return self._frames(self._encoder.encode(values))

    def encode_rows(self, matrix: Floats) -> list[Frame]:
        return self._frames(self._encoder.encode_rows(matrix))

    def _frames(self, payloads: list[bytes]) -> list[Frame]:
        fields = zip(itertools.cycle(self._can_ids), payloads, itertools.repeat(False))
        return list(map(tuple.__new__, itertools.repeat(Frame), fields))  # Frame() itself takes twice as long.


class _CellTurns:
    """Cells take turns, a few at a time, so that the bus load is the same for any pack."""

    def __init__(self, messages: Sequence[frames.Message], base_id: int, series: int, cells_per_turn: int) -> None:
        self._group, self._series = _Group(messages, base_id, _CELL_COLUMNS), series
        self._ring = np.tile(np.arange(series), 2)
        self._first, self._count = 0, min(cells_per_turn, series)
        columns = {signal: (CELL_COLUMNS.index(name), factor) for signal, name, factor in self._group.estimated}
        columns |= {"cell_number": (_NUMBER, 1.0), "cell_voltage_v": (_VOLTAGE, 1.0)}
        self._columns, self._factors = map(np.array, zip(*(columns[name] for name in self._group.names), strict=True))

    def next_frames(self, result: Result) -> list[Frame]:
        cells, measured = self._ring[self._first : self._first + self._count], result.tick.cells_v
        self._first = (self._first + self._count) % self._series
        rows = np.empty((len(cells), _VOLTAGE + 1))
        rows[:, :_NUMBER] = result.estimate.cell_rows(cells) if result.estimate.ready else math.nan
        rows[:, _NUMBER] = cells + 1
        rows[:, _VOLTAGE] = measured.values[cells] if len(measured.values) else math.nan
        if len(measured.values) and not measured.all_fresh:
            rows[np.isnan(measured.ages_s[cells]), :_NUMBER] = math.nan  # A cell that was never heard has only a guess.
        return self._group.encode_rows(rows.take(self._columns, axis=1) * self._factors)


class _Events:
    """Events queue, so that a burst cannot crowd out the limits. A gap in the counter shows any that were lost."""

    def __init__(self, base_id: int) -> None:
        self._group = _Group([frames.FAULT_EVENT], base_id, {})
        self._waiting: collections.deque[tuple[int, FaultEvent]] = collections.deque(maxlen=_WAITING_EVENTS)
        self._count = 0

    def add(self, events: Sequence[FaultEvent]) -> None:
        self._waiting.extend(enumerate(events, self._count))
        self._count += len(events)

    def next_frames(self) -> list[Frame]:
        due = []
        for _ in range(min(EVENTS_A_PERIOD, len(self._waiting))):
            number, event = self._waiting.popleft()
            values = FAULTS.index(event.fault), event.cell, event.raised, number % 0x2000, event.evidence
            due += self._group.encode(
                {s.name: value for s, value in zip(frames.FAULT_EVENT.signals, values, strict=True)}
            )
        return due


class Publisher:
    """Sends the fast messages every `period_s`, and the slow ones with them once in each `SLOW_PERIOD_S`."""

    def __init__(self, sink: Sink[Frame], series: int, base_id: int, period_s: float, cells_per_period: int) -> None:
        self._sink, self._series = sink, series
        self._every, self._slow_every = Every(period_s), Every(SLOW_PERIOD_S)
        self._pack = _Group((*frames.PACK_MESSAGES, *frames.LIMIT_MESSAGES), base_id, _PACK_COLUMNS)
        self._limits = _Group(frames.LIMIT_MESSAGES, base_id, _PACK_COLUMNS)
        self._faults_id, self._events = base_id + frames.FAULT_BITS.id_offset, _Events(base_id)
        self._fault_bits = 0
        self._slow_pack = _Group(frames.SLOW_PACK_MESSAGES, base_id, _PACK_COLUMNS)
        self._cells = _CellTurns(frames.CELL_MESSAGES, base_id, series, cells_per_period)
        self._slow_cells = _CellTurns(frames.SLOW_CELL_MESSAGES, base_id, series, cells_per_period)
        self._counter = 0
        self._latest: Result | None = None

    def consume(self, result: Result) -> None:
        self._latest = result
        self._events.add(result.events)
        before, self._fault_bits = self._fault_bits, int(result.estimate.fault_bits)
        changed = self._fault_bits != before  # A trip does not wait for the period.
        if not (self._every.due(result.tick.time_s) or changed):
            return
        due = self._pack_frames(result, result.state) + self._events.next_frames() + self._cells.next_frames(result)
        slow = self._slow_every.due(result.tick.time_s)
        if slow or changed:
            due.append(Frame(self._faults_id, self._fault_bits.to_bytes(8, "little")))
        if slow:
            due += self._slow_pack.encode(_estimated(self._slow_pack, result) | {"cell_count": self._series})
            due += self._slow_cells.next_frames(result)
        self._sink.send(due)

    def close(self) -> None:
        """Withdraws the limits, and says that it stopped on purpose."""
        if self._latest:
            no_data = REASONS.index("no_data")
            zeros = {name: no_data if name.endswith("_reason") else 0 for name, _, _ in self._limits.estimated}
            self._sink.send(self._limits.encode(zeros) + self._pack_frames(self._latest, "stopped")[:1])

    def _pack_frames(self, result: Result, state: str) -> list[Frame]:
        tick, values = result.tick, _estimated(self._pack, result)
        values.update(
            state=frames.STATES.index(state),
            layout_version=frames.LAYOUT_VERSION,
            current_age_s=tick.current_age_s,
            voltage_age_s=tick.voltages_v.ages_s.max(),
            overruns=result.overruns % 0x10000,
            counter=self._counter % 0x100,
            checksum=0,
            pack_voltage_v=tick.pack_voltage_v,
            current_a=tick.current_a,
            temperature_c=np.fmax.reduce(tick.temperatures_c.values, initial=math.nan),
        )
        self._counter += 1
        heartbeat, *others = self._pack.encode(values)
        return [Frame(heartbeat.can_id, frames.with_checksum(heartbeat.data)), *others]


def _estimated(group: _Group, result: Result) -> dict[str, float]:
    shown = for_display(result.estimate)
    return {signal: shown[name] * factor for signal, name, factor in group.estimated}
