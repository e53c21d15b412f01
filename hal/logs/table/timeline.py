"""Makes a log's times finite and non-decreasing without dropping a row, and says what it changed."""

import numpy as np

from hal.errors import InputError
from hal.logs.table.block import Floats
from hal.logs.table.grid import Note
from hal.logs.table.times import DAY_S

_JITTER_S = 1.0  # a step back this small is a clock being trimmed
_RESTART_S = 60.0  # a counter that restarts shows at most this at its next sample
_OVERNIGHT_S = 3600.0  # the longest step across midnight that a clock without a date is trusted to take


class Timeline:
    """Takes the times of consecutive blocks.

    They are `dated`, or read off a `clock`, or counted `per_step`. `join` accepts any step back as a restart.
    """

    def __init__(self, where: str, note: Note, *, dated: bool, clock: bool, per_step: bool, join: bool) -> None:
        self._where, self._note = where, note
        self._dated, self._clock, self._per_step, self._join = dated, clock, per_step, join or per_step
        self._recent = np.empty(0)  # the last two times, as the log has them
        self._offset_s = 0.0
        self._latest_s = -np.inf

    def __call__(self, logged_s: Floats, rows: Floats) -> Floats:
        if not len(self._recent):
            if np.isnan(logged_s).all():
                raise InputError(f"{self._where}, row {rows[0]:.0f}: the time is blank. Choose another --time-column.")
            self._recent = np.full(2, logged_s[~np.isnan(logged_s)][0])
            self._offset_s = -self._recent[0] if self._dated else 0.0
        times_s = np.concatenate([self._recent, logged_s])
        if (blank := np.isnan(times_s)).any():
            self._note("blank", f"row {rows[blank.argmax() - 2]:.0f} has no time; such rows take their neighbour's")
            times_s = times_s[np.maximum.accumulate(np.where(blank, 0, np.arange(len(times_s))))]
        self._recent = times_s[-2:]
        before_s, previous_s, now_s = times_s[:-2], times_s[1:-1], times_s[2:]

        # A lone low time among rising times is a bad row. Joining there would add a gap as long as the log so far.
        returns = (previous_s < before_s / 2) & (now_s >= before_s) & (now_s - previous_s > 2 * _RESTART_S)
        if returns.any() and not self._join:
            raise InputError(
                f"{self._where}, row {rows[returns][0] - 1:.0f}: the time steps back by "
                f"{(before_s - previous_s)[returns][0]:g} s for this row alone. Correct it or leave the field empty."
            )

        shifts_s = np.zeros(len(now_s))
        for at in np.flatnonzero(now_s < previous_s):
            shifts_s[at] = self._shift_s(previous_s[at], now_s[at], rows[at])
        offsets_s = self._offset_s + np.cumsum(shifts_s)
        self._offset_s = offsets_s[-1]
        result_s = np.where(offsets_s == 0, now_s, np.round(now_s + offsets_s, 6))
        result_s = np.maximum.accumulate(np.maximum(result_s, self._latest_s))
        self._latest_s = result_s[-1]
        return result_s

    def _shift_s(self, previous_s: float, now_s: float, row: float) -> float:
        if self._clock and not self._per_step and 0 < now_s + DAY_S - previous_s <= _OVERNIGHT_S:
            self._note("midnight", f"the clock passes midnight at row {row:.0f}; the time runs on")
            return DAY_S
        restarts = self._per_step or 0 <= now_s <= min(_RESTART_S, previous_s / 2)
        if not restarts and previous_s - now_s <= _JITTER_S:
            self._note("jitter", f"the time steps back slightly at row {row:.0f}; such rows keep the latest time")
            return 0.0
        if not (restarts or self._join):
            raise self._disorder(row, previous_s - now_s)
        self._note("restart", f"the time restarts at row {row:.0f}; each part is joined to the end of the one before")
        return previous_s if restarts else previous_s - now_s

    def _disorder(self, row: float, back_s: float) -> InputError:
        return InputError(
            f"{self._where}, row {row:.0f}: the time steps back by {back_s:g} s. Sort or correct the rows, or give "
            "--time-restarts join if they are in order and the clock was set back, as at the end of summer time."
        )
