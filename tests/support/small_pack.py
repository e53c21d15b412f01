"""Four LFP cells of 100 Ah at half charge, whose readings a test makes up."""

from functools import cache, partial

import numpy as np

from bms import Estimator
from bms.cell.load import load_cell
from bms.safety import Limits, Protection

REST_V, OHM = 3.29, 0.7e-3
CHARGE_A, DISCHARGE_A = 20.0, 50.0


@cache
def cell():
    return load_cell("generic-lfp", 100)


class SmallPack:
    def __init__(self, series=4, soc0=0.5, limits=None, **protection):
        limits = Limits(**{"charge_a": CHARGE_A, "discharge_a": DISCHARGE_A} | (limits or {}))
        self.series, self.settings = series, {"soc0": soc0, "limits": limits, "protection": Protection(**protection)}
        self.estimator, self.events = Estimator(cell(), series, **self.settings), []

    def hold(self, steps, amps=0.0, cells=None, sensors_c=(25, 25), pack_v=None, reads_a=None, dt_s=5.0):
        """`cells` replaces the readings of some, by index. `pack_v` is "true", "sum" (of the readings) or None."""
        cells_v = np.full(self.series, REST_V - OHM * amps)
        true_v = cells_v.sum()
        for index, cell_v in (cells or {}).items():
            cells_v[index] = cell_v
        pack_v = {"true": true_v, "sum": cells_v.sum(), None: np.nan}.get(pack_v, pack_v)
        for _ in range(steps):
            self.estimator.step(dt_s, amps if reads_a is None else reads_a, cells_v, sensors_c, pack_voltage_v=pack_v)
        self.events += self.estimator.faults.take_events()
        return self.estimator.estimate

    def silence(self, steps, dt_s=5.0):
        return self.hold(steps, np.nan, sensors_c=None, dt_s=dt_s)

    def restart(self, upgrade=False):
        """An upgrade keeps only what was learnt."""
        stored = self.estimator.snapshot() | ({"cache": None} if upgrade else {})
        self.estimator = Estimator(cell(), self.series, **self.settings)
        self.estimator.restore(stored)
        return self.estimator.estimate

    @property
    def raised(self):
        return {event.fault.name for event in self.events if event.raised}

    @property
    def active(self):
        return {(event.fault.name, event.cell) for event in self.estimator.faults.active()}


def settled(*args, **settings):
    pack = SmallPack(*args, **settings)
    pack.hold(15, pack_v="true")
    return pack


def limits_a(estimate):
    return round(estimate.charge_limit_a), round(estimate.discharge_limit_a)


def told(pack, board):
    pack.estimator.step = partial(Estimator.step, pack.estimator, board=board)
    return pack
