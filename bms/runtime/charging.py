"""What the charge controller is told of a tick."""

import math

import numpy as np

from bms.estimation.estimate import Estimate
from bms.estimation.estimator import Estimator
from bms.loop.ticks import Tick
from bms.safety.charge_control import Seen

_BAD_VOLTAGE = {"voltage_implausible", "voltage_stuck", "voltage_stale", "open_wire"}


def seen_in(tick: Tick, estimate: Estimate, estimator: Estimator) -> Seen:
    ready, cells_v = estimate.ready, tick.cells_v.values
    pack_v = tick.pack_voltage_v if ready and _BAD_VOLTAGE.isdisjoint(estimate.faults) else math.nan
    lowest_v = highest_v = pack_v / estimator.series
    if len(cells_v) and not math.isnan(pack_v):
        lowest_v, highest_v = float(np.fmin.reduce(cells_v)), float(np.fmax.reduce(cells_v))
    return Seen(
        pack_v,
        lowest_v,
        highest_v,
        -tick.current_a,
        estimate.charge_limit_a if ready and tick.complete else 0.0,
        estimate.soc_shown if ready else math.nan,
        ready and bool(estimate.full_charge_wanted),
        estimator.faults.time_s,
        estimator.full_at_s,
    )
