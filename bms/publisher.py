"""Sends the loop's results as the frames of `bms.frames`."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from bms import frames
from bms.estimate import CELL_COLUMNS, COLUMNS
from bms.loop import Every, Result
from bms.results import for_display
from hal.interface import Frame, Sink

SLOW_PERIOD_S = 1.0
_PACK_COLUMNS = {**{name: name for name in COLUMNS}, "soc": "soc_shown", "soc_raw": "soc"}
_CELL_COLUMNS = {f"cell_{name}": name for name in CELL_COLUMNS}


class _Group:
    """Messages that are sent together. A signal carries the column of its name; one in `_pct`, 100 times that."""

    def __init__(self, messages: Sequence[frames.Message], base_id: int, columns: Mapping[str, str]) -> None:
        self._encoder = frames.Encoder(messages)
        self._can_ids = [base_id + message.id_offset for message in messages]
        self.estimated = [
            (signal, columns[stem], 1.0 if stem == signal else 100.0)
            for signal in self._encoder.names
            if (stem := signal.removesuffix("_pct")) in columns
        ]

    def encode(self, values: Mapping[str, ArrayLike], rows: int = 1) -> list[Frame]:
        return list(map(Frame, itertools.cycle(self._can_ids), self._encoder.encode(values, rows)))


class _CellTurns:
    """Cells take turns, a few at a time, so that the bus load is the same for any pack."""

    def __init__(self, messages: Sequence[frames.Message], base_id: int, series: int, cells_per_turn: int) -> None:
        self._group, self._series = _Group(messages, base_id, _CELL_COLUMNS), series
        self._cells = np.arange(min(cells_per_turn, series))

    def next_frames(self, result: Result) -> list[Frame]:
        cells, measured, estimates = self._cells, result.tick.cells_v, result.estimate.cells
        self._cells = (cells + len(cells)) % self._series
        known = np.full(len(cells), 1.0 if result.estimate.ready else math.nan)
        if len(measured.values):
            known[np.isnan(measured.ages_s[cells])] = math.nan  # A cell that was never heard has only a guess.
        values: dict[str, ArrayLike] = {
            signal: getattr(estimates, name)[cells] * (known * factor) for signal, name, factor in self._group.estimated
        }
        values["cell_number"] = cells + 1
        values["cell_voltage_v"] = measured.values[cells] if len(measured.values) else math.nan
        return self._group.encode(values, len(cells))


class Publisher:
    """Sends the fast messages every `period_s`, and the slow ones with them once in each `SLOW_PERIOD_S`."""

    def __init__(self, sink: Sink[Frame], series: int, base_id: int, period_s: float, cells_per_period: int) -> None:
        self._sink, self._series = sink, series
        self._every, self._slow_every = Every(period_s), Every(SLOW_PERIOD_S)
        self._pack = _Group(frames.PACK_MESSAGES, base_id, _PACK_COLUMNS)
        self._slow_pack = _Group(frames.SLOW_PACK_MESSAGES, base_id, _PACK_COLUMNS)
        self._cells = _CellTurns(frames.CELL_MESSAGES, base_id, series, cells_per_period)
        self._slow_cells = _CellTurns(frames.SLOW_CELL_MESSAGES, base_id, series, cells_per_period)
        self._counter = 0
        self._latest: Result | None = None

    def consume(self, result: Result) -> None:
        self._latest = result
        if not self._every.due(result.tick.time_s):
            return
        due = self._pack_frames(result, result.state) + self._cells.next_frames(result)
        if self._slow_every.due(result.tick.time_s):
            due += self._slow_pack.encode(_estimated(self._slow_pack, result) | {"cell_count": self._series})
            due += self._slow_cells.next_frames(result)
        self._sink.send(due)

    def close(self) -> None:
        """Says that it stopped on purpose."""
        if self._latest:
            self._sink.send(self._pack_frames(self._latest, "stopped")[:1])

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
        return [heartbeat._replace(data=frames.with_checksum(heartbeat.data)), *others]


def _estimated(group: _Group, result: Result) -> dict[str, ArrayLike]:
    shown = for_display(result.estimate)
    return {signal: shown[name] * factor for signal, name, factor in group.estimated}
