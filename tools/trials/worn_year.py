"""A year of daily cycles that wears a pack by 10 %, through `bms.Runtime` with a state folder.

python -m tools.trials.worn_year [--cell NAME] [--days N]

The cells are unlike their file, and the sensors are imperfect. Memory is read from /proc, so it needs Linux.
"""

import argparse
import resource
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms import Runtime
from bms.cell.load import load_cell
from bms.cell.model import Simulation
from bms.native import Floats, ffi, lib
from bms.storage.state import save_period_s
from tools.trials.trial_pack import DAY_S, Random, unlike

CAPACITY_AH, SERIES, STEP_S, WEAR = 100.0, 2, 120.0, 0.1
OFFSET_A, NOISE_A, NOISE_V = 0.1, 0.1, 0.001
REPORT_DAYS = 30
PACK = f"""version = 1
cell = "{{cell}}"
capacity_ah = {CAPACITY_AH}
series = {SERIES}
current_timeout_s = {2 * STEP_S}
voltage_timeout_s = {2 * STEP_S}
[[source]]
type = "virtual"
"""


class Report(NamedTuple):
    day: int
    true_soh: float
    soh: float
    soh_lo: float
    soh_hi: float
    memory_mb: float
    written_mb_a_day: float  # by this run, which saves less often than a live one
    live_state_mb_a_day: float  # what a live run would write of a state of this size
    learnt: bool


def day_of(plant: Simulation, random: Random) -> Iterator[tuple[float, float]]:
    """Current and voltage: a house's load for 14 hours down to 10 to 35 %, then the sun until the cells are full."""
    lowest_soc, cell = random.uniform(0.1, 0.35), plant.cells.c[0]
    load_a = np.repeat(random.exponential(0.07 * CAPACITY_AH, 144), 5)
    for row in range(int(DAY_S / STEP_S)):
        if row * STEP_S < 14 * 3600:
            current_a = load_a[row] * (cell.soc > lowest_soc)
        else:
            current_a = -CAPACITY_AH * min(0.2, 4 * max(0.998 - cell.soc, 0.0))
        voltage_v: Floats = plant.run(np.array([STEP_S]), np.array([current_a]), np.array([25.0]))[0]
        yield float(current_a), float(voltage_v[0])


def _memory_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def _written_mb() -> float:
    return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0]) / 1e6


def trial(cell_name: str, days: int, folder: Path) -> Iterator[Report]:
    random, cell = np.random.default_rng(0), load_cell(cell_name, CAPACITY_AH)
    plant = Simulation(unlike(cell, random, 0.005, 0.3), 0.95)
    balance, fresh = plant.cells.c[0].balance, plant.model.c[0].fresh
    (folder / "pack.toml").write_text(PACK.format(cell=cell_name))
    state, time_s, written_mb = folder / "state", 0.0, _written_mb()
    with Runtime(folder / "pack.toml", state) as runtime:
        for day in range(1, days + 1):
            for amount in ("lithium_ah", "negative_ah", "positive_ah"):
                setattr(balance, amount, getattr(fresh, amount) * (1 - WEAR * day / days))
            lib.bms_balance_solve(plant.model.c, ffi.addressof(balance))
            for current_a, voltage_v in day_of(plant, random):
                time_s += STEP_S
                read_a, read_v = random.normal(current_a + OFFSET_A, NOISE_A), random.normal(voltage_v, NOISE_V, SERIES)
                now = runtime.tick(time_s, read_a, cells_v=read_v, temperatures_c=[25.0]).estimate
            if day % REPORT_DAYS == 0 or day == days:
                size = (state / "state").stat().st_size
                yield Report(
                    day,
                    balance.capacity_ah / cell.capacity_ah,
                    *(now.soh, now.soh_lo, now.soh_hi),
                    _memory_mb(),
                    (_written_mb() - written_mb) / day,
                    size * DAY_S / save_period_s(size) / 1e6,
                    (state / "cell.toml").exists(),
                )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cell", default="generic-lfp")
    parser.add_argument("--days", type=int, default=365)
    args = parser.parse_args()
    if args.days < 1:
        parser.error("--days: give 1 or more")
    print(*Report._fields)
    with tempfile.TemporaryDirectory() as folder:
        for report in trial(args.cell, args.days, Path(folder)):
            print(*(f"{value:{len(name)}.4g}" for name, value in report._asdict().items()), flush=True)
    print(f"final SOH error: {100 * (report.soh - report.true_soh):+.1f} points, in {time.process_time():.0f} CPU s")


if __name__ == "__main__":
    main()
