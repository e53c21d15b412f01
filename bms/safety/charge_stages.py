"""The stages of a charge, and when each ends. See docs/reference/limits.md."""

import math
from typing import Annotated, Literal, NamedTuple, get_args

import msgspec
from msgspec import Meta

from bms.safety.charge_settings import ChargePlan
from bms.safety.limits import Fraction

Stage = Literal["bulk", "absorption", "balancing", "float"]
STAGES: tuple[Stage, ...] = get_args(Stage)

_REACHED_V = 0.025  # a cell; for a charger that reads high, and the drop in its cables
_ARRIVAL_S, _TAIL_S = 30.0, 600.0
_MOST_ROUNDED_UP = 0.06  # of SOC

_Time = Annotated[float, Meta(ge=0, le=1e15)]


class Charge(NamedTuple):
    """What a charger is asked for. The defaults ask for nothing."""

    stage: Stage = "bulk"
    voltage_v: float = math.nan  # of the pack
    reason: str = ""  # for that voltage, in words
    current_a: float = 0.0  # the 30 s limit, less the taper for a high cell
    holding_v: float = math.nan  # what would stop the charge now
    soc: float = math.nan  # to show to an inverter
    full_charge_due: bool = False
    from_grid: bool = False  # It is due, and the owner allows that.


class Progress(msgspec.Struct, kw_only=True):
    """The part that outlasts a restart."""

    stage: Stage = "bulk"
    held_s: _Time = 0.0  # at the top, in this stage
    top_soc: Fraction = 0.0  # the highest since bulk ended
    ended_at_s: _Time = 0.0  # the running time when a charge last ended


class Stages:
    """Moves `progress` on. Only time at the top counts, so a cloud neither ends a stage nor restarts it."""

    def __init__(self, plan: ChargePlan, progress: Progress) -> None:
        self._plan, self._progress = plan, progress
        self._lasted_s = 0.0  # for which the stage's end has been met

    def follow_soc(self, soc: float, full_charge_due: bool) -> None:
        progress = self._progress
        if progress.stage == "bulk":
            return
        progress.top_soc = max(progress.top_soc, soc)
        used = progress.top_soc - soc >= self._plan.settings.rebulk_drop
        if used or (full_charge_due and progress.stage == "float"):
            progress.top_soc = 0.0
            self._enter("bulk")

    def follow_readings(
        self, dt_s: float, running_s: float, mean_v: float, spread_v: float, charge_a: float, cell_is_held: bool
    ) -> None:
        """`mean_v` and `spread_v` are of the cells."""
        plan, settings, progress = self._plan, self._plan.settings, self._progress
        if progress.stage == "float":
            return
        if not (cell_is_held or mean_v >= plan.absorption_v - _REACHED_V):
            self._count(dt_s, met=False)
            return
        if progress.stage == "bulk":
            if self._count(dt_s, met=True) >= _ARRIVAL_S:
                self._enter("absorption")
            return
        progress.held_s += dt_s
        balanced, absorbing = spread_v <= settings.balanced_v, progress.stage == "absorption"
        met = charge_a <= settings.tail_c_rate * plan.rated_ah and (absorbing or balanced)
        longest_s = settings.absorption_s if absorbing else settings.balancing_s
        if self._count(dt_s, met=met) < _TAIL_S and progress.held_s < longest_s:
            return
        if absorbing and not balanced and settings.balancing_s:
            self._enter("balancing")
        else:
            progress.ended_at_s = running_s
            self._enter("float")

    def shown(self, soc: float) -> float:
        """A finished charge is 100 %, or an inverter that charges by SOC would never stop. That fades out by bulk."""
        progress = self._progress
        if progress.stage != "float" or progress.top_soc < 1 - _MOST_ROUNDED_UP:
            return soc
        left = 1 - (progress.top_soc - soc) / self._plan.settings.rebulk_drop
        return min(1.0, soc + left * (1 - progress.top_soc))

    def _count(self, dt_s: float, *, met: bool) -> float:
        """It runs back rather than starting again, so that noise cannot keep a stage from ending."""
        self._lasted_s = max(0.0, self._lasted_s + (dt_s if met else -dt_s))
        return self._lasted_s

    def _enter(self, stage: Stage) -> None:
        self._progress.stage, self._progress.held_s, self._lasted_s = stage, 0.0, 0.0
