"""A month on the LFP plateau: 16 cells unlike the estimator's, a C/200 current offset, and no full charge.

python -m tools.trials.lfp_drift [CELL.toml ...]

Each cell file is one more plant, under the same generic-lfp estimator.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms.cell.file import Cell
from bms.cell.load import load_cell
from bms.estimation.estimator import Estimator
from tools.trials.trial_pack import SHALLOW, Sensors, TrialPack, unlike

CAPACITY_AH, OFFSET_C = 100.0, 1 / 200


class Figures(NamedTuple):
    inside: float
    width: float
    rmse: float
    counting_rmse: float
    full_charge_wanted: float
    soh: float
    true_soh: float


def trial(seed: int, plant: Cell | None = None, days: float = 30.0, series: int = 16) -> Figures:
    """The offset's sign alternates with the seed. Counting starts from the true SOC, and stays within 0 to 1."""
    random, cell = np.random.default_rng(seed), load_cell("generic-lfp", CAPACITY_AH)
    pack, estimator = TrialPack(plant or unlike(cell, random, 0.01, 0.5), series, random), Estimator(cell, series)
    columns = [
        (part.read_a, part.true_soc, *(part.estimates[n] for n in ("soc", "soc_lo", "soc_hi", "full_charge_wanted")))
        for part in pack.feed(estimator, SHALLOW, Sensors(offset_c=OFFSET_C * (-1) ** seed), days)
    ]
    read_a, truth, soc, low, high, wanted = np.concatenate(columns, axis=1)
    counted = np.empty(len(truth))
    level = truth[0]
    for row, moved in enumerate(read_a * pack.step_s / 3600 / cell.capacity_ah):
        counted[row] = level = min(max(level - moved, 0.0), 1.0)
    rmse, counting_rmse = np.sqrt(np.mean((np.array([soc, counted]) - truth) ** 2, axis=1))
    inside, true_soh = np.mean((low <= truth) & (truth <= high)), pack.capacity_ah.min() / cell.capacity_ah
    return Figures(inside, np.mean(high - low), rmse, counting_rmse, wanted.mean(), estimator.estimate.soh, true_soh)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cells", nargs="*", metavar="CELL.toml")
    parser.add_argument("--seeds", type=int, default=4)
    args = parser.parse_args()
    cases: list[tuple[str, int, Cell | None]] = [("perturbed", seed, None) for seed in range(args.seeds)]
    cases += [(Path(path).stem, seed, load_cell(path, CAPACITY_AH)) for path in args.cells for seed in (0, 1)]
    print("plant        seed", *Figures._fields, "(all in %)")
    for name, seed, plant in cases:
        figures = trial(seed, plant)._asdict()
        print(f"{name:12} {seed:4}", *(f"{100 * value:{len(key)}.1f}" for key, value in figures.items()), flush=True)


if __name__ == "__main__":
    main()
