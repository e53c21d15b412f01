"""Sends the loop's results as the frames of `bms.outputs.can.frames`."""

import collections
import itertools
import math
import struct
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bms.estimation.estimate import CELL_COLUMNS, COLUMNS, Estimate
from bms.loop.cycle import Every, Result
from bms.outputs.can import frames
from bms.outputs.can.strings import StringTurns
from bms.outputs.results import for_display
from bms.safety.charge_stages import STAGES, Charge
from bms.safety.faults import FaultEvent, withheld_trips
from bms.safety.limits import REASONS
from hal.interface import Frame, Sink

SLOW_PERIOD_S = 1.0
EVENTS_A_PERIOD = 4
_WAITING_EVENTS = 1024
_ALIASES = {"soc": "soc_shown", "soc_raw": "soc"}
_HEARTBEAT_NAMES = tuple(signal.name for signal in frames.HEARTBEAT.signals)
_OWN_NAMES = (*_HEARTBEAT_NAMES, "pack_voltage_v", "current_a", "temperature_c", "cell_count")
_PACK_ROW = (*_OWN_NAMES, *COLUMNS)
_OWN, _ESTIMATED = struct.Struct(f"{len(_OWN_NAMES)}d"), struct.Struct(f"{len(COLUMNS)}d")
_CELL_ROW = ("cell_number", "cell_voltage_v", *(f"cell_{name}" for name in CELL_COLUMNS))


class _Group:
    """Messages that are sent together, from a row of doubles. A signal carries the column of its name."""

    def __init__(self, messages: Sequence[frames.Message], base_id: int, columns: Sequence[str]) -> None:
        self._encoder = frames.Encoder(messages, base_id)
        places = [columns.index(_ALIASES.get(name, name)) for name in self._encoder.names]
        self._places = np.array(places, np.intc).tobytes()

    def encode(self, row: bytes) -> list[Frame]:
        return self._encoder.encode(row, self._places)


class _CellTurns:
    """Cells take turns, a few at a time, so that the bus load is the same for any pack."""

    def __init__(self, messages: Sequence[frames.Message], base_id: int, series: int, cells_per_turn: int) -> None:
        self._series, self._first, self._count = series, 0, min(cells_per_turn, series)
        self._encoder = frames.Encoder(messages, base_id, self._count)
        self._columns = [_CELL_ROW.index(name) for name in self._encoder.names]
        self._estimated = np.array(self._columns) >= len(_CELL_ROW) - len(CELL_COLUMNS)
        self._ring = np.tile(np.arange(series), 2)
        self._numbers, self._unmeasured = np.arange(1.0, series + 1).tobytes(), np.full(series, math.nan).tobytes()
        self._places: NDArray[np.intc] | None = None

    def next_frames(self, result: Result) -> list[Frame]:
        estimate, measured = result.estimate, result.tick.cells_v
        if self._places is None:
            self._places = self._ring_places(estimate)
        turn = slice(self._first, self._first + self._count)
        self._first, places = turn.stop % self._series, self._places[turn]
        if not estimate.ready:
            places = np.where(self._estimated, -1, places)
        elif not measured.all_fresh:
            unheard = np.isnan(measured.ages_s[self._ring[turn], None])  # Such a cell has only a guess.
            places = np.where(unheard & self._estimated, -1, places)
        values = self._numbers + (measured.values.tobytes() or self._unmeasured) + estimate.doubles
        return self._encoder.encode(values, places.tobytes())

    def _ring_places(self, estimate: Estimate) -> NDArray[np.intc]:
        """For each cell of the ring, where its signals are among the numbers, the voltages and the estimate."""
        cells = np.arange(self._series)
        rows = np.column_stack([cells, self._series + cells, 2 * self._series + estimate.cell_places()])
        return np.ascontiguousarray(rows[self._ring][:, self._columns], np.intc)


class _Events:
    """Events queue, so that a burst cannot crowd out the limits. A gap in the counter shows any that were lost."""

    def __init__(self, base_id: int) -> None:
        self._group = _Group([frames.FAULT_EVENT], base_id, [signal.name for signal in frames.FAULT_EVENT.signals])
        self._waiting: collections.deque[tuple[int, FaultEvent]] = collections.deque(maxlen=_WAITING_EVENTS)
        self._count = 0

    def add(self, events: Sequence[FaultEvent]) -> None:
        faults = [event for event in events if not event.is_note and event.fault.kind != "bank"]
        self._waiting.extend(enumerate(faults, self._count))
        self._count += len(faults)

    def next_frames(self) -> list[Frame]:
        due: list[Frame] = []
        while self._waiting and len(due) < EVENTS_A_PERIOD:
            number, event = self._waiting.popleft()
            code = event.fault.bit + frames.ONLY_WARNS * bool(withheld_trips([event]))
            values = code, event.cell, event.raised, number % 0x2000, event.evidence
            due += self._group.encode(struct.pack(f"{len(values)}d", *values))
        return due


class Publisher:
    """Sends the fast messages every `period_s`, and the slow ones with them once in each `SLOW_PERIOD_S`."""

    def __init__(self, sink: Sink[Frame], series: int, base_id: int, period_s: float, cells_per_period: int) -> None:
        self._sink, self._series = sink, series
        self._every, self._slow_every = Every(period_s), Every(SLOW_PERIOD_S)
        self._pack = _Group((*frames.PACK_MESSAGES, *frames.LIMIT_MESSAGES), base_id, _PACK_ROW)
        self._limits = _Group(frames.LIMIT_MESSAGES, base_id, COLUMNS)
        self._faults_id, self._events = base_id + frames.FAULT_BITS.id_offset, _Events(base_id)
        self._fault_bits = 0
        self._request = _Group([frames.CHARGE_REQUEST], base_id, [each.name for each in frames.CHARGE_REQUEST.signals])
        self._slow_pack = _Group(frames.SLOW_PACK_MESSAGES, base_id, _PACK_ROW)
        self._cells = _CellTurns(frames.CELL_MESSAGES, base_id, series, cells_per_period)
        self._slow_cells = _CellTurns(frames.SLOW_CELL_MESSAGES, base_id, series, cells_per_period)
        self._strings = StringTurns(base_id)
        self._counter = 0
        self._latest: Result | None = None

    def consume(self, result: Result) -> None:
        self._latest = result
        if result.events:
            self._events.add(result.events)
        bits = int(result.estimate.fault_bits)
        before, self._fault_bits = self._fault_bits, bits and bits & ~withheld_trips(result.active_faults)
        changed = self._fault_bits != before  # A trip does not wait for the period.
        if not (self._every.due(result.tick.time_s) or changed):
            return
        slow = self._slow_every.due(result.tick.time_s)
        row = self._pack_row(result, result.state, slow=slow)
        due = self._pack_frames(row) + self._events.next_frames() + self._cells.next_frames(result)
        due += self._request_frames(result.charge)
        if result.strings:
            due += self._strings.next_frames(result)
        if slow or changed:
            due.append(Frame(self._faults_id, self._fault_bits.to_bytes(8, "little")))
        if slow:
            due += self._slow_pack.encode(row)
            due += self._slow_cells.next_frames(result)
        self._sink.send(due)

    def close(self) -> None:
        """Withdraws the limits, and says that it stopped on purpose."""
        if self._latest:
            no_data = REASONS.index("no_data")
            zeros = np.array([no_data if name.endswith("_reason") else 0 for name in COLUMNS], float)
            heartbeat = self._pack_frames(self._pack_row(self._latest, "stopped"))[0]
            charge = self._latest.charge
            request = self._request_frames(Charge(charge.stage, charge.holding_v))
            self._sink.send([*request, *self._limits.encode(zeros.tobytes()), heartbeat])

    def _request_frames(self, charge: Charge) -> list[Frame]:
        values = STAGES.index(charge.stage), charge.voltage_v, charge.current_a, charge.full_charge_due
        return self._request.encode(struct.pack("4d", *values))

    def _pack_row(self, result: Result, state: str, *, slow: bool = False) -> bytes:
        """The values of `_PACK_ROW`. Once the estimate is ready, only the slow messages have any to hide."""
        tick, estimate = result.tick, result.estimate
        ages_s = tick.voltages_v.ages_s
        own = _OWN.pack(
            frames.STATES.index(state),
            frames.LAYOUT_VERSION,
            tick.current_age_s,
            ages_s[ages_s.argmax()],  # far quicker than max(), and also NaN if any is
            result.overruns % 0x10000,
            self._counter % 0x100,
            0,  # the checksum's place
            tick.pack_voltage_v,
            tick.current_a,
            max(itertools.filterfalse(math.isnan, tick.temperatures_c.values.tolist()), default=math.nan),
            self._series,
        )
        if estimate.ready and not slow:
            return own + estimate.doubles[: _ESTIMATED.size]
        return own + _ESTIMATED.pack(*for_display(estimate).values())

    def _pack_frames(self, row: bytes) -> list[Frame]:
        self._counter += 1
        due = self._pack.encode(row)
        due[0] = Frame(due[0].can_id, frames.with_checksum(due[0].data))  # the heartbeat
        return due
