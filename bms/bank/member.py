"""What the bank knows of one string: whether it is heard, whether it conducts, and what it may carry."""

import math
from typing import NamedTuple

from bms.estimation.estimate import COLUMNS
from bms.loop.cycle import Result, Standing
from bms.safety.faults import REACTIONS, FaultEvent
from bms.safety.limits import REASONS

CHARGE, DISCHARGE = 0, 1  # as in a fault's reaction
SIGNS = -1.0, 1.0  # of the current
PLACE = {name: place for place, name in enumerate(COLUMNS)}
DEAD_BAND_C = 0.02  # A board may read any smaller current as none.

_SILENCE = {"current_stale", "voltage_stale"}
_BAD_CURRENT = {"current_stuck", "current_reversed", "current_implausible"}
_RISING = {REASONS.index(name) for name in ("recovery", "fault", "no_data")}
_REJOINING_RISES = 3
_STARTING_S = 60.0
_NO_CURRENT_C, _EXPECTED_C = 0.005, 0.04
_APART_V = 0.05  # a cell; more than cables drop


class Rating(NamedTuple):
    """From the pack file."""

    name: str
    rated_ah: float
    discharge_a: float
    rise_time_s: float
    current_error_a: float
    current_gain_error: float


class Member:
    result: Result
    row: tuple[float, ...]  # its estimate's

    def __init__(self, rating: Rating) -> None:
        self.rating, self.capacity_ah = rating, rating.rated_ah
        self.heard = self.ready = False
        self.current_a = self.pack_v = math.nan
        self.open = [False, False]  # in each direction; while it is silent, as last heard
        self.doubted = False  # It may or may not take its share.
        self._idle = self._apart = False
        self._last_limit_a = rating.discharge_a
        self._rejoining_s = 0.0

    def update(self, result: Result) -> None:
        tick, self.result, self.row = result.tick, result, result.estimate.row()
        self.ready = bool(self.row[PLACE["ready"]])
        self.heard, self.current_a = self.ready and tick.complete, tick.current_a
        if not self.heard:
            self._rejoining_s = _REJOINING_RISES * self.rating.rise_time_s + tick.dt_s
            return
        self.capacity_ah, self.pack_v = self.row[PLACE["capacity_ah"]], tick.pack_voltage_v
        rising = self.row[PLACE["discharge_30s_reason"]] in _RISING
        self._rejoining_s = max(0.0, self._rejoining_s - tick.dt_s) if rising else 0.0
        if not self._rejoining_s:
            self._last_limit_a = self.row[PLACE["discharge_limit_a"]]

    def compare(self, others_c: float, others_v: float) -> None:
        """With the other strings' C-rate and voltage. A breaker or a fuse opens without telling."""
        result, own_c = self.result, self.current_a / self.rating.rated_ah
        faults = result.active_faults
        if abs(own_c) > _NO_CURRENT_C:
            self._idle = self._apart = False
        else:
            self._idle |= abs(others_c) > _EXPECTED_C
            # No current alone may be a dead sensor. No current at another voltage is no connection.
            elsewhere = abs(self.pack_v - others_v) > _APART_V * result.estimate.series
            self._apart |= elsewhere and abs(others_c) > 2 * _NO_CURRENT_C
            self._apart &= not any(event.fault.kind == "sensor" for event in faults)
        switches = result.tick.board.charge_on, result.tick.board.discharge_on
        # A current that flows shows the report to be wrong.
        self.open = [
            self._apart or (on is False and sign * own_c < DEAD_BAND_C)
            for on, sign in zip(switches, SIGNS, strict=True)
        ]
        self.doubted = self._idle or any(event.fault.name in _BAD_CURRENT for event in faults)

    @property
    def rejoining(self) -> bool:
        """Its own limit is still rising from the zero of its silence."""
        return self._rejoining_s > 0

    def stand_in_a(self, others_left: float) -> float:
        """Its discharge limit while it has none of its own. It is at the others' voltage, so it falls with theirs."""
        reactions = (event.fault.reaction for event in self.result.active_faults if event.fault.name not in _SILENCE)
        left = min((REACTIONS[reaction][DISCHARGE] for reaction in reactions), default=1.0)
        return min(self._last_limit_a, self.rating.discharge_a * min(left, others_left))

    def is_contained(self, event: FaultEvent) -> bool:
        """Whether the bank can go on in spite of this trip."""
        if event.fault.name in _SILENCE:
            return True
        stopped = [direction for direction in (CHARGE, DISCHARGE) if not REACTIONS[event.fault.reaction][direction]]
        return event.fault.name != "thermal_runaway" and bool(stopped) and all(self.open[each] for each in stopped)

    @property
    def standing(self) -> Standing:
        if not self.heard:
            return "silent" if self.ready or self.result.tick.time_s >= _STARTING_S else "starting"
        if self.open[CHARGE]:
            return "open" if self.open[DISCHARGE] else "charge_open"
        return "discharge_open" if self.open[DISCHARGE] else "connected"
