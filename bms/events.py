"""Fault events for people and for files."""

import json
import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

from bms.faults import FaultEvent
from bms.loop import Result
from bms.worker import Worker

LARGEST_LOG_BYTES = 1 << 20
_BACKLOG = 1000
_LINES_A_TICK = 20  # A lost link makes every cell stale at once.

log = logging.getLogger(__name__)


def in_words(event: FaultEvent) -> str:
    place = f", cell {event.cell}" if event.cell else ""
    return f"{event.fault.name.replace('_', ' ')}{place}: {event.cause if event.raised else 'cleared'}"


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
        self._worker = Worker(self._write, _BACKLOG)

    def consume(self, result: Result) -> None:
        if result.events and not self._worker.offer(result.events):
            self._lost += len(result.events)

    def close(self) -> None:
        if not self._worker.close() or self._lost:
            log.warning("some fault events were not logged, since the disk or the terminal fell behind")

    def _write(self, events: Sequence[FaultEvent]) -> None:
        if self._path:
            self._append(self._path, json_lines(events))
        if self._announce:
            for event in events[:_LINES_A_TICK]:
                log.warning("%s%s", timed(event), f". {event.fault.advice}" if event.raised else "")
            if len(events) > _LINES_A_TICK:
                log.warning("and %d more fault events", len(events) - _LINES_A_TICK)

    def _append(self, path: Path, lines: bytes) -> None:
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
