"""The forecast of remaining life, for cells that age until 80 % SOH while the estimator watches.

python -m tools.trials.life_forecast [--life-cycles N]
"""

import argparse
from typing import NamedTuple

import numpy as np

from bms.cell.load import load_cell
from bms.estimation.estimator import Estimator
from bms.estimation.health.history import END_OF_LIFE_SOH
from tools.trials.trial_pack import DEEP, Sensors, TrialPack, unlike

SHAPES = {"slowing": 0.6, "straight": 1.0, "quickening": 1.5}  # wear goes as the cycles to this power
LOSSES = np.array([0.18, 0.1, 0.08])  # LLI, LAMn and LAMp after `life_cycles`, which is near the end of life


class Check(NamedTuple):
    cycles: float
    true_left: float
    left: float
    low: float
    high: float
    soh_inside: bool


def trial(seed: int, cell_name: str, power: float, life_cycles: float) -> list[Check]:
    """One check after each half cycle."""
    random, cell = np.random.default_rng(seed), load_cell(cell_name, 5.0)
    pack, estimator = TrialPack(unlike(cell, random, 0.005, 0.3), 1, random, step_s=30.0), Estimator(cell)
    seen = []
    for _ in pack.feed(estimator, DEEP, Sensors(offset_c=0.002), np.inf):
        now, soh = estimator.estimate, pack.capacity_ah[0] / cell.capacity_ah
        if soh <= END_OF_LIFE_SOH:
            break
        seen.append(
            (pack.cycles, now.life_cycles, now.life_cycles_lo, now.life_cycles_hi, now.soh_lo <= soh <= now.soh_hi)
        )
        pack.set_wear(LOSSES * (pack.cycles / life_cycles) ** power)
    return [Check(cycles, pack.cycles - cycles, *rest) for cycles, *rest in seen]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--life-cycles", type=float, default=400.0)
    args = parser.parse_args()
    print("cell         wear        SOH inside  life inside  true / forecast (bounds) at 1/4, 1/2 and 3/4 of the life")
    for cell_name in ("lg-m50", "generic-lfp"):
        for seed, (shape, power) in enumerate(SHAPES.items()):
            checks = trial(seed, cell_name, power, args.life_cycles)
            soh_inside = np.mean([check.soh_inside for check in checks])
            inside = np.mean([check.low <= check.true_left <= check.high for check in checks])
            quarters = ("{1:.0f} / {2:.0f} ({3:.0f}-{4:.0f})".format(*checks[len(checks) * n // 4]) for n in (1, 2, 3))
            print(f"{cell_name:12} {shape:11} {soh_inside:10.0%} {inside:12.0%} ", *quarters, sep="  ", flush=True)


if __name__ == "__main__":
    main()
