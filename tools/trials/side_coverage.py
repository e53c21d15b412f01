"""How often a side-reaction estimate that is marked observable holds the truth: python -m tools.trials.side_coverage"""

from collections import Counter

import numpy as np

from bms import Estimator
from bms.cell.load import load_cell
from bms.estimation.side_reactions import SIDE_COLUMNS, SIDE_METHODS, Accuracy, SideReactionPlant
from bms.native import lib

ROWS, CELLS, PACKS, LOOKS = 600, 16, 40, 10
DT_S = np.r_[0.0, np.full(ROWS - 1, 5.0)]
ERRORS = {
    "noise alone": {},
    "SOC": {"soc_error": (1e-5, 1e-2)},
    "current": {"current_error_a": (1e-5, 1e-2)},
    "model": {"model_error_v": (1e-6, 1e-3)},
}


def trial(method, ranges, rng):
    """One pack under a random charge. Every size is drawn evenly over its logarithm."""

    def between(lowest, highest):
        return lowest * (highest / lowest) ** rng.random()

    cell = load_cell(rng.choice(["lg-m50", "generic-lfp"]), 5.0)
    stated = {"noise_v": between(1e-5, 1e-3), "model_error_v": 0.0, "current_error_a": 0.0, "soc_error": 0.0}
    stated |= {name: between(*extent) for name, extent in ranges.items()}
    current_a = np.repeat(rng.uniform(-5, -1, ROWS // 6), 6)
    plant, columns = (
        SideReactionPlant(cell, DT_S, current_a, 25.0),
        SIDE_COLUMNS[3:] if "film" in method else SIDE_COLUMNS[:3],
    )
    truths = np.column_stack(
        [
            plant.run(
                0.2,
                rate_a=between(1e-5, 2e-2),
                film_ohm=between(1e-5, 1e-2) * ("film" in method),
                soc_shift=rng.normal(0, stated["soc_error"]),
                offset_a=rng.normal(0, stated["current_error_a"]),
            )
            for _ in range(CELLS)
        ]
    )
    drift_v = np.outer(np.linspace(0, 3**0.5, ROWS), rng.normal(0, stated["model_error_v"], CELLS))
    voltages_v = truths["voltage_v"] + drift_v + rng.normal(0, stated["noise_v"], truths.shape)
    estimator, counts = Estimator(cell, CELLS, soc0=0.2, estimator=method, accuracy=Accuracy(**stated)), Counter()
    for rows in np.split(np.arange(ROWS), LOOKS):
        estimator.run(DT_S[rows], current_a[rows], voltages_v[rows])
        value, bound, mark = (estimator.side_reactions[name] for name in columns)
        inside, marked = np.abs(value - truths[columns[0]][rows[-1]]) <= bound, mark == lib.BMS_OBSERVABLE
        counts.update(all=CELLS, marked=marked.sum(), held=(marked & inside).sum())
    return counts


def main():
    print(f"| error | {' | '.join(f'`{method}`' for method in SIDE_METHODS)} |\n|---|---|---|---|")
    for name, ranges in ERRORS.items():
        cells = []
        for method in SIDE_METHODS:
            rng = np.random.default_rng(0)
            counts = sum((trial(method, ranges, rng) for _ in range(PACKS)), Counter())
            cells.append(f"{100 * counts['held'] / counts['marked']:.0f} % of {counts['marked']}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
