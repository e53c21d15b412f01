"""Rahman's chapter 6: the four parameters by particle swarm, from the DFN at constant current."""

from collections.abc import Sequence

import numpy as np

from bms.cell.file import Cell, Condition
from bms.cell.load import load_cell
from bms.cell.model import Simulation
from bms.fit.condition import REACH, ConditionFit, fit_condition
from bms.fit.search import particle_swarm
from bms.fit.segments import Segment
from bms.native import Floats
from tools.reproduce.findings import Finding

REST_S, LOAD_S = 60, 2900
ENOUGH_V2_S = 0.5
SEEDS = 10


def voltage_v(cell: Cell, soc: float, current_a: Floats, ratios: Sequence[float], setting: str = "dfn") -> Floats:
    """Second by second, at 25 °C."""
    simulation = Simulation(cell, soc, setting, ageing=0.0)
    simulation.cells.c[0].condition = list(ratios)
    return simulation.run(np.ones(len(current_a)), current_a, np.array(25.0))[0]


def steady_load(cell: Cell, charging: bool) -> tuple[float, Floats]:
    """The starting SOC, and a rest followed by 1C."""
    return float(not charging), np.repeat([0.0, -cell.rated_ah if charging else cell.rated_ah], [REST_S, LOAD_S])


def identify(cell: Cell, truth: Condition, charging: bool) -> ConditionFit:
    soc, current_a = steady_load(cell, charging)
    ones, plant_v = np.ones(len(current_a)), voltage_v(cell, soc, current_a, truth.ratios)
    return fit_condition(cell, [Segment(truth.name, ones, current_a, plant_v, 25 * ones, True)], truth.name, seed=0)


def small_swarms(cell: Cell, truth: Condition) -> Floats:
    """The ratios from each seed's three particles on his (6.3), if they meet his limit. One starts at healthy."""
    soc, current_a = steady_load(cell, charging=False)
    plant_v = voltage_v(cell, soc, current_a, truth.ratios)

    def fitness_v2_s(logarithms: Floats) -> float:
        return float(np.sum((voltage_v(cell, soc, current_a, np.exp(logarithms).tolist(), "spme") - plant_v) ** 2))

    found = [particle_swarm(fitness_v2_s, np.zeros(4), REACH, seed, size=3) for seed in range(SEEDS)]
    return np.exp([logarithms for logarithms in found if fitness_v2_s(logarithms) < ENOUGH_V2_S])


def times_apart(ratios: Floats, others: Floats) -> Floats:
    return np.maximum(ratios / others, others / ratios)


def listed(factors: Floats) -> str:
    return ", ".join(f"{factor:.1f}" if factor < 10 else f"{factor:.0f}" for factor in factors)


def identification() -> tuple[list[Finding], list[str], list[str]]:
    cell = load_cell("rahman-lco")
    fits = [[identify(cell, truth, charging) for truth in cell.conditions] for charging in (False, True)]
    found = np.array([[fit.condition.ratios for fit in way] for way in fits])
    fitness = np.array([[fit.rms_v**2 * (REST_S + LOAD_S) for fit in way] for way in fits])
    off = times_apart(found, np.array([truth.ratios for truth in cell.conditions]))
    covered = off <= np.array([[fit.factors for fit in way] for way in fits])
    small = small_swarms(cell, cell.conditions[1])
    findings = [
        Finding(
            "Fitness, healthy, discharge and charge (tables 6.2 and 6.3)",
            "0.4633 and 0.46458 V² s",
            f"{fitness[0, 0]:.5f} and {fitness[1, 0]:.5f} V² s",
        ),
        Finding(
            "Fitness, the three faults (tables 6.4 to 6.9)",
            "0.17409 to 0.4577 V² s",
            f"{fitness[:, 1:].min():.5f} to {fitness[:, 1:].max():.5f} V² s",
        ),
        Finding(
            "Healthy Dn, Dp, kn, kp: factor between discharge and charge (tables 6.2 and 6.3)",
            "9.4, 4.3, 3.0, 1.3",
            listed(times_apart(found[0, 0], found[1, 0])),
        ),
        Finding(
            "Dn, Dp, kn, kp: worst factor from the truth in eight fits",
            "the truth is unknown",
            f"{listed(off.max(axis=(0, 1)))}; the 95 % bounds hold {covered.sum()} of {covered.size}",
        ),
        Finding(
            "Three particles reach a fitness of 0.5 (sections 6.1 and 6.2.1)",
            "in every fit",
            f"with {len(small)} of {SEEDS} seeds, on the aged cell",
        ),
    ]
    substitutes = [
        "His measured cycles are not printed. The swarm is given the DFN in each condition of table 5.2: a minute's "
        f"rest, then {LOAD_S} s at 1C from full or from empty."
    ]
    differences = [
        "Our fitness is far lower, since the plant is simulated and has no noise. The product's swarm also has 24 "
        "particles, and least squares finishes its work.",
        "A fitness under 0.5 does not identify the parameters. Among the three-particle runs that reach it on one and "
        f"the same discharge, Dn, Dp, kn and kp differ by factors of {listed(small.max(axis=0) / small.min(axis=0))}. "
        "That alone could explain why his values for charge and discharge differ.",
    ]
    return findings, substitutes, differences
