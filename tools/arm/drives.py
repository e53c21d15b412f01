"""Simulated drives, as the readings that examples/monitor.c takes, and its results taken apart."""

from typing import NamedTuple

import numpy as np

from bms import Estimator
from bms.cell.model import CellString
from bms.estimation.estimate import COLUMNS
from bms.native import dtype_of, lib

EVENT_FIELDS = 5


class Drive(NamedTuple):
    cell: str
    series: int
    estimator: str = "default"
    faulty: bool = False
    rows: int = 1800
    dt_s: float = 2.0

    def __str__(self):
        return f"{self.series} x {self.cell}, {self.estimator}{', faults' * self.faulty}"

    def make_estimator(self):
        return Estimator(self.cell, self.series, capacity_ah=5.0, estimator=self.estimator)

    def readings(self):
        """Each row holds the step, the current, the pack's voltage, then the cells' voltages and temperatures."""
        cell, random, series = self.make_estimator().cell, np.random.default_rng(0), self.series
        string = CellString(cell, random.normal(0.85, 0.01, series), lli=random.uniform(0.0, 0.05, series))
        table = np.empty((self.rows, 3 + 2 * series))
        currents_a = np.repeat(random.uniform(-0.4, 1.4, self.rows), 10)[: self.rows] * cell.rated_ah
        for row, current_a in enumerate(currents_a):
            if self.faulty and row == self.rows // 2:
                string.set_fault(series - 1, short_siemens=0.05 * cell.rated_ah, heat_w=0.3 * cell.rated_ah)
                string.add_resistance(2, 0.1 / cell.rated_ah)
            string.step(self.dt_s, current_a)
            table[row] = [self.dt_s, current_a, string.voltages_v.sum(), *string.voltages_v, *string.temperatures_c]
        table[:, 1:] += random.normal(0.0, 0.001, table[:, 1:].shape)
        if self.faulty:
            at = self.rows // 12
            table[at : at + 40, 3] = np.nan  # a lost cell
            table[2 * at : 2 * at + 20, 1] = np.nan  # a lost current
            table[3 * at : 4 * at, 4] = table[3 * at, 4]  # a stuck cell
            table[5 * at : 5 * at + 5, 1:] = np.array([[np.inf], [-np.inf], [1e300], [-1e10], [0.0]])
            table[8 * at, 0] = 5e9  # more seconds than 32 bits hold
            table[9 * at, 0] = 0.0
            table[11 * at :, 6] = cell.v_max + 0.3
        return table

    def split(self, results):
        """The pack's estimates, the cells' and the fault events."""
        blocks = -(-self.series // lib.BMS_LANES)
        width = len(COLUMNS) + blocks * dtype_of("bms_cell_estimates").itemsize // 8
        rows, events, at = [], [], 0
        while at < len(results):
            rows.append(results[at : at + width])
            end = at + width + 1 + EVENT_FIELDS * int(results[at + width])
            events.extend(results[at + width + 1 : end])
            at = end
        return *np.hsplit(np.array(rows), [len(COLUMNS)]), np.reshape(events, (-1, EVENT_FIELDS))

    def in_python(self, table):
        """The pack's estimates from `Estimator`, without the window fit and its forecast, like the example."""
        estimator = self.make_estimator()
        estimator.health.take_window = lambda: None
        shared = estimator._pack.shared
        shared.life_cycles = shared.life_cycles_lo = shared.life_cycles_hi = np.nan
        voltages_v, temperatures_c = np.hsplit(table[:, 3:], 2)
        columns = estimator.run(table[:, 0], table[:, 1], voltages_v, temperatures_c, pack_voltage_v=table[:, 2])
        return np.column_stack([columns[name] for name in COLUMNS])
