"""Fault events for people and for files."""

import json
import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

from bms.loop.cycle import Every, Result
from bms.process.worker import Worker
from bms.safety.faults import FaultEvent

LARGEST_LOG_BYTES = 1 << 20
DAILY_BUDGET_BYTES = 5_000_000  # A loose sense wire can raise and clear a fault all day long.
_BACKLOG = 1000
_LINES_A_TICK = 20  # A lost link makes every cell stale at once.

log = logging.getLogger(__name__)


def in_words(event: FaultEvent) -> str:
    place = (f", {event.string}" if event.string else "") + (f", cell {event.cell}" if event.cell else "")
    return f"{event.fault.name.replace('_', ' ')}{place}: {'cleared' if event.cleared else event.cause}"


def timed(event: FaultEvent) -> str:
    return f"{event.time_s:.1f} s  {in_words(event)}"


def json_lines(events: Iterable[FaultEvent]) -> bytes:
    return "".join(json.dumps(event.as_dict()) + "\n" for event in events).encode()


class EventLog:
    """Logs a live run's events, and appends them to `path`. A full file replaces the one older file that is kept."""

    def __init__(self, path: Path | None, *, announce: bool = True) -> None:
        self._path, self._announce = path, announce
        self._failing = False
        self._lost = 0
        self._each_day, self._room_bytes = Every(86_400.0), DAILY_BUDGET_BYTES
        self._worker = Worker(self._write, _BACKLOG)

    def consume(self, result: Result) -> None:
        if result.events and not self._worker.offer(result.events):
            self._lost += len(result.events)

    def close(self) -> None:
        if not self._worker.close() or self._lost:
            log.warning("some fault events were not logged, since the disk or the terminal fell behind")

    def _write(self, events: Sequence[FaultEvent]) -> None:
        if self._path:
            self._append(self._path, self._within_budget(events))
        if self._announce:
            for event in events[:_LINES_A_TICK]:
                log.warning("%s%s", timed(event), f". {event.fault.advice}" if event.raised else "")
            if len(events) > _LINES_A_TICK:
                log.warning("and %d more fault events", len(events) - _LINES_A_TICK)

    def _within_budget(self, events: Sequence[FaultEvent]) -> bytes:
        if self._each_day.due(events[0].time_s):
            self._room_bytes = DAILY_BUDGET_BYTES
        lines, had_room = json_lines(events), self._room_bytes >= 0
        self._room_bytes -= len(lines)
        if self._room_bytes >= 0:
            return lines
        if had_room:
            log.warning("%s: today's budget is spent, so only latching faults are added until tomorrow", self._path)
        return json_lines(event for event in events if event.latches)

    def _append(self, path: Path, lines: bytes) -> None:
        if not lines:
            return
        try:
            if path.exists() and path.stat().st_size + len(lines) > LARGEST_LOG_BYTES:
                path.replace(path.with_suffix(".old.jsonl"))
            with path.open("ab") as file:
                file.write(lines)
            self._failing = False
        except OSError as error:
            if not self._failing:
                log.warning("%s: cannot be written (%s); free some space (the run goes on)", path, error.strerror)
            self._failing = True
