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
AMOUNTS = slice(lib.BMS_AMOUNTS)

# The three amounts tend to be lost together.
WEAR_COVARIANCE = 0.08**2 * np.ones((3, 3)) + np.diag([0.08, 0.08, 0.05]) ** 2
WEAR_PER_CYCLE, WEAR_PER_YEAR = 0.01, 0.02  # each adds its square to the variance
CURVE_DRIFT_PER_CYCLE = 0.015
SLOW_TEST_C = 0.25  # a current that is steady and well below this comes from a tester, whose zero can be trusted
SOC_BINS, SEEN_CYCLES = 20, 50.0  # which parts of the SOC range have been seen, and for how long that counts
MOST_RELIEF_PER_BIN = 3.0
GAIN_ERROR, GAIN_ERROR_PER_K = 0.001, 0.003  # a cell colder than 15 °C holds less, and that is no wear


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
    amounts_covariance: Floats
    theta_p_variance: Floats
    memory: Memory
    sound: NDArray[np.bool_]


def fit_window(setup: Structs, window: Window, memory: Memory, other_starts: list[Floats]) -> Solution:
    """`other_starts` are amounts to try besides the last ones, since graphite's steps make local minima."""
    cells, c_setup = len(memory.lasting), setup.c[0]
    results, starts = Structs("bms_window_result", cells), np.empty((len(other_starts), cells, lib.BMS_AMOUNTS))
    found = results.array
    found["information"], found["pull"], found["lasting"] = memory.information, memory.pull, memory.lasting
    for start, amounts in zip(starts, other_starts, strict=True):
        start[:] = amounts
    job = {
        "model": ffi.addressof(c_setup.model),
        "tuning": ffi.addressof(c_setup.tuning),
        "rows": ffi.from_buffer("bms_window_row[]", window.rows),
        "readings": ffi.from_buffer("bms_window_reading[]", window.readings),
        "theta_p": doubles(window.theta_p),
        "theta_p_error": doubles(window.theta_p_error),
        "other_amounts": doubles(starts),
        "row_count": len(window.rows),
        "cells": cells,
        "other_starts": len(starts),
        "pilot": np.argsort(np.nansum(window.readings["voltage_v"].reshape(-1, cells), 0, float))[cells // 2],
        "amounts_precision": np.linalg.inv(WEAR_COVARIANCE).tolist(),
        "precision": (_prior_errors(c_setup, window) ** -2.0).tolist(),
    }
    lib.bms_window_fit(ffi.new("bms_window_job *", job), ffi.new("bms_window_work *"), results.c)
    seen = np.maximum(memory.seen, np.histogram(window.rows["soc"], SOC_BINS, (0, 1))[0] > 0)
    remembered = Memory(found["information"].copy(), found["pull"].copy(), found["lasting"].copy(), seen)
    return Solution(
        found["unknowns"], found["amounts_covariance"], found["theta_p_variance"], remembered, found["sound"] > 0
    )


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
