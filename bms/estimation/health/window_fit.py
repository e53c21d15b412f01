"""Fits the electrode model to a window of samples, for many cells at once, carrying information between windows.

What earlier windows showed is kept apart from the priors, as a quadratic in the lasting unknowns. The error of the
open-circuit curve is among those, so that seeing the same error in every cycle does not narrow the bounds.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms.cell.file import SOC_GRID
from bms.native import Floats, Structs, doubles, ffi, lib

UNKNOWNS, LASTING = lib.BMS_FIT_UNKNOWNS, lib.BMS_FIT_LASTING
AMOUNTS, CURVE, PASSING = slice(lib.BMS_AMOUNTS), slice(lib.BMS_FIT_CURVE, LASTING), slice(LASTING, UNKNOWNS)

# The three amounts tend to be lost together.
WEAR_COVARIANCE = 0.08**2 * np.ones((3, 3)) + np.diag([0.08, 0.08, 0.05]) ** 2
WEAR_PER_CYCLE, WEAR_PER_YEAR = 0.01, 0.02  # each adds its square to the variance
CURVE_DRIFT_PER_CYCLE = 0.015
ROWS_PER_VOTE = 11.0  # neighbouring rows repeat each other's model error
LEAST_NOISE, MOST_NOISE = 0.1, 100.0  # the range of a window's variance, over what the cell file expects
CURVE_VOTES = 0.1  # the weight of the file's own figure for the curve's error
SLOW_TEST_C = 0.25  # a current that is steady and well below this comes from a tester, whose zero can be trusted
SOC_BINS, SEEN_CYCLES = 20, 50.0  # which parts of the SOC range have been seen, and for how long that counts
MOST_RELIEF_PER_BIN = 3.0
FORGOTTEN_THETA = 100.0
GAIN_ERROR, GAIN_ERROR_PER_K = 0.001, 0.003  # a cell colder than 15 °C holds less, and that is no wear
LARGEST_OFFSET = 3.0  # standard deviations
GOOD_SENSOR_SHARE = 0.3
ITERATIONS, SETTLED_COST = 12, 0.05
CELLS_AT_ONCE = 24  # each takes about 80 KiB while it is fitted


class Memory(NamedTuple):
    """For each cell: the cost of earlier windows is x.information.x - 2 pull.x, and `lasting` was the best x."""

    information: Floats
    pull: Floats
    lasting: Floats
    seen: Floats  # for the pack: 1 in each bin of SOC that a recent window covered

    @classmethod
    def blank(cls, cells: int) -> "Memory":
        lasting = np.zeros((cells, LASTING))
        lasting[:, AMOUNTS] = 1.0
        return cls(np.zeros((cells, LASTING, LASTING)), np.zeros((cells, LASTING)), lasting, np.zeros(SOC_BINS))

    def relief(self, tuning: Any) -> float:
        """How far the open-circuit voltage rises over what has been seen, in its own errors. A plateau has little."""
        centres = (np.arange(SOC_BINS) + 0.5) / SOC_BINS
        steepness = np.interp(centres, SOC_GRID, np.abs(tuning["ocv_slope_v"]) / tuning["ocv_error_v"])
        return float(self.seen @ np.minimum(steepness / SOC_BINS, MOST_RELIEF_PER_BIN))

    def aged(self, cycles: float, years: float) -> "Memory":
        """Less sure, by what the cells may have changed."""
        drift = np.diag(np.full(LASTING, CURVE_DRIFT_PER_CYCLE**2 * (cycles + 10 * years)))
        drift[AMOUNTS, AMOUNTS] = (WEAR_PER_CYCLE**2 * cycles + WEAR_PER_YEAR**2 * years) * (1 + np.eye(3))
        loosened = np.linalg.inv(np.eye(LASTING) + self.information @ drift)
        seen = self.seen * np.exp(-cycles / SEEN_CYCLES)
        return Memory(loosened @ self.information, _times(loosened, self.pull), self.lasting, seen)


@dataclass(frozen=True)
class Window:
    rows: NDArray[Any]  # bms_window_row
    readings: NDArray[Any]  # bms_window_reading, rows by cells
    theta_p: Floats  # where the SOC filter has each cell at the last row
    theta_p_error: Floats


class Solution(NamedTuple):
    unknowns: Floats
    covariance: Floats
    memory: Memory
    sound: NDArray[np.bool_]


def fit_window(setup: Structs, window: Window, memory: Memory, other_starts: list[Floats]) -> Solution:
    """`other_starts` are amounts to try besides the last ones, since graphite's steps make local minima."""
    cells, errors = len(memory.lasting), _prior_errors(setup.c[0], window)
    readings = window.readings.reshape(-1, cells)
    unknowns, covariance, sound = (
        np.empty((cells, UNKNOWNS)),
        np.empty((cells, UNKNOWNS, UNKNOWNS)),
        np.empty(cells, bool),
    )
    seen = np.maximum(memory.seen, np.histogram(window.rows["soc"], SOC_BINS, (0, 1))[0] > 0)
    remembered = Memory(memory.information.copy(), memory.pull.copy(), memory.lasting.copy(), seen)
    for first in range(0, cells, CELLS_AT_ONCE):
        some = slice(first, first + CELLS_AT_ONCE)
        part = Window(
            window.rows, np.ascontiguousarray(readings[:, some]), window.theta_p[some], window.theta_p_error[some]
        )
        known = Memory(memory.information[some], memory.pull[some], memory.lasting[some], memory.seen)
        fit = _Fit(setup, part, known, errors)
        starts = [np.broadcast_to(amounts, memory.lasting[:, AMOUNTS].shape)[some] for amounts in other_starts]
        unknowns[some], normals = _search(fit, known, starts)
        covariance[some] = np.linalg.inv(fit.information(normals))
        # No sensor is this far off: the log has lost charge somewhere, and the window would only mislead.
        sound[some] = np.abs(unknowns[some, lib.BMS_FIT_OFFSET]) < LARGEST_OFFSET * setup.c[0].tuning.offset_a
        for kept, new in zip(remembered[:-1], fit.remember(unknowns[some], normals)[:-1], strict=True):
            kept[some][sound[some]] = new[sound[some]]
    return Solution(unknowns, covariance, remembered, sound)


def _search(fit: "_Fit", memory: Memory, other_starts: list[Floats]) -> tuple[Floats, NDArray[Any]]:
    trials = []
    for amounts in (memory.lasting[:, AMOUNTS], *other_starts):
        start = fit.prior_mean.copy()
        start[:, :LASTING], start[:, AMOUNTS] = memory.lasting, amounts
        trials.append(fit.descend(start))
    best = np.argmin([cost for _, cost, _ in trials], axis=0), np.arange(len(memory.lasting))
    unknowns, _, normals = (np.array(part)[best] for part in zip(*trials, strict=True))
    for _ in range(2):
        fit.learn_errors(unknowns, normals)
        unknowns, _, normals = fit.descend(unknowns)
    fit.judge_sensor(unknowns, normals)
    unknowns, _, normals = fit.descend(unknowns)
    return unknowns, normals


class _Fit:
    def __init__(self, setup: Structs, window: Window, memory: Memory, prior_errors: Floats) -> None:
        self._setup, self._window, self._memory = setup, window, memory
        cells = len(memory.lasting)
        self._noise = np.ones(cells)
        # A cell does not gain, except by what its file was wrong. This steers the fit but does not narrow its bounds.
        self._gain_weight = (2 * setup.c[0].tuning.fresh_error) ** -2
        self.prior_mean = np.zeros((cells, UNKNOWNS))
        self.prior_mean[:, AMOUNTS], self.prior_mean[:, lib.BMS_FIT_THETA_P] = 1.0, window.theta_p
        self._prior = np.tile(np.diag(prior_errors**-2.0), (cells, 1, 1))
        self._prior[:, AMOUNTS, AMOUNTS] = np.linalg.inv(WEAR_COVARIANCE)
        self._prior[:, lib.BMS_FIT_THETA_P, lib.BMS_FIT_THETA_P] = (3 * window.theta_p_error + 0.2) ** -2.0

    def information(self, normals: NDArray[Any]) -> Floats:
        information = normals["information"] + self._prior
        information[:, :LASTING, :LASTING] += self._memory.information
        return information

    def descend(self, unknowns: Floats) -> tuple[Floats, Floats, NDArray[Any]]:
        """Gauss-Newton, in which each cell shortens its own step when the cost rises."""
        cost, gradient, normals = self._evaluate(unknowns)
        reach, step, better = np.ones(len(unknowns)), np.empty_like(unknowns), np.ones(len(unknowns), bool)
        for _ in range(ITERATIONS):
            information = self.information(normals)
            information[:, AMOUNTS, AMOUNTS] += self._gain_weight * (unknowns[:, AMOUNTS, None] > 1.0) * np.eye(3)
            step[better] = -np.linalg.solve(information[better], gradient[better, :, None])[..., 0]
            moving = -reach * np.sum(step * gradient, axis=1) >= SETTLED_COST
            if not moving.any():
                break
            trial = unknowns + reach[:, None] * step
            trial[:, AMOUNTS] = np.clip(trial[:, AMOUNTS], 0.3, 1.5)
            trial_cost, trial_gradient, trial_normals = self._evaluate(trial, moving)
            better = moving & (trial_cost < cost)
            unknowns = np.where(better[:, None], trial, unknowns)
            cost[better], gradient[better] = trial_cost[better], trial_gradient[better]
            normals[better] = trial_normals[better]
            reach = np.where(better, np.minimum(2 * reach, 1.0), reach / 4)
        return unknowns, cost, normals

    def learn_errors(self, unknowns: Floats, normals: NDArray[Any]) -> None:
        """Sizes the noise and the curve's error to what this cell shows (MacKay's evidence updates)."""
        knots = np.arange(UNKNOWNS)[CURVE]
        variances = np.linalg.inv(self.information(normals))[:, knots, knots]
        determined = np.sum(1 - variances * self._prior[:, knots, knots], axis=1)
        curve_variance = (np.sum(unknowns[:, CURVE] ** 2, axis=1) + CURVE_VOTES) / (determined + CURVE_VOTES)
        self._prior[:, knots, knots] = 1 / curve_variance[:, None]
        noise = (normals["cost"] * self._noise + 2) / (np.maximum(normals["samples"] - 4, 0) + 2)
        self._noise = np.clip(noise, LEAST_NOISE, MOST_NOISE)

    def judge_sensor(self, unknowns: Floats, normals: NDArray[Any]) -> None:
        """Most sensors have no offset to speak of. Where the window rules out a large one, a small one is assumed."""
        at = lib.BMS_FIT_OFFSET
        variance = np.linalg.inv(self.information(normals))[:, at, at]
        log_odds_of_offset = unknowns[:, at] ** 2 / (2 * variance) + 0.5 * np.log(variance * self._prior[:, at, at])
        good = log_odds_of_offset < -0.5
        self._prior[good, at, at] = 1 / (GOOD_SENSOR_SHARE**2 * variance[good])

    def remember(self, unknowns: Floats, normals: NDArray[Any]) -> Memory:
        """Adds this window to the memory, with its passing unknowns integrated out."""
        information = normals["information"]
        pull = _times(information, unknowns) - normals["gradient"]
        passing_prior, lasting = self._prior[:, PASSING, PASSING].copy(), slice(LASTING)
        # The SOC filter knows no better than these same windows, so its stoichiometry must not count again and again.
        passing_prior[:, lib.BMS_FIT_THETA_P - LASTING, lib.BMS_FIT_THETA_P - LASTING] /= FORGOTTEN_THETA
        through = information[:, lasting, PASSING] @ np.linalg.inv(information[:, PASSING, PASSING] + passing_prior)
        passing_pull = pull[:, PASSING] + _times(passing_prior, self.prior_mean[:, PASSING])
        return Memory(
            self._memory.information + information[:, lasting, lasting] - through @ information[:, PASSING, lasting],
            self._memory.pull + pull[:, lasting] - _times(through, passing_pull),
            unknowns[:, lasting],
            self._memory.seen,
        )

    def _evaluate(self, unknowns: Floats, moving: Any = True) -> tuple[Floats, Floats, NDArray[Any]]:
        setup, window, memory = self._setup.c[0], self._window, self._memory
        normals = Structs("bms_normal", len(unknowns))
        lib.bms_window_normals(
            ffi.addressof(setup.model),
            ffi.addressof(setup.tuning),
            ffi.from_buffer("bms_window_row[]", window.rows),
            len(window.rows),
            ffi.from_buffer("bms_window_reading[]", window.readings),
            len(unknowns),
            doubles(np.ascontiguousarray(unknowns)),
            doubles(self._noise * moving),
            normals.c,
        )
        for name in ("cost", "samples", "gradient", "information"):
            normals.array[name] /= ROWS_PER_VOTE
        away, lasting = unknowns - self.prior_mean, unknowns[:, :LASTING]
        gradient, remembered = _times(self._prior, away), _times(memory.information, lasting) - memory.pull
        cost = normals.array["cost"] + np.sum(away * gradient, 1) + np.sum(lasting * (remembered - memory.pull), 1)
        gained = np.maximum(unknowns[:, AMOUNTS] - 1.0, 0.0)
        cost += self._gain_weight * np.sum(gained**2, axis=1)
        gradient[:, AMOUNTS] += self._gain_weight * gained
        gradient += normals.array["gradient"]
        gradient[:, :LASTING] += remembered
        return cost, gradient, normals.array


def _prior_errors(setup: Any, window: Window) -> Floats:
    tuning, rows, errors = setup.tuning, window.rows, np.ones(UNKNOWNS)
    hours, charge_ah = (rows["time_s"] - rows["time_s"][0]) / 3600, rows["charge_ah"]
    # A current that never turns or rests makes counted charge a straight line in time, as an offset does.
    line = np.column_stack([np.ones(len(hours)), hours])
    unlike_offset = np.var(charge_ah - line @ np.linalg.lstsq(line, charge_ah, rcond=None)[0]) / (
        np.var(charge_ah) + 1e-12
    )
    peak = (np.abs(window.readings["current_a"]).max() / setup.model.fresh.capacity_ah / SLOW_TEST_C) ** 2
    error_factor = rows["operating"]["error_factor"].mean()
    errors[lib.BMS_FIT_OFFSET] = tuning.offset_a * min(peak / (1 + peak) + 3 * unlike_offset, 1.0)
    errors[lib.BMS_FIT_GAIN] = GAIN_ERROR + GAIN_ERROR_PER_K * np.maximum(-10 - rows["operating"]["warmth_k"], 0).mean()
    errors[lib.BMS_FIT_OHMIC] = 1.0
    errors[[lib.BMS_FIT_LAGGED, lib.BMS_FIT_DIFFUSION]] = 3 * error_factor * tuning.drop_error
    errors[[lib.BMS_FIT_HYSTERESIS, lib.BMS_FIT_BRANCH]] = 0.3 * error_factor, 0.7
    errors[lib.BMS_FIT_BIAS] = np.hypot(0.001, 2 * rows["operating"]["temperature_error_v"].mean())
    return np.maximum(errors, 1e-9)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]
