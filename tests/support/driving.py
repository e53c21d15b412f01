"""Logs of a simulated string of cells, with the truth beside them."""

from typing import NamedTuple

import numpy as np

from bms.cell.model import CellString


class Log(NamedTuple):
    dt_s: np.ndarray
    current_a: np.ndarray
    voltages_v: np.ndarray
    temperatures_c: np.ndarray
    soc: np.ndarray

    @property
    def inputs(self):
        return self[:4]

    def part(self, rows):
        return Log(*(column[rows] for column in self))


def drive(string: CellString, dt_s, current_a, noise_v=0.001, seed=0) -> Log:
    dt_s, current_a = (np.array(column, dtype=float) for column in np.broadcast_arrays(dt_s, current_a))
    rows = []
    for step in zip(dt_s, current_a, strict=True):
        string.step(*step)
        rows.append((string.voltages_v, string.temperatures_c, string.soc))
    voltages_v, temperatures_c, soc = np.array(rows).transpose(1, 0, 2).copy()
    voltages_v += np.random.default_rng(seed).normal(0, noise_v, voltages_v.shape)
    return Log(dt_s, current_a, voltages_v, temperatures_c, soc)


def pulses(rows, mean_a, swing_a, hold=10, seed=0):
    """A current that steps to a new level every `hold` rows, after one row of rest."""
    levels = np.random.default_rng(seed).uniform(-swing_a, swing_a, rows // hold + 1)
    return np.concatenate([[0.0], np.repeat(mean_a + levels - levels.mean(), hold)[: rows - 1]])


def steps(estimator, log):
    return [estimator.step(*row) for row in zip(*log.inputs, strict=True)]
