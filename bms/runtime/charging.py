"""What the charge controller is told of a tick."""

import math
from collections.abc import Sequence

import numpy as np

from bms.estimation.estimate import Estimate
from bms.estimation.estimator import Estimator
from bms.loop.cycle import Result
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


def seen_in_bank(bank: Result, strings: Sequence[Seen], takes_charge: Sequence[bool]) -> Seen:
    """The highest cell is that of all the strings that can take a charge. Times are on the first string's clock."""
    estimate, now_s = bank.estimate, strings[0].running_s
    taking = [seen for seen, takes in zip(strings, takes_charge, strict=True) if takes] or strings
    trusted = not any(math.isnan(seen.pack_v) for seen in taking)
    since_full_s = max(seen.running_s - seen.full_at_s for seen in strings)
    return Seen(
        bank.tick.pack_voltage_v if trusted else math.nan,
        min(seen.lowest_v for seen in taking) if trusted else math.nan,
        max(seen.highest_v for seen in taking) if trusted else math.nan,
        -bank.tick.current_a,
        estimate.charge_limit_a,
        estimate.soc_shown if estimate.ready else math.nan,
        any(seen.bounds_are_wide for seen in strings),
        now_s,
        max(0.0, now_s - since_full_s),
    )
