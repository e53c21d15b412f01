"""Records for years: a folder of numbered recordings, within a daily budget and a total size."""

import contextlib
import logging
import re
from pathlib import Path
from typing import NamedTuple

from bms.estimation.estimator import Estimator
from bms.estimation.spec import EstimatorSpec
from bms.estimation.state.snapshot import Snapshot
from bms.loop.cycle import Every, Result
from bms.loop.ticks import Tick
from bms.process.worker import Worker
from bms.storage.recording import is_recording, opening, tick_block

PART_S = 3600.0
DAILY_BUDGET_MB = 400.0
KEPT_MB = 1000.0
_BACKLOG = 60
_PART_NAME = re.compile(r"part-(\d{6,})\.rec")  # Numbers, since a board without a clock battery has no date.

log = logging.getLogger(__name__)


class _Batch(NamedTuple):
    number: int  # A gap shows that the disk fell behind.
    start: Snapshot | None  # if it begins a part
    ticks: list[Tick]
    spec: EstimatorSpec  # before its first tick


class RotatingRecorder:
    """Make it just before the first tick. Whatever ends a part early, the next begins on time."""

    def __init__(
        self, folder: Path, spec: EstimatorSpec, estimator: Estimator, daily_mb: float, kept_mb: float
    ) -> None:
        self._folder, self._spec, self._estimator = folder, spec, estimator
        self._kept_bytes = kept_mb * 1e6
        self._part_bytes = min(daily_mb * 1e6 * PART_S / 86_400, self._kept_bytes)
        self._each_second, self._each_part = Every(1.0), Every(PART_S)
        self._each_part.due(0.0)
        self._batch = _Batch(0, estimator.snapshot(), [], spec)
        self._part: Path | None = None
        self._room_bytes, self._next_number = 0.0, 0
        self._worker = Worker(self._write, _BACKLOG)

    def consume(self, result: Result) -> None:
        self._batch.ticks.append(result.tick)
        self._spec = result.tick.adopts or self._spec
        ends_part = self._each_part.due(result.tick.time_s)
        if self._each_second.due(result.tick.time_s) or ends_part:
            self._worker.offer(self._batch)
            start = self._estimator.snapshot() if ends_part else None
            self._batch = _Batch(self._batch.number + 1, start, [], self._spec)

    def close(self) -> None:
        if not self._worker.close(self._batch if self._batch.ticks else None):
            log.warning("%s: the end of the recording is lost, since the disk does not answer", self._folder)

    def _write(self, batch: _Batch) -> None:
        in_turn, self._next_number = batch.number == self._next_number, batch.number + 1
        try:
            if batch.start is not None:
                self._part, self._room_bytes = self._next_part(), self._part_bytes
                head = opening(batch.spec, batch.start, self._estimator.health.deferred)
                self._append(self._part, head + tick_block(batch.ticks), "xb")
            elif self._part and in_turn:
                self._append(self._part, tick_block(batch.ticks), "ab")
            elif self._part:
                self._pause(f"the disk fell {_BACKLOG} s behind; use a faster one")
        except OSError as error:
            self._pause(f"cannot be written ({error.strerror}); free some space, or lower --record-keep")

    def _append(self, part: Path, content: bytes, mode: str) -> None:
        self._room_bytes -= len(content)
        if self._room_bytes < 0:
            self._pause("this hour's share of the budget is spent; raise --record-budget or --record-keep")
            return
        with part.open(mode) as file:
            file.write(content)

    def _pause(self, cause: str) -> None:
        log.warning("%s: %s (recording resumes with the next part)", self._folder, cause)
        self._part = None

    def _next_part(self) -> Path:
        """Makes room for it by removing the oldest parts, and nothing else."""
        parts = {int(name[1]): path for path in self._folder.iterdir() if (name := _PART_NAME.fullmatch(path.name))}
        total_bytes = self._part_bytes
        for _, path in sorted(parts.items(), reverse=True):
            with contextlib.suppress(FileNotFoundError):  # Someone is collecting them.
                size_bytes = path.stat().st_size
                total_bytes += size_bytes
                if not size_bytes or (total_bytes > self._kept_bytes and is_recording(path)):
                    path.unlink()
        return self._folder / f"part-{max(parts, default=0) + 1:06}.rec"
