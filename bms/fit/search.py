"""The optimisers. The two global ones search a box and are seeded."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import differential_evolution, least_squares

from bms.fit.problem import Problem
from bms.native import Floats

REACH = 6.0  # prior errors that an unknown may stray
Cost = Callable[[Floats], float]


def descend(problem: Problem, values: Floats, free: Sequence[int], evaluations: int) -> Floats:
    """Least squares over the `free` unknowns."""
    chosen = list(free)

    def whole(part: Floats) -> Floats:
        result = values.copy()
        result[chosen] = part
        return result

    solution = least_squares(
        lambda part: problem.residuals(whole(part)),
        np.clip(values[chosen], -REACH, REACH),
        lambda part: problem.jacobian(whole(part), chosen),
        bounds=(-REACH, REACH),
        ftol=1e-3,
        max_nfev=evaluations,
    )
    return whole(solution.x)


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
    random = np.random.default_rng(seed)
    population = random.uniform(-reach, reach, (size, len(start)))
    population[0] = np.clip(start, -reach, reach)
    bounds = [(-reach, reach)] * len(start)
    return differential_evolution(cost, bounds, init=population, maxiter=rounds, seed=random, polish=False).x


GLOBAL_SEARCHES = {"particle-swarm": particle_swarm, "evolution": evolve}
