"""Logs steps of the wall clock and stalls of the loop, so that an odd-looking journal explains itself."""

import logging
import time

from bms.loop.cycle import Result
from bms.process.worker import Worker

_NOTABLE_S = 10.0

log = logging.getLogger(__name__)


class ClockWatch:
    def __init__(self, period_s: float) -> None:
        """`period_s` is the real time between ticks."""
        self._period_s = period_s
        self._wall_s, self._steady_s = time.time(), time.monotonic()
        self._worker = Worker[str](log.warning, backlog=10)

    def consume(self, result: Result) -> None:
        wall_s, steady_s = time.time(), time.monotonic()
        elapsed_s = steady_s - self._steady_s
        if abs(step_s := wall_s - self._wall_s - elapsed_s) > _NOTABLE_S:
            self._worker.offer(f"the date moved by {step_s:+.0f} s, or the host slept; the loop does not use the date")
        if elapsed_s > self._period_s + _NOTABLE_S:
            self._worker.offer(f"the loop was held up for {elapsed_s:.0f} s; check the host's load and memory")
        self._wall_s, self._steady_s = wall_s, steady_s

    def close(self) -> None:
        self._worker.close(timeout_s=1.0)
