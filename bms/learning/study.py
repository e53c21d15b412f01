"""Fits a cell to stored use, and judges it against the present one on use that the fit was not given."""

from dataclasses import replace as replace_field

import numpy as np
from msgspec.structs import replace

from bms.cell.file import Cell
from bms.estimation.plateau import CONSTANTS, has_plateau
from bms.fit import parameters as unknown
from bms.fit.cell_fit import Plan, fit_cell, follow
from bms.fit.checks import check_fit, rms_error_v
from bms.fit.model_error import Trace
from bms.fit.segments import Segment
from bms.fit.template import with_spare_elements
from bms.learning.memory import Lesson, least_informative
from bms.learning.physical import objection
from bms.learning.task import Outcome, Task
from bms.learning.use import Stretch
from hal.errors import InputError

BLOCKS, EVERY = 40, 5  # Of each stretch's readings, every fifth block is withheld.
SPARE_FROM = 5  # With this many stretches, a whole one is withheld too.
LEAST_GAIN, LEAST_GAIN_V = 0.1, 0.0005
CLIP_V = 0.1  # so that the collapse at empty does not decide alone
WIDE_SWING = 0.6
PLATEAU_TOP, KNEE_LOAD_V, MOST_RAISE_V = 0.95, 0.02, 0.03
LEAST_FULL, KNEE_SOC = 0.985, 0.995  # on the given cell's curve
LOW_KNEE_SOC = 0.025  # Cells differ most in how they bend into this knee, so only its steep part places them.
PLAN = Plan(steps=(6, 4, 4), rough_steps=12, balance_steps=6, judged_rows=2400, in_service=True)
_SIZES = "size", "negative.capacity", "positive.capacity"
_ANODE = tuple(f"negative.{name}" for name in ("capacity", "curve", "diffusion", "kinetics"))
_ANODE += "negative.diffusion_activation", "negative.kinetics_activation"


def study(task: Task) -> Outcome:
    base, present = Cell.from_toml(task.base_toml, "the cell"), Cell.from_toml(task.present_toml, "the cell")
    stretches = list(task.stretches)
    spared = [stretches.pop(least_informative(stretches))] if len(stretches) >= SPARE_FROM else []
    sized = any(_shows_capacity(base, stretch) for stretch in stretches)
    # The voltage cannot tell where on a flat curve the use lay, so knees that were free to move would drift.
    held_ends = has_plateau(base) and not sized
    whole, spare = (
        [_on_plateau(each, base, task.capacity_ah) if held_ends else each.segment() for each in some]
        for some in (stretches, spared)
    )
    given = [_part(segment, withheld=False) for segment in whole]
    # Without both ends, the count's capacity is the better one, and the file keeps its own.
    template = with_spare_elements(base if sized else _resized(base, task.capacity_ah))
    held = (() if sized else _SIZES) + (_ANODE if task.limits_trust_model else ())
    try:
        fit = fit_cell(template, given, plan=replace_field(PLAN, held=held, held_ends=held_ends))
        check_fit(fit.cell, fit.traces)
        groups = tuple(group for group in unknown.TESTS if group not in fit.defaults)
        cell = _for_service(fit.cell, base, sized=sized, curve=unknown.CURVE in groups)
        cell = Cell.from_toml(cell.to_toml(), "the fitted cell")
    except (InputError, ValueError):
        return Outcome(Lesson(refusal="the model could not follow the readings"))
    if refusal := objection(cell, base, limits_trust_model=task.limits_trust_model):
        return Outcome(Lesson(refusal=refusal))

    (new_v, new_spare_v), (old_v, old_spare_v) = (_errors_v(each, given, whole, spare) for each in (cell, present))
    if not (old_v - new_v >= max(LEAST_GAIN * old_v, LEAST_GAIN_V) and new_spare_v <= old_spare_v):
        return Outcome(Lesson(groups, new_v, old_v, "it predicted the voltage no better than the present one"))
    if has_plateau(base) and not _finds_full(cell, base):
        return Outcome(Lesson(groups, new_v, old_v, "a full charge would have been harder to recognise"))
    return Outcome(Lesson(groups, new_v, old_v), cell.to_toml())


def _on_plateau(stretch: Stretch, cell: Cell, capacity_ah: float) -> Segment:
    """Placed by the estimator's count, and without the voltages of the knee, which would bend the plateau."""
    segment, soc = stretch.segment(), stretch.columns[-1]
    starts = (soc + segment.charge_ah / capacity_ah)[np.isfinite(soc)]
    flat = ~(soc > PLATEAU_TOP) & (segment.voltage_v < cell.ocv_v(KNEE_SOC) + KNEE_LOAD_V)
    if not len(starts) or flat.sum() < BLOCKS:
        return segment
    voltage_v = np.where(flat, segment.voltage_v, np.nan)
    return replace_field(segment, voltage_v=voltage_v, start_soc=float(np.median(starts)))


def _finds_full(cell: Cell, base: Cell) -> bool:
    """A pack is found full by its height above the top of the plateau, and owners' charges end little higher."""
    top = np.array(1 - 2 * CONSTANTS["knee_width"])
    new_v, old_v = (each.ocv_v(top) + each.over_soc(each.hysteresis.voltage_v, top) for each in (cell, base))
    return bool(new_v <= old_v + MOST_RAISE_V)


def _part(segment: Segment, *, withheld: bool) -> Segment:
    read = np.cumsum(np.isfinite(segment.voltage_v))
    chosen = (read * BLOCKS // (read[-1] + 1) % EVERY == EVERY // 2) == withheld
    return replace_field(segment, voltage_v=np.where(chosen, segment.voltage_v, np.nan))


def _errors_v(cell: Cell, given: list[Segment], whole: list[Segment], spare: list[Segment]) -> tuple[float, float]:
    """On all that was withheld, and on the spare stretch alone. The capacity is free, as the estimator's is."""
    traces = follow(with_spare_elements(cell), given + spare, PLAN)
    judged = [_part(segment, withheld=True) for segment in whole] + spare
    traces = [_against(trace, segment) for trace, segment in zip(traces, judged, strict=True)]
    return rms_error_v(traces), rms_error_v(traces[len(whole) :]) if spare else 0.0


def _against(trace: Trace, segment: Segment) -> Trace:
    near_v = np.clip(trace.voltage_v, segment.voltage_v - CLIP_V, segment.voltage_v + CLIP_V)
    return replace_field(trace, segment=segment, voltage_v=near_v)


def _shows_capacity(cell: Cell, stretch: Stretch) -> bool:
    """On a flat curve that takes both knees, read under a light load and not in the cold."""
    segment = stretch.segment()
    if not has_plateau(cell):
        return bool(np.ptp(segment.charge_ah) >= WIDE_SWING * cell.capacity_ah)
    calm_v = segment.voltage_v[(np.abs(segment.current_a) < 0.2 * cell.rated_ah) & (segment.surface_c > 10)]
    low_v, high_v = cell.ocv_v([LOW_KNEE_SOC, KNEE_SOC])
    swing = np.ptp(segment.charge_ah) / cell.capacity_ah
    return bool(swing >= WIDE_SWING and (calm_v < low_v).any() and (calm_v > high_v).any())


def _resized(cell: Cell, capacity_ah: float) -> Cell:
    factor = capacity_ah / cell.capacity_ah
    negative, positive = (
        replace(each, capacity_ah=each.capacity_ah * factor) for each in (cell.negative, cell.positive)
    )
    return replace(cell, lithium_ah=cell.lithium_ah * factor, negative=negative, positive=positive)


def _for_service(cell: Cell, base: Cell, *, sized: bool, curve: bool) -> Cell:
    """`error.resistance` decides how far the limits trust the model's inside, of which use shows nothing."""
    error = cell.error
    # A charge that the owner ends early is not a full one.
    if not sized or (cell.v_full or cell.v_max) < base.ocv_v(KNEE_SOC if has_plateau(base) else LEAST_FULL):
        cell = replace(cell, v_full=base.v_full)
    if not sized:
        cell, error = _resized(cell, base.capacity_ah), replace(error, capacity=base.error.capacity)
    soc = np.array(cell.soc)
    fitted = curve * (unknown.between_ends(soc) if has_plateau(base) and not sized else 1.0)
    ocv_v = fitted * cell.over_soc(error.ocv_v, soc) + (1 - fitted) * base.over_soc(base.error.ocv_v, soc)
    error = replace(error, ocv_v=tuple(ocv_v.tolist()))
    cell = replace(cell, error=error).rounded()
    kept = "rated_ah", "v_min", "v_max", "stress", "thermal"  # to the last digit
    error = replace(cell.error, resistance=base.error.resistance)
    return replace(cell, error=error, **{name: getattr(base, name) for name in kept})
