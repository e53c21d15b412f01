"""The cost of a candidate cell: the C model run through each segment, against the measured voltage and its slope."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor

import numpy as np

from bms.cell.file import Cell
from bms.cell.model import Simulation, likely_branch
from bms.fit.parameters import Parameters
from bms.fit.segments import JUDGED_ROWS, Segment
from bms.native import Floats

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
        self._map: Callable[..., Iterator[Floats]] = workers.map if workers else map
        self.size = parameters.size + OWN * len(segments)
        rated_ah = parameters.template.rated_ah
        self._judged = [segment.judged_rows(rows // len(segments), rated_ah) for segment in segments]
        self._errors_v = [np.full(len(rows), VOLTAGE_ERROR_V) for rows, _ in self._judged]
        self.from_full = _starting_full(segments, parameters.template)
        swings = np.array([np.ptp(segment.charge_ah) / rated_ah for segment in segments])
        self._effective_readings = EFFECTIVE_READINGS * np.clip(swings, 0.1, 1.0)

    def own_index(self, segment: int, unknown: int) -> int:
        return self.parameters.size + OWN * segment + unknown

    def own_values(self, values: Floats, segment: int) -> Floats:
        first = self.own_index(segment, 0)
        own = values[first : first + OWN] * OWN_ERRORS
        counted = self.segments[segment].start_soc
        own[START_SOC] = 0.6 + own[START_SOC] if counted is None else counted + COUNTED_SHARE * own[START_SOC]
        return own

    def cell(self, values: Floats) -> Cell:
        return self.parameters.cell(values[: self.parameters.size])

    def simulate(self, cell: Cell, values: Floats, index: int) -> tuple[Floats, Floats]:
        """One segment's voltage and SOC."""
        segment, own = self.segments[index], self.own_values(values, index)
        simulation = Simulation(cell, own[START_SOC])
        earlier_a = (
            0.5 * np.clip(segment.current_a[0], -cell.rated_ah, cell.rated_ah) + own[EARLIER_LOAD] * cell.rated_ah
        )
        simulation.run(np.array([EARLIER_LOAD_S]), earlier_a, segment.surface_c[0])
        state = simulation.cells.array
        state["soc"] = own[START_SOC]
        state["history"]["loop"] = np.tanh(own[BRANCH] + 2 * likely_branch(own[START_SOC]))
        state["balance"]["capacity_ah"] *= np.exp(own[SIZE])
        return simulation.run(segment.dt_s, segment.current_a - own[OFFSET] * cell.rated_ah, segment.surface_c)

    def reweigh(self, values: Floats) -> None:
        """Expects more error under load and where the curve is steep, so that neither rules the fit."""
        cell, scaled = self.cell(values), []
        for index, (rows, _) in enumerate(self._judged):
            voltage_v, soc = (column[rows] for column in self.simulate(cell, values, index))
            soc = np.clip(soc, 0.0, 1.0)
            steep_v = cell.ocv_v(soc + SOC_ERROR) - cell.ocv_v(soc - SOC_ERROR)
            drop_v = cell.ocv_v(soc) - voltage_v
            self._errors_v[index] = np.sqrt(VOLTAGE_ERROR_V**2 + (DROP_ERROR * drop_v) ** 2 + steep_v**2)
            scaled.append((voltage_v - self.segments[index].voltage_v[rows]) / self._errors_v[index])
        # A cell that the model follows closely is held to that standard.
        spread = np.clip(1.48 * np.median(np.abs(np.concatenate(scaled))), LEAST_ERROR_V / VOLTAGE_ERROR_V, 1.0)
        self._errors_v = [spread * errors_v for errors_v in self._errors_v]

    def segment_residuals(self, cell: Cell, values: Floats, index: int) -> Floats:
        """Lopetegi's two costs: the error of the voltage, and of its change from the row before."""
        segment, (rows, shares) = self.segments[index], self._judged[index]
        error_v = self.simulate(cell, values, index)[0] - segment.voltage_v
        slope_v = np.nan_to_num(error_v[rows] - error_v[np.maximum(rows - 1, 0)]) / np.maximum(segment.dt_s[rows], 1.0)
        scaled = np.stack([error_v[rows], SLOPE_WEIGHT * slope_v]) / self._errors_v[index]
        return (_softened(scaled) * np.sqrt(shares * self._effective_readings[index])).ravel()

    def _prior_residuals(self, values: Floats) -> Floats:
        """Logs that start from a complete charge start alike, or cold would pass for a lower SOC."""
        starts = values[[self.own_index(index, START_SOC) for index in self.from_full]] * OWN_ERRORS[START_SOC]
        return np.concatenate([values, (starts - starts.sum() / max(len(starts), 1)) / FULL_ERROR])

    def _data_residuals(self, values: Floats) -> list[Floats]:
        cell = self.cell(values)
        return [self.segment_residuals(cell, values, index) for index in range(len(self.segments))]

    def residuals(self, values: Floats) -> Floats:
        return np.concatenate([*self._data_residuals(values), self._prior_residuals(values)])

    def all_residuals(self, trials: Floats) -> list[Floats]:
        return list(self._map(self.residuals, trials))

    def cost(self, values: Floats) -> float:
        return float(np.sum(self.residuals(values) ** 2))

    def jacobian(self, values: Floats, free: Sequence[int]) -> Floats:
        cell, parts = self.cell(values), self._data_residuals(values)
        here = np.concatenate([*parts, self._prior_residuals(values)])

        def column(unknown: int) -> Floats:
            moved = values.copy()
            moved[unknown] += STEP
            if unknown < self.parameters.size:
                return (self.residuals(moved) - here) / STEP
            index = (unknown - self.parameters.size) // OWN
            changed = [*parts[:index], self.segment_residuals(cell, moved, index), *parts[index + 1 :]]
            return (np.concatenate([*changed, self._prior_residuals(moved)]) - here) / STEP

        return np.array(list(self._map(column, free))).T


def _softened(scaled: Floats) -> Floats:
    """Beyond two errors the cost grows in a line, so that spikes and the collapse at empty do not pull the rest."""
    return scaled * np.sqrt(2 / (1 + np.sqrt(1 + (scaled / 2) ** 2)))


def _starting_full(segments: Sequence[Segment], cell: Cell) -> list[int]:
    first_v = np.array([segment.voltage_v[0] for segment in segments])
    c_rate = np.array([segment.current_a[0] for segment in segments]) / cell.rated_ah
    # At rest the voltage speaks for itself, though an iron phosphate cell relaxes far without losing charge.
    least_v, margin_v = (3.42, 0.25) if cell.chemistry == "lfp" else (cell.v_max - 0.15, 0.025)
    near = (first_v > least_v) & (c_rate > -0.05)
    return np.flatnonzero(near & ((c_rate > 0.05) | (first_v > first_v[near].max(initial=0.0) - margin_v))).tolist()
