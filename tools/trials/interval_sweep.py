"""Perez's parameter sweep (2016, section 3.6) of the interval observer, and its ranking of the sensitivities."""

from typing import NamedTuple

import numpy as np

from bms.cell.load import load_cell
from bms.native import Floats, Structs, doubles, lib

SWEEP = {
    "epsilon": (0.9, 0.95, 1.05, 1.1),
    "q": (0.9, 0.95, 1.05, 1.1),
    "gamma": (0.9, 0.95, 1.05, 1.1),
    "delta": (0.6, 0.9, 1.1, 1.4),
}
START_THETA = 0.5  # the observer's; the plant's is 0.7
INVERSION_NOISE = 0.002
PULSES_C = np.tile(np.repeat([2.0, 0.0, -1.0, 0.0], 30), 8)


class Cycle(NamedTuple):
    elapsed: float  # in each step, over the diffusion time
    moved: Floats
    surface: Floats


def cycle(c_rates: Floats, step_s: float = 2.0, cell_name: str = "lg-m50") -> Cycle:
    """The cell's anode under this current, by the exact modes of a sphere, with noise on its surface."""
    cell = load_cell(cell_name)
    elapsed = step_s / cell.negative.diffusion_time_s
    moved = -c_rates * cell.rated_ah * step_s / 3600 / cell.negative.capacity_ah
    poles = (np.arange(1, 201) + 0.5) * np.pi
    rates = (poles - 1 / poles - 2 / (3 * poles**3)) ** 2  # the roots of tan x = x, squared
    kept, modes, leads = np.exp(-rates * elapsed), np.zeros(len(rates)), []
    for flux in moved / elapsed:
        modes = kept * modes + (1 - kept) * flux * 2 / (3 * rates)
        leads.append(modes.sum())
    noise = np.random.default_rng(0).normal(0, INVERSION_NOISE, len(moved))
    return Cycle(elapsed, moved, 0.7 + np.cumsum(moved) + leads + noise)


def cycles() -> dict[str, Cycle]:
    return {
        "pulses": cycle(PULSES_C),
        "drive": cycle(np.repeat(np.random.default_rng(1).normal(0.6, 1.2, 192), 5)),
    }


def observe(load: Cycle, epsilon: float = 1.0, q: float = 1.0, gamma: float = 1.0, delta: float = 1.0) -> np.ndarray:
    """A `bms_interval_result` for each step."""
    observer, results = Structs("bms_interval"), Structs("bms_interval_result", len(load.moved))
    lib.bms_interval_place(observer.c, 0, delta * START_THETA)
    moved, surface = doubles(q * load.moved), doubles(gamma * load.surface)
    for row in range(len(load.moved)):
        lib.bms_interval_advance(observer.c, 1, load.elapsed, epsilon, moved + row, surface + row)
        results.c[row] = lib.bms_interval_enclose(observer.c, 0)
    return results.array


def shares_used(load: Cycle, parameter: str) -> dict[tuple[str, str], float]:
    """The most of each bound that the swept trajectories take up. The voltage is monotonic in the surface's value."""
    nominal = observe(load)
    swept = [observe(load, **{parameter: value}) for value in SWEEP[parameter]]
    return {
        (place, bound): max(
            float(np.max(np.abs(other[place]["theta"] - nominal[place]["theta"]) / nominal[place][bound]))
            for other in swept
        )
        for place in ("bulk", "surface")
        for bound in ("heuristic", "analytical")
    }


def main() -> None:
    for name, load in cycles().items():
        nominal = observe(load)
        widths = (f"{bound} {nominal['bulk'][bound].mean():.3f}" for bound in ("heuristic", "analytical"))
        print(f"{name}: mean half width in bulk stoichiometry: {', '.join(widths)}")
        print("  parameter  sensitivity  share of bound used: bulk heuristic, analytical; surface likewise")
        for rank, parameter in sorted(zip(nominal["rank"][-1], SWEEP, strict=True), reverse=True):
            shares = shares_used(load, parameter).values()
            verdict = "inside" if max(shares) <= 1 else "OUTSIDE"
            print(f"  {parameter:<11}{rank:<13.4f}{'  '.join(f'{share:.3f}' for share in shares)}  {verdict}")


if __name__ == "__main__":
    main()
