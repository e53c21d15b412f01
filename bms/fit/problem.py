"""The cost of a candidate cell: the C model run through each segment, against the measured voltage and its slope."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from bms.cell.file import Cell
from bms.cell.model import likely_branch, rested_cells
from bms.fit.jacobian import Block, Jacobian
from bms.fit.parameters import Parameters
from bms.fit.runs import simulate, step_each, tangents_of, voltage_slopes
from bms.fit.segments import JUDGED_ROWS, Segment
from bms.native import Floats, Structs

# Each segment's own unknowns, with their prior errors.
START_SOC, OFFSET, SIZE, BRANCH, EARLIER_LOAD = range(5)
OWN_ERRORS = np.array([0.3, 0.001, 0.002, 0.6, 0.2])  # the offset and the earlier load are C-rates
OWN = len(OWN_ERRORS)

EFFECTIVE_READINGS = (
    400.0  # model error is so correlated that a log of a whole discharge is worth about this many readings
)
VOLTAGE_ERROR_V, LEAST_ERROR_V, DROP_ERROR, SOC_ERROR = 0.005, 0.0015, 0.04, 0.002
FULL_ERROR = 0.001  # how alike in SOC two complete charges leave a cell
COUNTED_SHARE = 0.02  # of the prior error of a start, if it was counted
SLOPE_WEIGHT = 0.5
EARLIER_LOAD_S = 600.0
STEP = 1e-4


class Problem:
    """The vector of unknowns holds the cell's, then `OWN` for each segment. Its prior is a standard normal."""

    def __init__(
        self, parameters: Parameters, segments: Sequence[Segment], workers: Executor | None, rows: int = JUDGED_ROWS
    ) -> None:
        self.parameters, self.segments = parameters, segments
        self._map: Callable[..., Iterator[Any]] = workers.map if workers else map
        self.size = parameters.size + OWN * len(segments)
        rated_ah = parameters.template.rated_ah
        self._judged, self._weights, self._change_weights = [], [], []
        for segment in segments:
            judged, shares = segment.judged_rows(rows // len(segments), rated_ah)
            swing = np.clip(np.ptp(segment.charge_ah) / rated_ah, 0.1, 1.0)
            read_before = np.isfinite(segment.voltage_v[np.maximum(judged - 1, 0)])
            self._judged.append(judged)
            self._weights.append(np.sqrt(shares * EFFECTIVE_READINGS * swing))
            self._change_weights.append(SLOPE_WEIGHT * read_before / np.maximum(segment.dt_s[judged], 1.0))
        self._errors_v = [np.full(len(judged), VOLTAGE_ERROR_V) for judged in self._judged]
        self.from_full = _starting_full(segments, parameters.template)
        self._prior = self._prior_matrix()

    def own_index(self, segment: int, unknown: int) -> int:
        return self.parameters.size + OWN * segment + unknown

    def own_values(self, values: Floats, segment: int) -> Floats:
        """In their units, for one vector of unknowns or for each row of several."""
        first = self.own_index(segment, 0)
        own = values[..., first : first + OWN] * OWN_ERRORS
        counted, start = self.segments[segment].start_soc, own[..., START_SOC]
        own[..., START_SOC] = 0.6 + start if counted is None else counted + COUNTED_SHARE * start
        return own

    def cell(self, values: Floats) -> Cell:
        return self.parameters.cell(values[: self.parameters.size])

    def model(self, values: Floats) -> Structs:
        return self.parameters.models(values[None, : self.parameters.size])

    def simulate(self, model: Structs, values: Floats, index: int) -> tuple[Floats, Floats]:
        """One segment's voltage and SOC."""
        segment = self.segments[index]
        cells, offsets_a = self._starts(model, values[None], index)
        return simulate(model, cells, segment.dt_s, segment.current_a - offsets_a[0], segment.surface_c)

    def _starts(self, models: Structs, trials: Floats, index: int) -> tuple[Structs, Floats]:
        """For each model and its row of unknowns: the cell as the segment starts, and the current's offset."""
        segment, own = self.segments[index], self.own_values(trials, index).T
        rated_ah = self.parameters.template.rated_ah
        cells = rested_cells(models, own[START_SOC], segment.surface_c[0])
        state, branch = cells.array, likely_branch(own[START_SOC])
        state["history"]["loop"] = branch[:, None]
        earlier_a = 0.5 * min(max(segment.current_a[0], -rated_ah), rated_ah) + own[EARLIER_LOAD] * rated_ah
        step_each(models, cells, EARLIER_LOAD_S, earlier_a, segment.surface_c[0])
        state["soc"] = own[START_SOC]
        state["history"]["loop"] = np.tanh(own[BRANCH] + 2 * branch)[:, None]
        state["balance"]["capacity_ah"] *= np.exp(own[SIZE])
        return cells, own[OFFSET] * rated_ah

    def reweigh(self, values: Floats) -> None:
        """Expects more error under load and where the curve is steep, so that neither rules the fit."""
        cell, scaled = self.cell(values), []
        for index, rows in enumerate(self._judged):
            voltage_v, soc = (column[rows] for column in self.simulate(cell.model, values, index))
            soc = np.clip(soc, 0.0, 1.0)
            steep_v = cell.ocv_v(soc + SOC_ERROR) - cell.ocv_v(soc - SOC_ERROR)
            drop_v = cell.ocv_v(soc) - voltage_v
            self._errors_v[index] = np.sqrt(VOLTAGE_ERROR_V**2 + (DROP_ERROR * drop_v) ** 2 + steep_v**2)
            scaled.append((voltage_v - self.segments[index].voltage_v[rows]) / self._errors_v[index])
        # A cell that the model follows closely is held to that standard.
        spread = np.clip(1.48 * np.median(np.abs(np.concatenate(scaled))), LEAST_ERROR_V / VOLTAGE_ERROR_V, 1.0)
        self._errors_v = [spread * errors_v for errors_v in self._errors_v]

    def segment_residuals(self, model: Structs, values: Floats, index: int) -> Floats:
        scaled = self._scaled_errors(self.simulate(model, values, index)[0], index)
        return (_softened(scaled) * self._weights[index]).ravel()

    def _scaled_errors(self, voltage_v: Floats, index: int) -> Floats:
        """Lopetegi's two costs: the error of the voltage, and of its change from the row before."""
        rows, error_v = self._judged[index], voltage_v - self.segments[index].voltage_v
        change_v = np.nan_to_num(error_v[rows] - error_v[np.maximum(rows - 1, 0)])
        return np.stack([error_v[rows], self._change_weights[index] * change_v]) / self._errors_v[index]

    def residuals(self, values: Floats) -> Floats:
        model = self.model(values)
        parts = self._map(lambda index: self.segment_residuals(model, values, index), range(len(self.segments)))
        return np.concatenate([*parts, self._prior @ values])

    def cost(self, values: Floats) -> float:
        return float(np.sum(self.residuals(values) ** 2))

    def jacobian(self, values: Floats, free: Sequence[int]) -> Jacobian:
        """The model and the start are quick to make, so differences serve for them. The run carries derivatives."""
        chosen = np.array(free)
        shared = np.flatnonzero(chosen < self.parameters.size)
        trials = np.tile(values, (1 + len(shared) + OWN, 1))
        trials[1 + np.arange(len(shared)), chosen[shared]] += STEP
        trials[-OWN:, self.parameters.size :] += STEP * np.tile(np.eye(OWN), len(self.segments))
        models = self.parameters.models(trials[:, : self.parameters.size])
        model_tangents = tangents_of(models, STEP)

        def block(index: int) -> Block:
            own = chosen - self.own_index(index, 0)
            places = np.flatnonzero((own >= 0) & (own < OWN))
            slopes = self._segment_slopes(models, model_tangents, trials, index)
            return Block(slopes, np.r_[: len(shared), len(shared) + own[places]], np.r_[shared, places])

        prior = Block(self._prior, chosen, np.arange(len(chosen)))
        return Jacobian([*self._map(block, range(len(self.segments))), prior], len(chosen))

    def _segment_slopes(self, models: Structs, model_tangents: Floats, trials: Floats, index: int) -> Floats:
        """Of its residuals, from the first trial towards each of the others."""
        segment, rows = self.segments[index], self._judged[index]
        cells, offsets_a = self._starts(models, trials, index)
        before, wanted = np.maximum(rows - 1, 0), np.zeros(len(segment), bool)
        wanted[rows] = wanted[before] = True
        voltage_v, slopes_v = voltage_slopes(
            models,
            cells,
            (model_tangents, tangents_of(cells, STEP), (offsets_a[0] - offsets_a[1:]) / STEP),
            (segment.dt_s, segment.current_a - offsets_a[0], segment.surface_c),
            wanted,
        )
        slopes = slopes_v[(np.cumsum(wanted) - 1)[np.stack([rows, before])]]
        np.subtract(slopes[0], slopes[1], out=slopes[1])
        gains = _softening_slope(self._scaled_errors(voltage_v, index)) * self._weights[index] / self._errors_v[index]
        gains[1] *= self._change_weights[index]
        slopes *= gains[..., None]
        return slopes.reshape(2 * len(rows), -1)

    def _prior_matrix(self) -> Floats:
        """Logs that start from a complete charge start alike, or cold would pass for a lower SOC."""
        unit = np.eye(self.size)
        starts = unit[[self.own_index(index, START_SOC) for index in self.from_full]] * OWN_ERRORS[START_SOC]
        return np.concatenate([unit, (starts - starts.sum(axis=0) / max(len(starts), 1)) / FULL_ERROR])


def _softened(scaled: Floats) -> Floats:
    """Beyond two errors the cost grows in a line, so that spikes and the collapse at empty do not pull the rest."""
    return scaled * np.sqrt(2 / (1 + np.sqrt(1 + (scaled / 2) ** 2)))


def _softening_slope(scaled: Floats) -> Floats:
    root = np.sqrt(1 + (scaled / 2) ** 2)
    return np.sqrt((1 + root) / 2) / root


def _starting_full(segments: Sequence[Segment], cell: Cell) -> list[int]:
    first_v = np.array([segment.voltage_v[0] for segment in segments])
    c_rate = np.array([segment.current_a[0] for segment in segments]) / cell.rated_ah
    # At rest the voltage speaks for itself, though an iron phosphate cell relaxes far without losing charge.
    least_v, margin_v = (3.42, 0.25) if cell.chemistry == "lfp" else (cell.v_max - 0.15, 0.025)
    near = (first_v > least_v) & (c_rate > -0.05)
    return np.flatnonzero(near & ((c_rate > 0.05) | (first_v > first_v[near].max(initial=0.0) - margin_v))).tolist()
