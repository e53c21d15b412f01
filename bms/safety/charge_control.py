"""The one charge controller: from the readings and the limit to what every output asks of a charger."""

import math
from typing import NamedTuple

from bms.safety.charge_settings import ChargePlan
from bms.safety.charge_stages import Charge, Progress, Stages
from bms.safety.charge_voltage import ChargeVoltage
from bms.safety.words import CHARGE_WORDS

LEAST_LIMIT_A = 0.1  # One step of the inverters' frames: anything less is sent as 0.
_STAGE_RISE_V_PER_S, _STAGE_FALL_V_PER_S = 0.001, 0.0001  # of one cell
_NARROWEST_TAPER_V, _WIDEST_TAPER_V = 0.04, 0.12
_HELD_SHARE = 0.25  # of the taper; a cell that is this near its limit decides the current
_TAPER_RISE_S = 30.0
_LONGEST_STEP_S = 60.0  # A reading does not vouch for more of a stage's time.
_DAY_S = 86400.0


class Seen(NamedTuple):
    """The pack in one tick. NaN is not known, or not to be trusted."""

    pack_v: float
    lowest_v: float
    highest_v: float
    charge_a: float  # positive on charge
    limit_a: float
    soc: float
    bounds_are_wide: bool
    running_s: float
    full_at_s: float  # 0 if it has never been full


class ChargeController:
    """It keeps `progress` up to date, for the saved state."""

    def __init__(self, plan: ChargePlan, progress: Progress) -> None:
        self._plan, self._progress, self._stages = plan, progress, Stages(plan, progress)
        self._voltage = ChargeVoltage(plan.series, plan.discharge_v, plan.absorption_v)
        self._stage_v, self._taper_a = self._stage_target_v(), math.inf

    def step(self, dt_s: float, seen: Seen) -> Charge:
        plan, progress, voltage, dt_s = self._plan, self._progress, self._voltage, min(dt_s, _LONGEST_STEP_S)
        # A charge that ended counts, recognised as full or not: another at once would do no better.
        waited_s = seen.running_s - max(seen.full_at_s, progress.ended_at_s)
        due = seen.bounds_are_wide and waited_s >= plan.settings.full_every_days * _DAY_S
        room = self._room(seen.highest_v)
        if not math.isnan(seen.soc):
            self._stages.follow_soc(seen.soc, due)
        if not math.isnan(seen.pack_v + seen.charge_a):
            mean_v, spread_v = seen.pack_v / plan.series, seen.highest_v - seen.lowest_v
            self._stages.follow_readings(dt_s, seen.running_s, mean_v, spread_v, seen.charge_a, room <= _HELD_SHARE)
        change_v = self._stage_target_v() - self._stage_v
        self._stage_v += min(max(change_v, -_STAGE_FALL_V_PER_S * dt_s), _STAGE_RISE_V_PER_S * dt_s)

        self._taper(dt_s, room)
        tapered = self._taper_a < seen.limit_a or room <= _HELD_SHARE
        limit_a = min(seen.limit_a, self._taper_a)
        limit_c = limit_a / plan.rated_ah if limit_a >= min(LEAST_LIMIT_A, plan.rated_a) else 0.0
        voltage.update(dt_s, self._stage_v, seen.pack_v, seen.charge_a / plan.rated_ah, limit_c, urgent=tapered)
        return Charge(
            progress.stage,
            voltage.value_v,
            CHARGE_WORDS[self._reason(seen, tapered=tapered, stopped=not limit_c, due=due)],
            limit_a,
            voltage.holding_v,
            self._stages.shown(seen.soc),
            due,
            due and plan.settings.full_from_grid,
        )

    def _stage_target_v(self) -> float:
        return self._plan.float_v if self._progress.stage == "float" else self._plan.absorption_v

    def _room(self, highest_v: float) -> float:
        """What the highest cell has left of the taper: 1 where that begins, and 0 at the cell's limit."""
        plan = self._plan
        # In float, a cell that is ahead must come down too, though the pack is under its voltage.
        limit_v = (plan.charge_v + plan.absorption_v) / 2 if self._progress.stage == "float" else plan.charge_v
        width_v = min(max(limit_v - (plan.knee_v or limit_v), _NARROWEST_TAPER_V), _WIDEST_TAPER_V)
        return (limit_v - highest_v) / width_v

    def _taper(self, dt_s: float, room: float) -> None:
        """Squared, so that it is gentlest where the curve is steepest. It settles at what the balancer takes away."""
        if math.isnan(room) or not self._plan.knee_v:  # On a sloped curve the governor sees the end coming.
            return
        whole_a = max(self._plan.rated_a, self._plan.rated_ah)
        wanted_a = max(whole_a * min(room, 2.0) ** 2, LEAST_LIMIT_A) if room > 0 else 0.0
        if wanted_a > self._taper_a:
            risen_a = self._taper_a + (wanted_a - self._taper_a) * min(1.0, dt_s / _TAPER_RISE_S)
            wanted_a = max(risen_a, LEAST_LIMIT_A)
        self._taper_a = wanted_a

    def _reason(self, seen: Seen, *, tapered: bool, stopped: bool, due: bool) -> str:
        stage = self._progress.stage
        if math.isnan(seen.pack_v):
            return "unheard"
        if self._voltage.is_lowered and not tapered:
            return "stopped" if stopped else "ignored" if self._voltage.is_wary else "rising"
        if self._voltage.is_lowered and stage != "balancing":
            return "high_cell"
        return "full_charge" if due and stage == "bulk" else stage
