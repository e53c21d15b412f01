"""Logs of a cell that is known exactly."""

import numpy as np

from bms.cell.model import Simulation
from hal.logs.table import Block


def block(time_s, current_a, voltage_v, temperature_c=25.0, cells_v=None):
    columns = (
        np.array(column, dtype=float) for column in np.broadcast_arrays(time_s, current_a, voltage_v, temperature_c)
    )
    none = np.empty((len(time_s), 0))
    return Block(*columns, none if cells_v is None else cells_v, none)


def made_log(cell, soc, c_rates, step_s=10.0, offset_a=0.0, skip=0):
    """The first `skip` rows happen before the log starts. Returns it and its true SOC."""
    current_a = np.asarray(c_rates) * cell.rated_ah
    voltage_v, true_soc = Simulation(cell, soc).run(step_s, current_a, 25.0)
    voltage_v += np.random.default_rng(1).normal(0, 0.0005, len(voltage_v))
    time_s = step_s * np.arange(len(current_a) - skip)
    return block(time_s, current_a[skip:] + offset_a, voltage_v[skip:]), true_soc[skip:]


def drive(rows, mean_c, seed=0):
    """C-rates that change every few rows."""
    random = np.random.default_rng(seed)
    ripple = np.repeat(random.normal(0, 0.5, rows), random.integers(1, 12, rows))[:rows]
    return mean_c + ripple - ripple.mean()


def save(path, log):
    rows = np.column_stack([log.time_s, log.current_a, log.voltage_v])
    np.savetxt(path, rows, "%.8g", ",", header="time_s,current_a,voltage_v", comments="")
    return path
