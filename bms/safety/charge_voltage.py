"""The pack voltage to ask for.

An inverter may discharge the pack down to a voltage that is too low, and a solar charger may ignore the current limit.
So a charge is stopped by asking for the voltage that the pack has, and for less only while too much still flows.
"""

import math

STEP_V = 0.1  # of the inverters' frames
# Voltages are one cell's.
_RISE_V_PER_S, _WARY_RISE_V_PER_S, _FALL_V_PER_S = 0.01, 0.0002, 0.001
_MOST_UNDER_V = 0.025  # for a charger that reads low
_WARY_S = 600.0  # after the voltage had to check the current
_LAG_S = 10.0  # that a charger may take to follow a limit
_RESTING_C = 0.002
_IGNORED_C, _IGNORED_SHARE = 0.02, 0.1  # this much beyond a limit is no error of measurement


class ChargeVoltage:
    """`lowest_v` and `highest_v` are one cell's. What it asks for is the pack's, and never leaves their range."""

    def __init__(self, series: int, lowest_v: float, highest_v: float) -> None:
        self._series = series
        self.lowest_v, self.highest_v = _step_up(series * lowest_v), max(STEP_V, _step_down(series * highest_v))
        self._ceiling_v = self._wanted_v = self.highest_v  # Nothing lower is sure to be above a pack not yet heard.
        self._pack_v = math.nan
        self._excess_s = self._wary_s = 0.0
        self._has_charged = False

    @property
    def value_v(self) -> float:
        return self._in_range(self._wanted_v)

    @property
    def holding_v(self) -> float:
        """What would stop the charge now."""
        return self._in_range(min(self._wanted_v, self._pack_v))

    @property
    def is_lowered(self) -> bool:
        return self._wanted_v <= self._ceiling_v - STEP_V

    @property
    def is_wary(self) -> bool:
        return self._wary_s > 0

    def update(
        self, dt_s: float, stage_v: float, pack_v: float, charge_c: float, limit_c: float, *, urgent: bool = False
    ) -> None:
        """`stage_v` is one cell's. `pack_v` is NaN if it cannot be trusted; the last one that could then stands.

        The charging current and its limit are positive, in C. If `urgent`, the charger gets no time to follow.
        """
        self._ceiling_v = _step_down(self._series * stage_v)
        trusted = math.isfinite(pack_v)
        self._pack_v = pack_v if trusted else self._pack_v
        tolerance_c = _IGNORED_SHARE * limit_c + min(max(limit_c, _RESTING_C), _IGNORED_C)
        too_much = charge_c > limit_c + tolerance_c
        self._excess_s = self._excess_s + dt_s if too_much else 0.0
        self._wary_s = max(0.0, self._wary_s - dt_s)
        wanted_v, allowed = self._wanted_v, limit_c > 0 and trusted
        if too_much and trusted and (urgent or not allowed or self.is_wary or self._excess_s > _LAG_S):
            eased_v = min(wanted_v, pack_v) - _FALL_V_PER_S * self._series * dt_s
            wanted_v = max(eased_v, min(wanted_v, pack_v - _MOST_UNDER_V * self._series))
            self._wary_s = _WARY_S
        elif allowed and not (self._has_charged or self.is_wary):
            wanted_v = self._ceiling_v
        elif allowed and not (self.is_wary and charge_c > limit_c):
            wanted_v += (_WARY_RISE_V_PER_S if self.is_wary or urgent else _RISE_V_PER_S) * self._series * dt_s
        elif not allowed and math.isfinite(self._pack_v):
            # To follow a pack upwards at rest would lead a charger on, and downwards under load an exporter.
            loaded = trusted and charge_c < -_RESTING_C
            wanted_v = min(wanted_v, self._pack_v + loaded * _MOST_UNDER_V * self._series)
        if trusted and charge_c < -_RESTING_C:
            wanted_v = max(wanted_v, pack_v)
        self._has_charged |= allowed
        self._wanted_v = min(wanted_v, self._ceiling_v)

    def _in_range(self, voltage_v: float) -> float:
        return min(self.highest_v, max(self.lowest_v, _step_up(voltage_v)))


def _step_up(voltage_v: float) -> float:
    return math.ceil(voltage_v / STEP_V - 1e-6) * STEP_V


def _step_down(voltage_v: float) -> float:
    return math.floor(voltage_v / STEP_V + 1e-6) * STEP_V
