"""Identifies a condition's four ratios from logs, by particle swarm (Rahman 2015, chapter 6)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace
from scipy.optimize import least_squares

from bms.cell.file import SOC_GRID, STANDARD_CONDITIONS, Cell, Condition
from bms.cell.model import Simulation
from bms.constants import Z_95
from bms.fit.checks import MOST_TYPICAL_V
from bms.fit.search import particle_swarm
from bms.fit.segments import Segment
from bms.native import Floats
from hal.errors import InputError

RATIOS = ("diffusivity_n", "diffusivity_p", "rate_n", "rate_p")
REACH = np.log(50.0)  # of each ratio's logarithm
SOC_REACH = 0.3  # from the SOC that the first voltage implies; the unknown is scaled to the same box
LOADED_SOC_REACH = 0.8  # a fault's drop under load can look like most of the charge
LOADED_C = 0.05  # a segment that starts with less is taken to have rested
EARLIER_LOAD_S = 20.0  # how long a load has been on at the start, within the ratios' factor of 50
JUDGED_ROWS = 4000
EFFECTIVE_READINGS = 30.0  # model error is so correlated that a log is worth about this many readings
LEAST_ERROR_V = 0.002
PRIOR_ERROR = 2.0  # of each logarithm, so that a ratio with no effect stays at 1
PINNED_FACTOR = 2.0  # the widest 95 % bound of a ratio that counts as found
POOR_RMS_V = 0.015
ALIKE_V = 0.003  # RMS; the bank cannot tell apart two conditions that are closer


@dataclass(frozen=True)
class ConditionFit:
    condition: Condition
    factors: Floats  # each ratio's 95 % bounds are this many times above and below it
    start_soc: Floats  # of each segment
    rms_v: float
    unchanged_rms_v: float  # of the cell as it is in its file
    alike: tuple[str, ...]  # the other conditions that give nearly the same voltage

    @property
    def unpinned(self) -> tuple[str, ...]:
        return tuple(name for name, factor in zip(RATIOS, self.factors, strict=True) if factor > PINNED_FACTOR)


class _Problem:
    """The unknowns are the ratios' logarithms, each segment's starting SOC, then how long each first load was on."""

    def __init__(self, cell: Cell, segments: Sequence[Segment]) -> None:
        self.cell, self.segments = cell, segments
        self._loaded = np.abs([segment.current_a[0] for segment in segments]) > LOADED_C * cell.rated_ah
        self.size = len(RATIOS) + len(segments) + int(self._loaded.sum())
        self._judged = [segment.judged_rows(JUDGED_ROWS // len(segments), cell.rated_ah) for segment in segments]
        self._roots = np.sqrt(np.concatenate([shares for _, shares in self._judged]) / len(segments))
        first_v = [segment.voltage_v[np.isfinite(segment.voltage_v)][0] for segment in segments]
        self._rested_soc = np.interp(first_v, np.maximum.accumulate(cell.ocv_v(SOC_GRID)), SOC_GRID)

    def start_soc(self, values: Floats) -> Floats:
        reach = np.where(self._loaded, LOADED_SOC_REACH, SOC_REACH)
        return self._rested_soc + values[len(RATIOS) :][: len(self.segments)] * (reach / REACH)

    def earlier_s(self, values: Floats) -> Floats:
        earlier_s = np.zeros(len(self.segments))
        earlier_s[self._loaded] = EARLIER_LOAD_S * np.exp(values[len(RATIOS) + len(self.segments) :])
        return earlier_s

    def errors_v(self, values: Floats) -> Floats:
        errors_v = []
        starts = zip(self.start_soc(values), self.earlier_s(values), strict=True)
        for segment, (soc, earlier_s), (rows, _) in zip(self.segments, starts, self._judged, strict=True):
            simulation = Simulation(self.cell, soc)
            state = simulation.cells.c[0]
            state.condition = np.exp(values[: len(RATIOS)]).tolist()
            simulation.run(np.array([earlier_s]), segment.current_a[0], segment.surface_c[0])
            state.soc = soc
            voltage_v, _ = simulation.run(segment.dt_s, segment.current_a, segment.surface_c)
            errors_v.append(voltage_v[rows] - segment.voltage_v[rows])
        return np.concatenate(errors_v)

    def rms_v(self, errors_v: Floats) -> float:
        return float(np.linalg.norm(self._roots * errors_v))

    def residuals(self, values: Floats, error_v: float = LEAST_ERROR_V) -> Floats:
        """Large errors count in a line, so that spikes and the collapse at empty do not pull the rest."""
        scaled = self.errors_v(values) / error_v
        softened = scaled * np.sqrt(2 / (1 + np.hypot(1, scaled / 2)))
        return np.concatenate(
            [softened * self._roots * np.sqrt(EFFECTIVE_READINGS * len(self.segments)), values / PRIOR_ERROR]
        )

    def cost(self, values: Floats, error_v: float = LEAST_ERROR_V) -> float:
        return float(np.sum(self.residuals(values, error_v) ** 2))

    def polished(self, values: Floats) -> Floats:
        return least_squares(self.residuals, np.clip(values, -REACH, REACH), bounds=(-REACH, REACH), max_nfev=40).x

    def mirrored(self, values: Floats) -> Floats:
        """With the electrodes' exchange currents swapped, which changes the voltage little."""
        gap = np.log(self.cell.positive.exchange_a / self.cell.negative.exchange_a)
        diffusivity_n, diffusivity_p, rate_n, rate_p, *starts = values
        return np.array([diffusivity_n, diffusivity_p, rate_p + gap, rate_n - gap, *starts])

    def with_best_start(self, ratios: Sequence[float]) -> Floats:
        logarithms = np.log(ratios)
        start = least_squares(
            lambda starts: self.residuals(np.concatenate([logarithms, starts])),
            np.zeros(self.size - len(RATIOS)),
            bounds=(-REACH, REACH),
            max_nfev=15,
        )
        return np.concatenate([logarithms, start.x])


def fit_condition(cell: Cell, segments: Sequence[Segment], name: str, seed: int) -> ConditionFit:
    problem = _Problem(cell, segments)
    unchanged = problem.with_best_start(np.ones(len(RATIOS)).tolist())
    values = particle_swarm(problem.cost, unchanged, REACH, seed)
    # The swarm settles in either of two mirrored valleys, or misses both. Least squares finds the floor of each.
    values = min(problem.polished(values), problem.polished(unchanged), key=problem.cost)
    values, rival = sorted([values, problem.polished(problem.mirrored(values))], key=problem.cost)
    errors_v = problem.errors_v(values)
    rms_v = problem.rms_v(errors_v)
    if np.median(np.abs(errors_v)) > MOST_TYPICAL_V:
        raise InputError(
            f"{segments[0].name}: no condition of {cell.name} follows it ({1000 * rms_v:.0f} mV RMS); "
            "check --cell and the sign of the current (--positive), or fit a new cell without --condition"
        )
    error_v, nudge = max(rms_v, LEAST_ERROR_V), 0.01
    jacobian = np.column_stack(
        [
            (problem.residuals(values + step, error_v) - problem.residuals(values - step, error_v)) / (2 * nudge)
            for step in nudge * np.eye(problem.size)
        ]
    )
    logarithms = values[: len(RATIOS)]
    factors = np.exp(Z_95 * np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian))[: len(RATIOS)]))
    if problem.cost(rival, error_v) - problem.cost(values, error_v) < Z_95**2:
        factors *= np.exp(np.abs(rival - values)[: len(RATIOS)])  # to the far side of the other valley
    factors[np.abs(logarithms) > 0.99 * REACH] = np.inf
    ratios = {key: float(f"{ratio:.4g}") for key, ratio in zip(RATIOS, np.exp(logarithms), strict=True)}
    alike = tuple(
        other.name
        for other in cell.conditions
        if other.name != name
        and problem.rms_v(problem.errors_v(problem.with_best_start(other.ratios)) - errors_v) < ALIKE_V
    )
    unchanged_rms_v = problem.rms_v(problem.errors_v(unchanged))
    return ConditionFit(
        Condition(name=name, **ratios), factors, problem.start_soc(values), rms_v, unchanged_rms_v, alike
    )


def with_condition(cell: Cell, condition: Condition) -> Cell:
    """One of the same name keeps its place, and so its column."""
    return replace(cell, condition=tuple({own.name: own for own in (*cell.condition, condition)}.values()))


def describe_condition(fit: ConditionFit, cell: Cell) -> list[str]:
    """`cell` already has the condition."""
    name = fit.condition.name
    own = [condition.name for condition in cell.conditions[len(STANDARD_CONDITIONS) :]]
    column = f"p_own_{own.index(name) + 1}" if name in own else f"p_{name}"
    lines = [f"Condition `{name}`, whose probability is `{column}`:"]
    for key, ratio, factor in zip(RATIOS, fit.condition.ratios, fit.factors, strict=True):
        bounds = f"{ratio / factor:.3g} to {ratio * factor:.3g}" if factor < np.inf else "at the end of the search"
        lines.append(f"  {key:<14}{ratio:<9.4g}({bounds})")
    lines.append(f"Error: {1000 * fit.rms_v:.1f} mV RMS, against {1000 * fit.unchanged_rms_v:.1f} mV with ratios of 1.")
    lines.append(f"Starting SOC: {', '.join(f'{soc:.3f}' for soc in fit.start_soc)}.")
    if fit.unpinned:
        lines.append(f"Not pinned down: {', '.join(fit.unpinned)}. Log larger steps of current over more of the SOC.")
    if fit.alike:
        lines.append(f"warning: on these logs it is much like {' and '.join(fit.alike)}, so they may be confused")
    if fit.rms_v > POOR_RMS_V:
        lines.append("warning: the fit is poor; the cell differs from its file in more than diffusion and kinetics")
    return lines
