"""The charge voltage to ask for.

An inverter may discharge the pack down to a voltage that is too low, and a solar charger may ignore the current limit.
So charging is stopped by asking for the voltage that the pack already has.
"""

import math

STEP_V = 0.1  # of the frame
RISE_V_PER_CELL_S = 0.01
FALL_V_PER_CELL_S = 0.001
_RESTING_C = 0.002
_IGNORED_C = 0.02  # this much charge beyond the limit is no error of measurement
_HEADROOM_GAIN = 2.0  # above 1, so that cells which are a little apart do not lower the voltage until near full


class ChargeVoltage:
    """`lowest_v` and `highest_v` are one cell's. `value_v` is the pack's, and never leaves their range."""

    def __init__(self, series: int, lowest_v: float, highest_v: float) -> None:
        self._series, self._cell_limit_v = series, highest_v
        self.lowest_v = _step_up(series * lowest_v)
        self.highest_v = max(STEP_V, math.floor(series * highest_v / STEP_V + 1e-6) * STEP_V)
        self._wanted_v = self.highest_v  # Nothing lower is sure to be above a pack that was not heard yet.
        self._pack_v = math.nan
        self._has_charged = self._pushed = False

    @property
    def value_v(self) -> float:
        return self._in_range(self._wanted_v)

    @property
    def holding_v(self) -> float:
        """What would stop the charge now."""
        return self._in_range(min(self._wanted_v, self._pack_v))

    def update(self, dt_s: float, pack_v: float, highest_cell_v: float, current_c: float, limit_c: float) -> None:
        """`pack_v` is NaN if it cannot be trusted; the last one that could then stands.

        The current, positive on discharge, and the charge limit are in C.
        """
        if math.isfinite(pack_v):
            self._pack_v = pack_v
        if math.isnan(self._pack_v):
            return
        over = highest_cell_v > self._cell_limit_v
        if limit_c > 0 and math.isfinite(pack_v) and not over:
            headroom_v = _HEADROOM_GAIN * self._series * (self._cell_limit_v - highest_cell_v)
            ramp_v = self._wanted_v + RISE_V_PER_CELL_S * self._series * dt_s if self._has_charged else math.inf
            self._wanted_v = min(self.highest_v, pack_v + headroom_v, max(ramp_v, pack_v))
            self._has_charged, self._pushed = True, False
            return
        if not abs(current_c) <= _RESTING_C:
            self._pushed = not current_c > 0  # An unknown current may be a charge.
        # To follow a pack that a charger has pushed up would lead that charger on, step by step.
        self._wanted_v = min(self._wanted_v, self._pack_v) if self._pushed else self._pack_v
        if over and -current_c > limit_c + _IGNORED_C and self._wanted_v > pack_v - STEP_V:
            # Only the voltage can stop this charger. One step under the pack eases it off, and ends with the charge.
            self._wanted_v = max(pack_v - STEP_V, self._wanted_v - FALL_V_PER_CELL_S * self._series * dt_s)

    def _in_range(self, voltage_v: float) -> float:
        return min(self.highest_v, max(self.lowest_v, _step_up(voltage_v)))


def _step_up(voltage_v: float) -> float:
    return math.ceil(voltage_v / STEP_V - 1e-6) * STEP_V
