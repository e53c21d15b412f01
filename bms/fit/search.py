"""The optimisers. The two global ones search a box and are seeded."""

from collections.abc import Callable, Sequence

import numpy as np

from bms.fit.problem import Problem
from bms.native import Floats

REACH = 6.0  # prior errors that an unknown may stray
SETTLED = 1e-5  # of the cost, gained with one Jacobian. Much more stops in a slow valley, wherever rounding led.
_FIRST_DAMPINGS = 4.0 ** np.arange(-3, 17, 1.5)  # each is against the prior's curvature of 1
_FURTHER_STEPS, _FURTHER_FACTORS = 3, 4.0 ** np.arange(-1, 5, 1.5)  # on the damping of the step before
Cost = Callable[[Floats], float]


def descend(problem: Problem, values: Floats, free: Sequence[int], jacobians: int) -> Floats:
    """Levenberg-Marquardt over the `free` unknowns.

    A Jacobian costs as much as a hundred trials or more, so each serves for several steps, at the best of several
    dampings. SciPy's solvers take one step with each, and stop far from the minimum in the same time.
    """
    chosen, residuals = list(free), problem.residuals(values)
    for _ in range(jacobians):
        jacobian, start_cost = problem.jacobian(values, chosen), residuals @ residuals
        curvatures, axes = np.linalg.eigh(jacobian.T @ jacobian)
        dampings = _FIRST_DAMPINGS
        for _ in range(1 + _FURTHER_STEPS):
            pull = axes.T @ (jacobian.T @ residuals)
            trials = np.tile(values, (len(dampings), 1))
            steps = pull / (curvatures + dampings[:, None]) @ axes.T
            trials[:, chosen] = np.clip(values[chosen] - steps, -REACH, REACH)
            found = problem.all_residuals(trials)
            best = int(np.argmin([np.nan_to_num(each @ each, nan=np.inf) for each in found]))
            if not found[best] @ found[best] < residuals @ residuals:
                break
            values, residuals, dampings = trials[best], found[best], dampings[best] * _FURTHER_FACTORS
        if residuals @ residuals > (1 - SETTLED) * start_cost:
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
