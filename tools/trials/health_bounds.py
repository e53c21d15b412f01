"""How often the bounds of health hold, over random worn cells that differ from their files and have imperfect sensors.

python -m tools.trials.health_bounds [--cases N]
"""

import argparse

import numpy as np

from bms.cell.load import load_cell
from bms.estimation.estimator import Estimator
from bms.native import Floats
from tools.trials.trial_pack import DEEP, SHALLOW, Sensors, TrialPack, Use, unlike

MEASURES = ("soh", "lli", "lam_n", "lam_p")
CELLS = ("lg-m50", "generic-nmc", "generic-lfp")
USES = {"deep": (DEEP, 3.0), "shallow": (SHALLOW, 6.0)}  # with the days that each lasts


def trial(seed: int, cell_name: str, use: Use, days: float, curve_v: float = 0.005, share: float = 0.3) -> Floats:
    """At the end, for each measure: whether its bounds hold, their width, and its error."""
    random, cell = np.random.default_rng(seed), load_cell(cell_name, 5.0)
    pack, estimator = TrialPack(unlike(cell, random, curve_v, share), 1, random), Estimator(cell)
    losses = random.uniform(0, [0.2, 0.15, 0.15])
    pack.set_wear(losses, added_ohm=random.uniform(0, 0.5) * estimator.estimate.resistance_ohm)
    sensors = Sensors(random.normal(0, 0.003), random.normal(1, 0.003), noise_v=random.uniform(0.0005, 0.002))
    for _ in pack.feed(estimator, use, sensors, days):
        pass
    truth = np.array([pack.capacity_ah[0] / cell.capacity_ah, *losses])
    value, low, high = np.array(
        [[getattr(estimator.estimate, m + end) for m in MEASURES] for end in ("", "_lo", "_hi")]
    )
    return np.array([(low <= truth) & (truth <= high), high - low, value - truth])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=int, default=40, help="for each cell and use")
    parser.add_argument("--curve-mv", type=float, default=5.0, help="RMS error of the open-circuit curve")
    parser.add_argument("--share", type=float, default=0.3, help="error of resistances, lags and hysteresis")
    args = parser.parse_args()
    print(f"{'% inside / width / RMSE':24}", *(f"{measure:>18}" for measure in MEASURES))
    groups: list[list[Floats]] = []
    for cell_name in CELLS:
        for name, (use, days) in USES.items():
            seeds = len(groups) * args.cases + np.arange(args.cases)
            groups.append([trial(seed, cell_name, use, days, args.curve_mv / 1000, args.share) for seed in seeds])
            _print(f"{cell_name}, {name}", np.array(groups[-1]))
    _print("all", np.concatenate(groups))


def _print(name: str, trials: Floats) -> None:
    figures = 100 * np.array([*trials.mean(axis=0)[:2], np.sqrt(np.mean(trials[:, 2] ** 2, axis=0))])
    print(f"{name:24}", *("{:4.0f} / {:4.1f} / {:4.1f}".format(*column) for column in figures.T), flush=True)


if __name__ == "__main__":
    main()
