"""The charge voltage to ask for.

An inverter may discharge the pack down to a voltage that is too low, and a solar charger may ignore the current limit.
So charging is stopped by asking for the voltage that the pack already has.
"""

import math

STEP_V = 0.1  # of the frame
RISE_V_PER_CELL_S = 0.01
_HEADROOM_GAIN = 2.0  # above 1, so that cells which are a little apart do not lower the voltage until near full


class ChargeVoltage:
    """`lowest_v` and `highest_v` are one cell's. `value_v` is the pack's, and never leaves their range."""

    def __init__(self, series: int, lowest_v: float, highest_v: float) -> None:
        self._series, self._cell_limit_v = series, highest_v
        self.lowest_v = _step_up(series * lowest_v)
        self.highest_v = max(STEP_V, math.floor(series * highest_v / STEP_V + 1e-6) * STEP_V)
        self._wanted_v = self.highest_v  # Nothing lower is sure to be above a pack that was not heard yet.
        self._pack_v = math.nan
        self._has_charged = False

    @property
    def value_v(self) -> float:
        return self._in_range(self._wanted_v)

    @property
    def holding_v(self) -> float:
        """What would stop the charge now."""
        return self._in_range(min(self._wanted_v, self._pack_v))

    def update(self, dt_s: float, pack_v: float, highest_cell_v: float, *, allowed: bool, charging: bool) -> None:
        """`pack_v` is NaN if it cannot be trusted; the last one that could then stands."""
        if math.isfinite(pack_v):
            self._pack_v = pack_v
        if math.isnan(self._pack_v):
            return
        if allowed and math.isfinite(pack_v):
            headroom_v = _HEADROOM_GAIN * self._series * max(0.0, self._cell_limit_v - highest_cell_v)
            ramp_v = self._wanted_v + RISE_V_PER_CELL_S * self._series * dt_s if self._has_charged else math.inf
            self._wanted_v = min(self.highest_v, pack_v + headroom_v, max(ramp_v, pack_v))
            self._has_charged = True
        elif charging:  # Following the pack upwards would lead on a charger that ignores the current limit.
            self._wanted_v = min(self._wanted_v, self._pack_v)
        else:
            self._wanted_v = self._pack_v

    def _in_range(self, voltage_v: float) -> float:
        return min(self.highest_v, max(self.lowest_v, _step_up(voltage_v)))


def _step_up(voltage_v: float) -> float:
    return math.ceil(voltage_v / STEP_V - 1e-6) * STEP_V
