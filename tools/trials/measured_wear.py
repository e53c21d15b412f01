"""Resistance and capacity of the worn Panasonic 18650PF, beside the fade that its 1C capacity tests show.

python -m tools.trials.measured_wear DATA_FOLDER [CELL.toml]

The cell is one fitted to the early logs, or else generic-nca.
"""

import argparse
from pathlib import Path

import numpy as np

from bms.cell.load import load_cell
from bms.estimation.estimator import Estimator
from hal.logs.table import read_table

LOGS = ("cap1c_start_25c", "mixed2_25c", "aged_mixed1_from_10c", "aged_mixed1_from_n20c", "cap1c_end_25c")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("cell", nargs="?", default="generic-nca")
    args = parser.parse_args()
    cell, given_ah = load_cell(args.cell, 2.9), {}
    print(f"The file has {cell.capacity_ah:.3f} Ah and {1000 * Estimator(cell).estimate.resistance_ohm:.1f} mOhm.")
    print("log                    gave Ah  mOhm  capacity Ah  SOH (bounds)         window fit")
    for name in LOGS:
        log, estimator = read_table(args.data / "panasonic_18650pf" / f"{name}.csv.gz"), Estimator(cell)
        dt_s = np.diff(log.time_s, prepend=log.time_s[0])
        estimator.run(dt_s, log.current_a, log.voltage_v, log.temperature_c)
        end, given_ah[name] = estimator.estimate, np.sum(dt_s * log.current_a) / 3600
        print(
            f"{name:22} {given_ah[name]:7.3f} {1000 * end.resistance_ohm:5.1f} {end.capacity_ah:12.3f}  "
            f"{end.soh:.3f} ({end.soh_lo:.3f}-{end.soh_hi:.3f})  {end.soh_window_fit:.3f}"
        )
    print(f"At 1C the cell gives {given_ah[LOGS[-1]] / given_ah[LOGS[0]]:.3f} of what it gave at the start.")


if __name__ == "__main__":
    main()
