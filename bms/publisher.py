"""Sends the loop's results as the frames of `bms.frames`."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from bms import frames
from bms.loop import Every, Result
from hal.interface import Frame, Sink

# Signal, attribute of the estimate, and factor. Each is sent for the pack, and after `cell_` for the cells.
_ESTIMATED = (
    *((f"{name}_pct", name, 100.0) for name in ("soc", "soc_lo", "soc_hi", "soh")),
    *((name, name, 1.0) for name in ("capacity_ah", "resistance_ohm", *frames.CONDITIONS)),
)


class Publisher:
    """Cells take turns, `cells_per_period` at a time, so that the bus load is the same for any pack."""

    def __init__(self, sink: Sink[Frame], series: int, base_id: int, period_s: float, cells_per_period: int) -> None:
        self._sink, self._series, self._base_id = sink, series, base_id
        self._every = Every(period_s)
        self._pack_encoder = frames.Encoder(frames.PACK_MESSAGES)
        self._cell_encoder = frames.Encoder(frames.CELL_MESSAGES)
        self._cells = np.arange(min(cells_per_period, series))
        self._counter = 0
        self._latest: Result | None = None

    def consume(self, result: Result) -> None:
        self._latest = result
        if self._every.due(result.tick.time_s):
            self._sink.send(self._pack_frames(result, result.state) + self._cell_frames(result))

    def close(self) -> None:
        """Says that it stopped on purpose."""
        if self._latest:
            self._sink.send(self._pack_frames(self._latest, "stopped")[:1])

    def _pack_frames(self, result: Result, state: str) -> list[Frame]:
        tick, estimate = result.tick, result.estimate
        values: dict[str, ArrayLike] = {
            signal: getattr(estimate, name) * factor if estimate.ready else math.nan
            for signal, name, factor in _ESTIMATED
        }
        values.update(
            state=frames.STATES.index(state),
            layout_version=frames.LAYOUT_VERSION,
            current_age_s=tick.current_age_s,
            voltage_age_s=tick.voltages_v.ages_s.max(),
            overruns=result.overruns % 0x10000,
            counter=self._counter % 0x100,
            checksum=0,
            cell_count=self._series,
            pack_voltage_v=tick.pack_voltage_v,
            current_a=tick.current_a,
            temperature_c=np.fmax.reduce(tick.temperatures_c.values, initial=math.nan),
        )
        self._counter += 1
        heartbeat, *others = self._pack_encoder.encode(values)
        return self._frames(frames.PACK_MESSAGES, [frames.with_checksum(heartbeat), *others])

    def _cell_frames(self, result: Result) -> list[Frame]:
        cells, measured = self._cells, result.tick.cells_v
        self._cells = (cells + len(cells)) % self._series
        known = np.full(len(cells), 1.0 if result.estimate.ready else math.nan)
        if len(measured.values):
            known[np.isnan(measured.ages_s[cells])] = math.nan  # A cell that was never heard has only a guess.
        values: dict[str, ArrayLike] = {
            f"cell_{signal}": getattr(result.estimate.cells, name)[cells] * (known * factor)
            for signal, name, factor in _ESTIMATED
        }
        values["cell_number"] = cells + 1
        values["cell_voltage_v"] = measured.values[cells] if len(measured.values) else math.nan
        return self._frames(frames.CELL_MESSAGES, self._cell_encoder.encode(values, len(cells)))

    def _frames(self, messages: Sequence[frames.Message], payloads: list[bytes]) -> list[Frame]:
        can_ids = [self._base_id + message.id_offset for message in messages]
        return list(map(Frame, itertools.cycle(can_ids), payloads))
