"""Sends from a thread of its own, so that the limits keep flowing, withdrawn, when the loop does not."""

import threading
import time
from typing import Protocol

from bms.loop.cycle import Result
from bms.outputs.inverters.details import NO_DETAILS, Details, details_of
from bms.outputs.inverters.opening import Opening
from bms.outputs.inverters.report import Report, Reporter
from hal.interface import Frame, Sink

LEAST_GAP_S = 0.2  # SMA takes frames no faster.


class Encoder(Protocol):
    period_s: float

    def frames(self, report: Report, details: Details = NO_DETAILS) -> list[Frame]: ...


class Sender:
    """The loop counts as stalled once it has brought no result for `stall_s`."""

    def __init__(
        self, sink: Sink[Frame], encoder: Encoder, reporter: Reporter, stall_s: float, details: Details = NO_DETAILS
    ) -> None:
        self._sink, self._encoder, self._reporter, self._stall_s = sink, encoder, reporter, stall_s
        self._opening, self._start_s = Opening(), time.monotonic()
        self._latest = reporter.first, details, self._start_s
        self._urgent, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._keep_sending, daemon=True)
        self._thread.start()

    def consume(self, result: Result) -> None:
        before, report = self._latest[0], self._reporter.report(result)
        self._latest = report, details_of(result), time.monotonic()
        if _standing(report) != _standing(before):  # A trip does not wait for the period.
            self._urgent.set()

    def close(self) -> None:
        """Some inverters keep their last limits for a minute or for ever, so those are zero but for a ride-through."""
        self._closing.set()
        self._urgent.set()
        self._thread.join()
        self._send(last=True)

    def _send(self, *, last: bool = False) -> None:
        report, details, made_s = self._latest
        age_s = time.monotonic() - made_s
        if age_s > self._stall_s:
            report = report.stalled(age_s)
        if self._opening.admits(report, time.monotonic() - self._start_s):
            self._sink.send(self._encoder.frames(report.withdrawn() if last else report, details))

    def _keep_sending(self) -> None:
        while not self._closing.is_set():
            next_s = time.monotonic() + self._encoder.period_s
            self._send()
            time.sleep(min(LEAST_GAP_S, self._encoder.period_s))
            if self._urgent.wait(max(0.0, next_s - time.monotonic())):
                self._urgent.clear()


def _standing(report: Report) -> tuple[object, ...]:
    return report.may_charge, report.may_discharge, report.trips
