"""Fits a whole cell to logs, in stages that each start from the one before."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from dataclasses import replace as replace_field

import numpy as np
from msgspec.structs import replace

from bms.cell.file import THETA_GRID, Cell
from bms.cell.physics import thin_curve
from bms.fit import parameters as unknown
from bms.fit.model_error import Trace, model_error
from bms.fit.parameters import Parameters
from bms.fit.problem import OFFSET, OWN_ERRORS, SIZE, START_SOC, Problem
from bms.fit.search import GLOBAL_SEARCHES, descend
from bms.fit.segments import JUDGED_ROWS, Segment
from bms.fit.thermal import fit_thermal
from bms.native import Floats

LEARNT = 0.5  # of one unknown's prior variance, beyond what the groups before it explain
LEAST_OFFSET_C = 0.001
LEAST_DRIFT = 0.015  # of the capacity, that an offset adds up to; one cell's tests differ by less than that anyway
NEARLY_FULL = 0.96
RELAXED_V = 0.04  # how far below the limit a full cell may rest
TAIL_C = 0.06
RESIZES = np.array([-2.0, -1.0, -0.4, 0.0, 0.5])  # in prior errors
DIFFUSION_STARTS = (0.0, -1.0, 1.0)  # likewise


@dataclass(frozen=True)
class Fit:
    cell: Cell
    traces: list[Trace]
    offsets_a: list[float]
    defaults: dict[str, str]  # each group that the logs could not show, and the test that would
    thermal_fitted: bool


@dataclass(frozen=True)
class Plan:
    """How much work a fit may take, and what it must leave alone."""

    steps: tuple[int, int, int] = (12, 10, 80)  # between one weighing of the readings and the next
    rough_steps: int = 30
    balance_steps: int = 12
    judged_rows: int = JUDGED_ROWS
    held: tuple[str, ...] = ()  # unknowns that keep the template's values
    held_ends: bool = False  # and so do the two ends of the curve
    in_service: bool = False  # on one thread, and with the template's thermal values


THOROUGH = Plan()


def fit_cell(
    template: Cell, segments: list[Segment], search: str = "least-squares", seed: int = 0, plan: Plan = THOROUGH
) -> Fit:
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as workers:
        parameters = Parameters(template, held_ends=plan.held_ends)
        problem = Problem(parameters, segments, None if plan.in_service else workers, plan.judged_rows)
        values = _rough_fit(problem, plan, "size", "resistance", "coldness")
        identified = _identifiable(problem, values, plan)
        if search in GLOBAL_SEARCHES:
            values = _search_globally(problem, values, identified, search, seed)
        free = [*_free(problem, plan, *identified), *range(problem.parameters.size, problem.size)]
        if unknown.CURVE in identified and "negative.capacity" not in plan.held:
            values = _best_balance(problem, values, plan)
        values[np.setdiff1d(np.arange(problem.size), free)] = 0.0
        values = _best_diffusion(problem, values, free, plan)

    cell, traces = problem.cell(values), _traces(problem, values)
    own = np.array([problem.own_values(values, index) for index in range(len(segments))])
    heats_w = [trace.drop_v * trace.segment.current_a for trace in traces]
    thermal = None if plan.in_service else fit_thermal(cell.thermal, segments, heats_w)
    cell = replace(cell, error=model_error(cell, traces, identified, own[:, SIZE]), thermal=thermal or cell.thermal)
    defaults = {group: test for group, test in unknown.TESTS.items() if group not in identified}
    offsets_a = (own[:, OFFSET] * cell.rated_ah).tolist()
    anchored = _tidy(_anchor_full(cell, traces, problem.from_full))
    traces = [replace_field(trace, soc=trace.soc * cell.capacity_ah / anchored.capacity_ah) for trace in traces]
    return Fit(anchored, traces, offsets_a, defaults, thermal is not None)


def follow(cell: Cell, segments: list[Segment], plan: Plan) -> list[Trace]:
    """The cell's best run through the segments. Only its size and each segment's own unknowns are fitted."""
    problem = Problem(Parameters(cell), segments, None, plan.judged_rows)
    free = [*_free(problem, plan, "size"), *range(problem.parameters.size, problem.size)]
    return _traces(problem, descend(problem, _rough_fit(problem, plan, "size"), free, plan.rough_steps))


def _traces(problem: Problem, values: Floats) -> list[Trace]:
    cell, traces = problem.cell(values), []
    for index, segment in enumerate(problem.segments):
        voltage_v, soc = problem.simulate(cell.model, values, index)
        traces.append(Trace(segment, voltage_v, soc, cell.ocv_v(soc) - voltage_v))
    return traces


def _free(problem: Problem, plan: Plan, *names: str) -> list[int]:
    held = problem.parameters.indices(*plan.held)
    return [index for index in problem.parameters.indices(*names) if index not in held]


def _rough_fit(problem: Problem, plan: Plan, *names: str) -> Floats:
    """Size, overall resistance and each segment's starting SOC: a scan, since a plateau hides the way downhill."""
    (size,), starts = problem.parameters.indices("size"), _starts(problem)
    trials = []
    for resize in [0.0] if "size" in plan.held else RESIZES:
        values = np.zeros(problem.size)
        values[size] = resize
        model = problem.model(values)
        for index, (segment, start) in enumerate(zip(problem.segments, starts, strict=True)):
            moved = segment.charge_ah / model.c[0].fresh.capacity_ah
            highest = min(1.0 + moved.min(), 1.0)
            candidates = (np.linspace(min(moved.max(), highest), highest, 16) - 0.6) / OWN_ERRORS[START_SOC]
            costs = []
            for values[start] in candidates:
                costs.append(np.sum(problem.segment_residuals(model, values, index) ** 2))
            values[start] = candidates[np.argmin(costs)]
        trials.append(values)
    values = min(trials, key=problem.cost)
    problem.reweigh(values)
    return descend(problem, values, [*_free(problem, plan, *names), *starts], plan.rough_steps)


def _best_balance(problem: Problem, values: Floats, plan: Plan) -> Floats:
    """Graphite's steps can settle beside the wrong feature, so the anode's size is tried from several starts."""
    (anode,) = problem.parameters.indices("negative.capacity")
    free = _free(problem, plan, "size", "resistance", "coldness", "negative.capacity", "hysteresis.level")
    trials = []
    for start in (-1.5, -0.5, 0.5, 1.5):
        trial = values.copy()
        trial[anode] = start
        trials.append(descend(problem, trial, [*free, *_starts(problem)], plan.balance_steps))
    return min(trials, key=problem.cost)


def _best_diffusion(problem: Problem, values: Floats, free: list[int], plan: Plan) -> Floats:
    """In short logs the cathode's diffusion can stand in for the anode's or for a lag, so it gets several starts."""
    (cathode,) = problem.parameters.indices("positive.diffusion")
    short = sum(map(len, problem.segments)) <= plan.judged_rows
    if plan.in_service or not short or cathode not in free:
        return _refine(problem, values, free, plan)[0]
    trials = [
        _refine(problem, values + start * np.eye(problem.size)[cathode], free, plan) for start in DIFFUSION_STARTS
    ]
    # Each has its own weights, so their costs cannot be compared yet.
    problem.reweigh(trials[0][0])
    return min((descend(problem, *trial, plan.steps[-1]) for trial in trials), key=problem.cost)


def _refine(problem: Problem, values: Floats, free: list[int], plan: Plan) -> tuple[Floats, list[int]]:
    """Also returns the unknowns that are still free."""
    for stage, steps in enumerate(plan.steps):
        problem.reweigh(values)
        values = descend(problem, values, free, steps)
        if stage == 1:
            free = _without_small_offsets(problem, values, free)
    return values, free


def _without_small_offsets(problem: Problem, values: Floats, free: list[int]) -> list[int]:
    """Sets to zero, for good, each offset that is too small to be told from the model's own error."""
    small = []
    for index, segment in enumerate(problem.segments):
        offset_c = abs(problem.own_values(values, index)[OFFSET])
        if offset_c < LEAST_OFFSET_C or offset_c * segment.dt_s.sum() / 3600 < LEAST_DRIFT:
            small.append(problem.own_index(index, OFFSET))
    values[small] = 0.0
    return [index for index in free if index not in small]


def _identifiable(problem: Problem, values: Floats, plan: Plan) -> set[str]:
    """The groups that the logs have something to say about, each beyond those before it."""
    information = problem.jacobian(values, range(problem.size)).information
    known, identified = list(range(problem.parameters.size, problem.size)), set()
    confounded = _confounded(problem.segments, problem.parameters.template.rated_ah)
    for group in unknown.TESTS:
        if not (indices := _free(problem, plan, group)):
            continue
        both = [*known, *indices]
        variances = np.linalg.eigvalsh(np.linalg.inv(information[np.ix_(both, both)])[len(known) :, len(known) :])
        if variances.min() < 1 - LEARNT and group not in confounded:
            identified.add(group)
            known = both
    return identified


def _confounded(segments: Sequence[Segment], rated_ah: float) -> set[str]:
    """Groups that would only soak up other errors, however sure the optimiser is of them."""
    groups = set()
    # Self-heating goes with load and SOC, so a narrow range of temperature would fit those instead.
    if np.ptp(np.percentile(np.concatenate([segment.surface_c for segment in segments]), [2, 98])) < 12:
        groups.add(unknown.TEMPERATURE)
    counts_ah = [segment.charge_ah for segment in segments]
    discharged_ah = max(np.max(count - np.minimum.accumulate(count)) for count in counts_ah)
    charged_ah = max(np.max(np.maximum.accumulate(count) - count) for count in counts_ah)
    if min(discharged_ah, charged_ah) < 0.1 * rated_ah:
        groups.add(unknown.HYSTERESIS)
    # Under a small steady current, a drop cannot be told from a shift of the curve.
    steps_c = np.concatenate([np.abs(np.diff(segment.current_a)) for segment in segments]) / rated_ah
    peak_c = max(np.abs(segment.current_a).max() for segment in segments) / rated_ah
    if peak_c < 0.15 and np.sum(steps_c > 0.02) < 10 * len(segments):
        groups |= {unknown.RESISTANCE, unknown.RESISTANCE_OVER_SOC, unknown.KINETICS, unknown.RELAXATION}
    return groups


def _search_globally(problem: Problem, values: Floats, identified: set[str], search: str, seed: int) -> Floats:
    """Over the single-valued unknowns of the dynamics, which is where the local minima are."""
    chosen = [
        item.place.start
        for item in problem.parameters.unknowns.values()
        if item.group in identified - {unknown.CAPACITY, unknown.CURVE} and item.basis.size == 1
    ]
    values = descend(problem, values, [*problem.parameters.indices(unknown.CURVE), *_starts(problem)], 12)

    def cost(part: Floats) -> float:
        trial = values.copy()
        trial[chosen] = part
        return problem.cost(trial)

    if chosen:
        values[chosen] = GLOBAL_SEARCHES[search](cost, values[chosen], 2.5, seed)
    return values


def _starts(problem: Problem) -> list[int]:
    return [problem.own_index(index, START_SOC) for index in range(len(problem.segments))]


def _anchor_full(cell: Cell, traces: list[Trace], from_full: list[int]) -> Cell:
    """A charge ends at some current, so a full cell rests below the limit. SOC 1 is put where the logs' charges end."""
    fullest = []
    for index, trace in enumerate(traces):
        segment = trace.segment
        tail = (segment.voltage_v > cell.v_max - 0.01) & (np.abs(segment.current_a) < TAIL_C * cell.rated_ah)
        if index in from_full and (trace.soc[0] > NEARLY_FULL or segment.voltage_v[0] > cell.v_max - RELAXED_V):
            fullest.append(trace.soc[0])
        elif tail.any():
            fullest.append(trace.soc[tail].max())
    if not fullest:
        return cell
    return replace(cell, v_full=min(float(cell.ocv_v(np.median(fullest))), cell.v_max))


def _tidy(cell: Cell) -> Cell:
    thinned = {}
    for name in unknown.ELECTRODES:
        electrode = getattr(cell, name)
        stoichiometry, ocp_v = thin_curve(THETA_GRID, electrode.potential_v(THETA_GRID))
        thinned[name] = replace(electrode, stoichiometry=stoichiometry, ocp_v=ocp_v)
    return replace(cell, **thinned).rounded()
