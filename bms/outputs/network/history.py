"""Recent history for the page, in a fixed amount of memory."""

import collections
import math
from collections.abc import Iterator

import numpy as np

from bms.loop.cycle import Result
from bms.outputs.network.status import VERSION, Document, describe_faults, extremes, number
from bms.safety.faults import FaultEvent
from bms.safety.words import FAULT_TITLES
from hal.interface import Floats

SPANS_S = (600, 7200, 86_400)
POINTS = 300
EVENTS = 20
_BACKLOG = 64
_QUANTITIES = ("soc", "power_w", "cell_v", "temperature_c")


class History:
    """`consume` is for the loop, and the rest for one other thread."""

    def __init__(self, period_s: float) -> None:
        self._spans = {span_s: _Span(span_s, period_s) for span_s in SPANS_S}
        self._waiting: collections.deque[Result] = collections.deque(maxlen=_BACKLOG)
        self._events: collections.deque[tuple[FaultEvent, ...]] = collections.deque(maxlen=EVENTS)

    def consume(self, result: Result) -> None:
        self._waiting.append(result)
        if result.events:
            self._events.append(result.events)

    def catch_up(self) -> None:
        for _ in range(len(self._waiting)):
            result = self._waiting.popleft()
            row = _row(result)
            for span in self._spans.values():
                span.add(result.tick.time_s, row)

    def describe(self, span_s: int) -> Document:
        return {"version": VERSION, "span_s": span_s, **self._spans[span_s].describe(), "events": self._newest_events()}

    def _newest_events(self) -> list[Document]:
        return [entry for events in reversed(self._events.copy()) for entry in _entries(events)][:EVENTS]


def _entries(events: tuple[FaultEvent, ...]) -> Iterator[Document]:
    for note in (event for event in events if event.is_note):
        title = f"{FAULT_TITLES[note.fault.name]} {note.cause}"
        yield {"time_s": note.time_s, "raised": False, "note": True, "title": _of(note.string, title), "cells": []}
    for raised in (True, False):
        for fault in describe_faults(event for event in events if event.raised == raised and not event.is_note):
            title = _of(fault.get("string", ""), fault["title"])
            yield {"time_s": events[0].time_s, "raised": raised, "title": title, "cells": fault["cells"]}


def _of(string: str, title: str) -> str:
    return f"{string}: {title}" if string else title


def _row(result: Result) -> Floats:
    """The low end, the middle and the high end of each quantity."""
    tick, estimate = result.tick, result.estimate
    soc = (estimate.soc_lo, estimate.soc_shown, estimate.soc_hi) if estimate.ready else (math.nan,) * 3
    ranges = extremes(result.all_cells_v), extremes(tick.temperatures_c.values)
    power_w = (tick.pack_voltage_v * tick.current_a,) * 3
    return np.array([soc, power_w, *((low, (low + high) / 2, high) for low, high in ranges)]).T


class _Span:
    """A ring of equal steps of time. Each keeps its extremes as well as its mean, so that peaks survive."""

    def __init__(self, span_s: float, period_s: float) -> None:
        self._step_s = max(span_s / POINTS, period_s)
        self._low, self._sum, self._count, self._high = self._ring = np.full((4, POINTS, len(_QUANTITIES)), math.nan)
        self._steps = np.full(POINTS, -POINTS)  # which step each place holds

    def add(self, time_s: float, row: Floats) -> None:
        step = int(time_s / self._step_s + 1e-6)
        at, (low, middle, high) = step % POINTS, row
        if self._steps[at] != step:
            self._steps[at], self._ring[:, at] = step, [[math.nan], [0.0], [0.0], [math.nan]]
        known = np.isfinite(middle)
        self._low[at], self._high[at] = np.fmin(self._low[at], low), np.fmax(self._high[at], high)
        self._sum[at] += np.where(known, middle, 0.0)
        self._count[at] += known

    def describe(self) -> Document:
        steps = np.sort(self._steps[self._steps > self._steps.max(initial=0) - POINTS])
        low, total, count, high = self._ring[:, steps % POINTS]
        ends = {"low": low, "mean": total / np.where(count, count, math.nan), "high": high}
        # The encoder writes NaN as null.
        return {
            "time_s": [number(time_s, 3) for time_s in (steps * self._step_s).tolist()],
            **{
                name: {end: values[:, column].round(4).tolist() for end, values in ends.items()}
                for column, name in enumerate(_QUANTITIES)
            },
        }
