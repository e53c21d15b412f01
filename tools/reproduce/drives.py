"""Drive schedules from the reference data, and seeded stand-ins for when it is absent."""

from pathlib import Path

import numpy as np

from bms.native import Floats

SCHEDULES = Path(__file__).resolve().parents[3] / "shared" / "data" / "schedules"


def schedule(name: str, seconds: int) -> tuple[Floats, str]:
    """Amps for each second, and a sentence on where they come from."""
    if (current_a := _published_a(name)) is not None:
        return current_a, f"{name} is PyBaMM's current for that schedule"
    stand_in_a = np.repeat(np.random.default_rng(seconds).normal(0.6, 1.5, seconds // 5), 5)
    return stand_in_a, f"{name} was not found, and a seeded random drive stands in for it"


def urban_drive() -> tuple[Floats, str]:
    """The UDDS and its name, for experiments that rely on its mean and its peak of 8.1 A. The stand-in keeps both."""
    if (current_a := _published_a("UDDS")) is not None:
        return current_a, "PyBaMM's UDDS current"
    # Skewed, since a car brakes less hard than it pulls.
    swings = np.convolve(np.random.default_rng(0).gumbel(size=1379), np.hanning(10), "valid")
    swings -= swings.mean()
    current_a = 0.6 + swings * 7.5 / swings.max()
    # It starts where the cell is fullest: a car cannot regain more charge than it has spent.
    current_a = np.roll(current_a, -1 - current_a.cumsum().argmin())
    return current_a, "a seeded stand-in for the UDDS current (the schedule was not found)"


def _published_a(name: str) -> Floats | None:
    path = SCHEDULES / f"pybamm_{name}.csv"
    return np.loadtxt(path, delimiter=",")[:, 1] if path.exists() else None
