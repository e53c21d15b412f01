"""Sorts what the fitted model gets wrong into the kinds of error that the filter carries."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bms.cell.file import Cell, ModelError
from bms.fit.parameters import KINETICS, RELAXATION, RESISTANCE, TEMPERATURE
from bms.fit.segments import Segment
from bms.native import Floats

UNSEEN = 1.5  # a model does this much worse on logs that it was not fitted to
LEAST_OCV_V = 0.003
SLOW_S, FAST_S = 1200.0, 60.0
SOC_REACH = 0.08
LOAD_STEP_C, LEAST_LOAD_STEPS = 0.05, 10  # in one segment. Fewer do not test how the model follows a changing load.


@dataclass(frozen=True)
class Trace:
    """The fitted model's run through a segment."""

    segment: Segment
    voltage_v: Floats
    soc: Floats
    drop_v: Floats

    @property
    def error_v(self) -> Floats:
        return self.voltage_v - self.segment.voltage_v


def model_error(cell: Cell, traces: Sequence[Trace], identified: set[str], sizes: Floats) -> ModelError:
    """Whatever the logs did not show keeps the error that `cell` has from its template."""
    soc, weight, slow_v, middle_v, fast_v, drop_v, mean_drop_v = map(
        np.concatenate, zip(*map(_split, traces), strict=True)
    )
    prior = cell.error
    closeness = weight * np.exp(-0.5 * ((soc - np.array(cell.soc)[:, None]) / (SOC_REACH / 2)) ** 2)
    # Error under a heavy load is polarisation's, not the curve's.
    calm = closeness / (1 + (mean_drop_v / 0.05) ** 2)
    seen_v = UNSEEN * np.sqrt(calm @ slow_v**2 / np.maximum(calm.sum(axis=1), 1e-30))
    seen = np.abs(np.clip(cell.soc, soc.min(), soc.max()) - cell.soc) < SOC_REACH / 2
    ocv_v = np.where(seen, np.hypot(seen_v, LEAST_OCV_V), cell.over_soc(prior.ocv_v, np.array(cell.soc)))

    steps_c = (np.abs(np.diff(trace.segment.current_a)) / cell.rated_ah for trace in traces)
    stepped = max(np.sum(each > LOAD_STEP_C) for each in steps_c) >= LEAST_LOAD_STEPS

    def share(error_v: Floats, of_v: Floats, group: str, default: float, least: float) -> float:
        middle = weight * (soc > 0.1) * (soc < 0.97)
        ratio = np.sqrt(middle @ error_v**2 / np.maximum(middle @ of_v**2, 1e-12))
        return float(np.clip(UNSEEN * ratio, least, 0.5)) if group in identified and stepped else default

    temperatures_c = np.concatenate([trace.segment.surface_c for trace in traces])
    low_c, high_c = np.percentile(temperatures_c, [1, 99] if TEMPERATURE in identified else [40, 60])
    return ModelError(
        ocv_v=tuple(ocv_v.tolist()),
        floor_v=0.001,
        fast=share(fast_v, drop_v, RESISTANCE, prior.fast, 0.02),
        polarisation=share(middle_v, 0.5 * mean_drop_v, RELAXATION, prior.polarisation, 0.05),
        resistance=0.15 if identified & {KINETICS, RELAXATION} else prior.resistance,
        capacity=max(float(np.std(sizes)), 0.015) if np.ptp(soc) > 0.6 else prior.capacity,
        from_c=float(low_c - 2),
        to_c=float(min(high_c + 5, 100.0)),
    )


def _split(trace: Trace) -> tuple[Floats, ...]:
    known = np.isfinite(trace.error_v)
    time_s, error_v, drop_v = np.cumsum(trace.segment.dt_s)[known], trace.error_v[known], trace.drop_v[known]
    weight = np.minimum(trace.segment.dt_s[known], 120.0) + 1e-3
    error_v = np.clip(error_v, -0.1, 0.1)
    slow_v, steady_v = (_smoothed(time_s, weight, error_v, width_s) for width_s in (SLOW_S, FAST_S))
    mean_drop_v = _smoothed(time_s, weight, np.abs(drop_v), FAST_S)
    return trace.soc[known], weight / weight.sum(), slow_v, steady_v - slow_v, error_v - steady_v, drop_v, mean_drop_v


def _smoothed(time_s: Floats, weight: Floats, values: Floats, width_s: float) -> Floats:
    first, end = np.searchsorted(time_s, time_s - width_s / 2), np.searchsorted(time_s, time_s + width_s / 2, "right")
    sums, weights = (np.concatenate([[0.0], np.cumsum(terms)]) for terms in (weight * values, weight))
    return (sums[end] - sums[first]) / (weights[end] - weights[first])
