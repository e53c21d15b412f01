"""Charges an aged, cold, imbalanced pack with `bms plant` and `bms run` as two processes, and judges its true state.

The two speak slcan over a pair of pseudo-terminals. Exits 1 if a constraint is violated or the current oscillates.
"""

import argparse
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bms.pack.file import Pack, load_pack
from hal.interface import Floats
from tools.trials.pty_link import Adapter, readable, relay, start_bms

PACK = "bench-charge"
NEAR_FULL_V = 0.02
LARGEST_REBOUND_C = 0.02
_LIMIT_LINES = (b"t683", b"t686")  # All that the plant reads. Parsing the rest would cap the speed.


def margins(pack: Pack, truth: Mapping[str, Floats]) -> dict[str, float]:
    """Negative is a violation."""
    cell, charge_a = pack.load_cell(), -truth["current_a"]
    near_full = np.maximum.accumulate(truth["true_cell_max_v"] > cell.v_max - NEAR_FULL_V)
    taper_a = charge_a[near_full]
    rebound_a = (taper_a - np.minimum.accumulate(taper_a)).max() if near_full.any() else np.inf
    rated_ah = cell.rated_ah * pack.parallel
    return {
        "anode above 0, V": truth["true_anode_v"].min(),
        "highest cell under its rating, V": cell.v_max - truth["true_cell_max_v"].max(),
        "core under its limit, K": pack.limits.core_max_c - truth["true_core_c"].max(),
        "current under its limit, A": (pack.limits.charge_a or rated_ah) - charge_a.max(),
        f"rebound near full ({rebound_a:.3f} A) under {LARGEST_REBOUND_C:g}C, A": LARGEST_REBOUND_C * rated_ah
        - rebound_a,
    }


def charge(folder: Path, duration_s: float, speed: float, model: str) -> dict[str, Floats]:
    plant_side, run_side = adapters = [Adapter(folder / name) for name in ("plant", "run")]
    plant_bus, run_bus = (f"slcan:{adapter.path}" for adapter in adapters)
    pack_file, truth_file = folder / "pack.toml", folder / "truth.csv"
    source = f'bus = "{run_bus}"\noptions = {{ sleep_after_open = 0 }}'
    text = load_pack(PACK).path.read_text().replace('bus = "socketcan:vcan0"', source)
    pack_file.write_text(text.replace("[virtual]", f'[virtual]\nmodel = "{model}"'))

    common = pack_file, "--speed", speed
    with (
        start_bms("run", *common, "--can", run_bus, "--quiet") as run,
        start_bms("plant", *common, "--can", plant_bus, "--duration", duration_s, "--out", truth_file) as plant,
    ):
        try:
            while plant.poll() is None:
                readable(adapters, 0.1)
                relay(plant_side, run_side, _LIMIT_LINES)
        finally:
            run.terminate()
            plant.terminate()
    table = np.genfromtxt(truth_file, delimiter=",", names=True)
    return {name: table[name] for name in table.dtype.names or ()}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=float, default=12_000.0, help="in the pack's seconds")
    parser.add_argument("--speed", type=float, default=30.0)
    parser.add_argument(
        "--model", choices=("dfn", "spme"), default="dfn", help="the plant's; spme is the estimator's own"
    )
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        truth = charge(Path(folder), args.duration, args.speed, args.model)
    fullest, charge_a = truth["true_soc_max"], -truth["current_a"]
    print(f"fullest cell from {fullest[0]:.1%} to {fullest[-1]:.1%} in {truth['time_s'][-1]:.0f} s")
    print(f"current at most {charge_a.max():.2f} A, at the end {charge_a[-1]:.2f} A")
    print(f"stops of the charger: {np.count_nonzero((charge_a[1:] == 0) & (charge_a[:-1] > 0))}")
    worst = margins(load_pack(PACK), truth)
    for name, margin in worst.items():
        print(f"{name}: {margin:+.4f}")
    return int(min(worst.values()) < 0)


if __name__ == "__main__":
    sys.exit(main())
