"""The optimisers. The two global ones search a box and are seeded."""

from collections.abc import Callable, Sequence

import numpy as np

from bms.fit.problem import Problem
from bms.native import Floats

REACH = 6.0  # prior errors that an unknown may stray
# It has settled when so many steps together gain under this share of the cost. A slow valley has single poor ones.
SETTLED, SETTLED_STEPS = 3e-4, 4
FIRST_DAMPING = 1e-6  # of the largest curvature
_DAMPING_RAISES = 4.0 ** np.arange(20)
Cost = Callable[[Floats], float]


def descend(problem: Problem, values: Floats, free: Sequence[int], steps: int) -> Floats:
    """Levenberg-Marquardt over the `free` unknowns. It is our own because the default install has no SciPy."""
    chosen, residuals = list(free), problem.residuals(values)
    costs, damping = [residuals @ residuals], 0.0
    for _ in range(steps):
        jacobian = problem.jacobian(values, chosen)
        curvatures, axes = np.linalg.eigh(jacobian.information)
        pull = axes.T @ jacobian.pull(residuals)
        for tried in (damping or FIRST_DAMPING * curvatures[-1]) * _DAMPING_RAISES:
            step, trial = pull / (curvatures + tried), values.copy()
            trial[chosen] = np.clip(values[chosen] - axes @ step, -REACH, REACH)
            residuals = problem.residuals(trial)
            if (cost := residuals @ residuals) < costs[-1]:
                break
        else:
            break
        gain_ratio = (costs[-1] - cost) / (step @ (pull + tried * step))  # over what the linear model promised
        values, damping = trial, tried * (0.2 if gain_ratio > 0.6 else 1.0 if gain_ratio > 0.25 else 2.0)
        costs.append(cost)
        if len(costs) > SETTLED_STEPS and cost > (1 - SETTLED) * costs[-1 - SETTLED_STEPS]:
            break
    return values


def particle_swarm(cost: Cost, start: Floats, reach: float, seed: int, rounds: int = 40, size: int = 24) -> Floats:
    """Within `reach` of zero. `start` is one of the particles, so the result is never worse than it."""
    random = np.random.default_rng(seed)
    position = random.uniform(-reach, reach, (size, len(start)))
    position[0] = start
    velocity = np.zeros_like(position)
    best, best_cost = position.copy(), np.array([cost(point) for point in position])
    for _ in range(rounds):
        own_pull, swarm_pull = random.uniform(size=(2, *position.shape))
        # Clerc and Kennedy's constriction, which makes the swarm settle.
        velocity = 0.7298 * (
            velocity + 2.05 * own_pull * (best - position) + 2.05 * swarm_pull * (best[best_cost.argmin()] - position)
        )
        position = np.clip(position + velocity, -reach, reach)
        costs = np.array([cost(point) for point in position])
        better = costs < best_cost
        best[better], best_cost[better] = position[better], costs[better]
    return best[best_cost.argmin()]


def evolve(cost: Cost, start: Floats, reach: float, seed: int, rounds: int = 40, size: int = 24) -> Floats:
    """Differential evolution, with the same terms as `particle_swarm`."""
    from scipy.optimize import differential_evolution  # Least squares must work without SciPy.

    random = np.random.default_rng(seed)
    population = random.uniform(-reach, reach, (size, len(start)))
    population[0] = np.clip(start, -reach, reach)
    bounds = [(-reach, reach)] * len(start)
    return differential_evolution(cost, bounds, init=population, maxiter=rounds, seed=random, polish=False).x


GLOBAL_SEARCHES = {"particle-swarm": particle_swarm, "evolution": evolve}
