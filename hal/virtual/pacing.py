"""Keeps a virtual plant's steps in time with a clock."""

_MAX_STEPS_A_READ = 2000  # After a suspend the plant skips ahead, where catching up would stall the loop.
_ROUNDING_S = 1e-9


class Pacing:
    """Its time starts at the first call."""

    def __init__(self, step_s: float) -> None:
        self._step_s = step_s
        self._start_s: float | None = None

    def due_s(self, now_s: float, done: int) -> list[float]:
        """The times of the steps that are due, after `done` of them."""
        if self._start_s is None:
            self._start_s = now_s
        due = int((now_s - self._start_s + _ROUNDING_S) / self._step_s) + 1 - done
        if due > _MAX_STEPS_A_READ:
            self._start_s += (due - 1) * self._step_s
            due = 1
        return [min(now_s, self._start_s + step * self._step_s) for step in range(done, done + due)]
