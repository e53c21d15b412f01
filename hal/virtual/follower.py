"""A virtual charger and load that obey the limits they hear, late, as real ones do."""

import collections
import math


class _DelayedLimit:
    def __init__(self, lag_s: float, timeout_s: float) -> None:
        self._lag_s, self._timeout_s = lag_s, timeout_s
        self._waiting: collections.deque[tuple[float, float]] = collections.deque()
        self._heard_s, self._limit_a = -math.inf, 0.0

    def hear(self, time_s: float, limit_a: float) -> None:
        """May be called from another thread."""
        self._waiting.append((time_s, limit_a))

    def at(self, time_s: float) -> float:
        then_s = time_s - self._lag_s
        while self._waiting and self._waiting[0][0] <= then_s:
            self._heard_s, self._limit_a = self._waiting.popleft()
        return self._limit_a if then_s - self._heard_s <= self._timeout_s else 0.0


class Follower:
    """Both limits are positive. Each is zero before it is first heard, and after `timeout_s` of silence."""

    def __init__(self, lag_s: float, timeout_s: float) -> None:
        self.charge, self.discharge = _DelayedLimit(lag_s, timeout_s), _DelayedLimit(lag_s, timeout_s)

    def current_a(self, time_s: float, wanted_a: float) -> float:
        return min(max(wanted_a, -self.charge.at(time_s)), self.discharge.at(time_s)) + 0.0
