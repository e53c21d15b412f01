"""Tests the units of time and current against a second clock, the charge counters and what a battery can do."""

import re
from dataclasses import dataclass

import numpy as np

from hal.logs.table.block import Floats
from hal.logs.table.header import Column
from hal.logs.table.names import is_answer
from hal.logs.table.units import UNITS, folded

_AMP_HOURS = re.compile(r"(?<![a-z])(m|milli)?(?:a[ .·-]?h|amp[ _-]?h(?:ou)?)r?s?(?![a-z/])")
_LEAST_STEPS = 4
_SPREAD = 1.3  # ratios within this factor count as the same
_MAJORITY = 0.7
_CLOCK_SLACK = 2.0
_COUNTER_SLACK = 20.0  # counters are coarse, and may count for a whole bank; units differ by 60 at least
_LEAST_ROWS = 10
_SLOWEST_S = 3700.0  # loggers of a battery under load write hourly at the least
_SLOW_S = 200.0  # from here on, loggers write at whole minutes
_MOST_AH = 2000.0  # that flow between one row and the next


@dataclass(frozen=True)
class Claim:
    """The first rows of a column as they are written, and the unit that they seem to have."""

    title: str
    values: Floats
    unit: str
    stated: bool  # by the file or a flag, and not assumed
    fixed: bool  # by a flag or its form, so beyond correction


@dataclass(frozen=True)
class Witness:
    title: str
    values: Floats  # on the same rows, in s or Ah


def ah_per_unit(column: Column) -> float | None:
    """None unless the column holds an amount of charge."""
    match = _AMP_HOURS.search(folded(f"{column.name} {column.stated_unit}"))
    if match is None or any(map(is_answer, column.labels)):
        return None
    return 1e-3 if match[1] else 1.0


def agree(one: Floats, other: Floats, *, clocks: bool) -> bool:
    """Whether two columns say the same but for rounding. Clocks may start anywhere."""
    both = ~np.isnan(one + other)
    if both.sum() < max(2, 0.9 * np.sum(~np.isnan(one) | ~np.isnan(other))) or not np.ptp(one[both]):
        return False
    apart = (one - other)[both]
    if clocks:
        return bool(np.ptp(apart) <= min(1.0, 0.1 * np.ptp(one[both])))
    return bool(np.abs(apart).max() <= 1e-3 * np.abs(one[both]).max())


def settle_units(
    time: Claim, current: Claim, clocks: list[Witness], counters: list[Witness], notes: list[str]
) -> tuple[str | None, str | None]:
    """The units of time and current where other columns prove them. Raises ValueError with the cause of a conflict."""
    with np.errstate(all="ignore"):
        time_unit = None if time.fixed else _by_clock(time, clocks, notes)
        steps_s = np.diff(time.values) * UNITS["time"][time_unit or time.unit][0]
        flow_ah = np.abs(current.values[1:] * UNITS["current"][current.unit][0] * steps_s) / 3600
        passed_ah = np.concatenate([[0.0], np.cumsum(np.where(steps_s > 0, np.nan_to_num(flow_ah), 0))])
        ratios = [(ratio, counter) for counter in counters if (ratio := _ratio(counter.values, passed_ah))]
        if any(_near(ratio, 1, _COUNTER_SLACK) for ratio, _ in ratios):
            return time_unit, None
        if ratios:
            ratio, counter = ratios[0]
            if found := _by_counter(time, current, counter, ratio, notes, time_proven=bool(time_unit)):
                return time_unit or found[0], found[1]
        if not (time.fixed or time_unit):
            _check_rate(time, steps_s, flow_ah)
    return time_unit, None


def _by_clock(time: Claim, clocks: list[Witness], notes: list[str]) -> str | None:
    for clock in clocks:
        ratio = _ratio(clock.values, time.values * UNITS["time"][time.unit][0])
        if ratio is None:
            continue
        if _near(ratio, 1, _CLOCK_SLACK):
            return time.unit
        unit = _rescaled("time", time.unit, ratio)
        if unit is None:
            raise ValueError(
                f"{clock.title} runs {ratio:.3g} times as fast as {time.title} in {time.unit}. "
                "Choose the right one with --time-column, and confirm its unit with --time-unit."
            )
        notes.append(f"{time.title} holds {unit} and not {time.unit}, as {clock.title} shows (--time-unit)")
        return unit
    return None


def _by_counter(
    time: Claim, current: Claim, counter: Witness, ratio: float, notes: list[str], *, time_proven: bool
) -> tuple[str | None, str | None] | None:
    """Corrects the one assumed unit that explains the counter. None if a flag has settled the matter."""
    time_unit = None if time.stated or time_proven else _rescaled("time", time.unit, ratio)
    current_unit = None if current.stated else _rescaled("current", current.unit, ratio)
    if bool(time_unit) != bool(current_unit):
        claim, flag = (time, "time") if time_unit else (current, "current")
        notes.append(f"{claim.title} holds {time_unit or current_unit}, as {counter.title} shows (--{flag}-unit)")
        return time_unit, current_unit
    conflict = (
        f"{counter.title} counts {ratio:.3g} times the charge that {current.title} in {current.unit} carries over "
        f"{time.title} in {time.unit}"
    )
    if not current.fixed:
        raise ValueError(f"{conflict}. Give --current-unit, and --time-unit if that is wrong.")
    notes.append(conflict)
    return None


def _check_rate(time: Claim, steps_s: Floats, flow_ah: Floats) -> None:
    loaded = (steps_s > 0) & (flow_ah > 0)
    if loaded.sum() < _LEAST_ROWS:
        return
    step_s, step_ah = float(np.median(steps_s[loaded])), float(np.median(flow_ah[loaded]))
    odd = step_s > _SLOWEST_S or (step_s > _SLOW_S and 3 < step_s % 60 < 57)
    since_1970 = time.unit != "s" or 1e9 < np.nanmin(time.values) < 4e9
    if (odd and not time.stated and not since_1970) or (step_s > _SLOWEST_S and step_ah > _MOST_AH):
        raise ValueError(
            f"if {time.title} is in {time.unit}, the rows are {step_s:g} s apart and {step_ah:.3g} Ah flow between "
            "them. It may be in a smaller unit. Give --time-unit."
        )


def _ratio(witness: Floats, claimed: Floats) -> float | None:
    """How much faster the witness moves, if most of its steps agree on that. Pauses and resets are outvoted."""
    known = ~np.isnan(witness + claimed)
    witness, claimed = witness[known], claimed[known]
    ticks = np.flatnonzero(np.diff(witness)) + 1  # a coarse witness is exact only where it has just moved
    ratios = np.abs(np.diff(witness[ticks]) / np.diff(claimed[ticks]))
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    if len(ratios) < _LEAST_STEPS:
        return None
    middle = float(np.median(ratios))
    return middle if np.mean(np.abs(np.log(ratios / middle)) < np.log(_SPREAD)) >= _MAJORITY else None


def _rescaled(quantity: str, unit: str, ratio: float) -> str | None:
    units = UNITS[quantity]
    return next((other for other in units if _near(units[other][0] / units[unit][0], ratio, _SPREAD)), None)


def _near(one: float, other: float, factor: float) -> bool:
    return other / factor < one < other * factor
