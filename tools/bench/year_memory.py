"""The memory of a 16-cell estimator, and the size of its saved state, over a year of ageing. Needs Linux.

python -m tools.bench.year_memory
"""

import json
import mmap
import time
from pathlib import Path

import numpy as np

from bms.cell.load import load_cell
from bms.estimation.estimator import Estimator
from tools.trials.trial_pack import DAY_S, DEEP, Sensors, TrialPack, unlike

LOSSES_PER_YEAR = np.array([0.1, 0.05, 0.04])


def main() -> None:
    random, cell = np.random.default_rng(0), load_cell("lg-m50")
    pack, estimator = TrialPack(unlike(cell, random, 0.005, 0.3), 16, random, step_s=30.0), Estimator(cell, 16)
    print(" day  cycles  resident MB  state kB  history  SOH (bounds)         true  CPU s")
    for day in np.linspace(0, 365, 13)[1:]:
        for _ in pack.feed(estimator, DEEP._replace(longest_rest_h=12.0), Sensors(offset_c=0.002), day):
            pack.set_wear(LOSSES_PER_YEAR * pack.time_s / (365 * DAY_S))
        now, state_bytes = estimator.estimate, len(json.dumps(estimator.snapshot()))
        resident_bytes = int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
        print(
            f"{day:4.0f} {now.cycles:7.0f} {resident_bytes / 1e6:12.1f} {state_bytes / 1e3:9.0f} "
            f"{len(estimator.health.history):8}  {now.soh:.3f} ({now.soh_lo:.3f}-{now.soh_hi:.3f})  "
            f"{pack.capacity_ah.min() / cell.capacity_ah:.3f} {time.process_time():5.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
