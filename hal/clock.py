"""The real clock."""

import time


class MonotonicClock:
    """Processes that simulate together may share a `speed` other than 1."""

    def __init__(self, speed: float = 1.0) -> None:
        self._speed = speed

    def now_s(self) -> float:
        return time.monotonic() * self._speed

    def sleep(self, duration_s: float) -> None:
        time.sleep(duration_s / self._speed)
