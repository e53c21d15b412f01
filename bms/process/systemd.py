"""Tells systemd that the loop is ready, and that it still ticks."""

import contextlib
import logging
import os
import socket
from collections.abc import Mapping

from bms.loop.cycle import Every, Result

_FEED_PERIOD_S = 1.0

log = logging.getLogger(__name__)


class Notifier:
    """Only a tick feeds the watchdog, so a hung loop is restarted even while its other threads live."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        address = environment["NOTIFY_SOCKET"]
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        limit_us = environment.get("WATCHDOG_USEC", "")
        ours = environment.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        limit_s = int(limit_us) / 1e6 if ours and limit_us.isdecimal() else 0.0
        self._feed = ["WATCHDOG=1"] if limit_s else []
        self._every = Every(min(_FEED_PERIOD_S, limit_s / 4 or _FEED_PERIOD_S))
        self._status = ""
        try:
            self._send(["STATUS=before the first tick"])
        except OSError as error:
            log.warning("%s: systemd cannot be notified (%s); check NOTIFY_SOCKET", address, error)

    def consume(self, result: Result) -> None:
        if not self._every.due(result.tick.time_s):
            return
        # Ready means ticking. To wait for the sensors would have systemd kill a run that is holding the limits at zero.
        lines = ["READY=1"] * (not self._status) + self._feed
        status = ", ".join([result.state, *(name.replace("_", " ") for name in result.estimate.faults)])
        lines += [f"STATUS={status}"] * (status != self._status)
        with contextlib.suppress(OSError):  # What was not sent is said again the next time.
            self._send(lines)
            self._status = status

    def close(self) -> None:
        with self._socket, contextlib.suppress(OSError):
            self._send(["STOPPING=1"])

    def _send(self, lines: list[str]) -> None:
        if lines:
            self._socket.sendto("\n".join(lines).encode(), self._address)
