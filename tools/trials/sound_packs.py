"""Counts the false alarms of sound home, e-bike and car packs, over seeds, sizes and seasons.

python -m tools.trials.sound_packs [--days N] [--jobs N]    A pack-day takes about a second.
"""

import argparse
import multiprocessing
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from bms.native import Floats
from bms.pack.file import load_pack
from bms.plant.trial import Trial

DAY_S, STEP_S, DAYS_A_PACK = 86400, 10.0, 10
READING_ERROR_V = 0.03  # a channel's offset, and the drop over a busbar
KINDS = ("virtual-home", "virtual-ebike", "virtual-home", "virtual-car", "virtual-home")


class Alarm(NamedTuple):
    pack: str
    seed: int
    fault: str
    severity: str
    cell: int
    day: float


def random_trial(name: str, seed: int) -> Trial:
    """The example in another size, season and state of wear, with another board."""
    random, pack = np.random.default_rng(seed), load_pack(name)
    size = float(random.choice([0.4, 0.75, 1.0, 1.5]))
    pack.capacity_ah *= size
    given = pack.virtual
    keys: dict[str, Any] = {
        "seed": seed,
        "step_s": STEP_S,
        "soc": random.uniform(0.3, 0.9),
        "capacity_scale": random.uniform(0.85, 1.03),
        "capacity_spread": random.uniform(0.003, 0.02),
        "resistance_scale": random.uniform(0.8, 1.5),
        "busbar_ohm": given.busbar_ohm / size,
        "site": {"start_day": int(random.integers(1, 366))},
        "current": {"offset": given.current.offset * random.normal(0, 2), "scale": random.uniform(0.98, 1.02)},
    }
    if name == "virtual-home":
        pack.series = int(random.choice([4, 8, 15, 16, 16]))
        power = size * pack.series / 16
        balancers = [("active", 1.0, 3.42), ("active", 1.0, 3.0), ("passive", 0.1, 3.4)]
        kind, current_a, start_v = balancers[random.integers(len(balancers))]
        keys |= {
            "cell": ["generic-lfp", "a123-26650"][seed // len(KINDS) % 2],
            "link": [{"cell": pack.series // 2 + 1, "ohm": random.uniform(0, 0.0006)}],
            "balancer": {"kind": kind, "current_a": current_a, "start_v": start_v},
            "sun": {"peak_w": power * random.uniform(3000, 8000), "cloudiness": random.uniform(0.1, 0.6)},
            "house": {"base_w": power * random.uniform(100, 450), "appliance_w": power * 1800},
            "cells": {"offset_spread": random.uniform(0.001, 0.004)},
        }
    return Trial(pack, **keys)


def _is_true(event: dict[str, Any], true_v: Floats) -> bool:
    """The loads obey no limit, so now and then one really takes a cell past a level."""
    if event["fault"].startswith("over_voltage"):
        return bool(true_v.max() > event["evidence"] - READING_ERROR_V)
    return event["fault"].startswith("under_voltage") and bool(true_v.min() < event["evidence"] + READING_ERROR_V)


def alarms_of(seed: int, days: int = DAYS_A_PACK) -> list[Alarm]:
    """With default settings, and a restart every third day."""
    name = KINDS[seed % len(KINDS)]
    trial = random_trial(name, seed)
    estimator, alarms = trial.pack.estimator_spec().build(), []
    for day in range(days):
        rows = [(*readings, trial.cells.voltages_v.copy()) for readings in trial.run(DAY_S)]
        time_s, current_a, pack_v, cells_v, sensors_c, true_v = map(np.array, zip(*rows, strict=True))
        estimator.run(np.full(len(current_a), STEP_S), current_a, cells_v, sensors_c, pack_voltage_v=pack_v)
        for event in (event.as_dict() for event in estimator.faults.take_events() if event.raised):
            lately_v = true_v[np.abs(time_s - event["time_s"]) <= 3 * STEP_S]
            if not _is_true(event, lately_v):
                alarms.append(
                    Alarm(name, seed, event["fault"], event["severity"], event["cell"], event["time_s"] / DAY_S)
                )
        if day % 3 == 2:
            estimator.restore(estimator.snapshot())
    return alarms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--days", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int)
    args = parser.parse_args()
    seeds, counts = range(args.first_seed, args.first_seed + args.days // DAYS_A_PACK), Counter()
    with multiprocessing.Pool(args.jobs) as pool:
        for alarms in pool.imap(alarms_of, seeds):
            counts.update(alarm.severity for alarm in alarms)
            for alarm in alarms:
                print("{} seed {}: {} ({}), cell {}, day {:.2f}".format(*alarm), flush=True)
    print(f"{len(seeds) * DAYS_A_PACK} pack-days: {counts['trip']} false trips, {counts['warning']} false warnings")


if __name__ == "__main__":
    main()
