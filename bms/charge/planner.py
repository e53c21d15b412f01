"""From a request to a verified profile, or to the constraint that forbids it."""

import logging
from dataclasses import replace

import numpy as np

from bms.charge.collocation import Cost, optimise
from bms.charge.playback import LONGEST_S, Plant, Profile, fastest_cc_cv, steady
from bms.charge.request import CONSTRAINTS, Request
from hal.errors import InputError

PARETO_WEIGHTS = (0.0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 1.0)


class Planner:
    """Raises an InputError for a request that cannot be met."""

    def __init__(self, request: Request) -> None:
        _check_at_rest(request)
        # At every moment the most that is allowed. It is the starting point, and often close to the fastest.
        greedy = steady(request, request.max_current_a)
        if not greedy.sound:
            name, mend = CONSTRAINTS[greedy.slacks[:, -1].argmin()]
            raise InputError(
                f"the {name} limit stops the charge at SOC {greedy.inside.soc[-1]:.3f}, "
                f"after {greedy.duration_s / 60:.1f} min; {mend}"
            )
        self.request, self.cc_cv = request, fastest_cc_cv(request)
        known = [greedy, self.cc_cv] if self.cc_cv else [greedy]
        self.fastest = _best(replace(request, max_time_s=LONGEST_S), Cost(1 / greedy.duration_s, 0.0), known)
        if self.fastest.duration_s > request.max_time_s:
            name, mend = CONSTRAINTS[next(iter(self.fastest.limited_by or greedy.limited_by))]
            raise InputError(
                f"--max-time: the {name} limit makes the fastest charge take {self.fastest.duration_s / 60:.1f} min; "
                f"allow that long, or {mend}"
            )
        self._known = [self.fastest, *(profile for profile in known if profile.duration_s <= request.max_time_s)]

    def weighted(self, ageing_weight: float) -> Profile:
        """Time and life each count as a multiple of the fastest charge's."""
        if ageing_weight == 0:
            return self.fastest
        cost = Cost((1 - ageing_weight) / self.fastest.duration_s, ageing_weight / self.fastest.life_used)
        self._known.append(_best(self.request, cost, self._known))
        return self._known[-1]

    def front(self) -> dict[float, Profile]:
        return {weight: self.weighted(weight) for weight in PARETO_WEIGHTS}


def _best(request: Request, cost: Cost, known: list[Profile]) -> Profile:
    """The optimum is a local one on a finite mesh, so a sound profile already known may still beat it."""
    guess = min(known, key=cost.of)
    found = optimise(request, cost, guess)
    if found is None:
        logging.warning("the optimiser found no solution; this profile keeps the limits but may not be the best")
        return guess
    return min(found, guess, key=cost.of)


def _check_at_rest(request: Request) -> None:
    """A limit that a rested cell breaks is broken at any current."""
    for soc in np.linspace(request.from_soc, request.to_soc, 101):
        slacks = request.slacks(Plant(replace(request, from_soc=float(soc))).attempt(0.0, 0.0))
        if min(slacks) <= 1e-5:
            name, mend = CONSTRAINTS[int(np.argmin(slacks))]
            raise InputError(f"the {name} limit is reached at SOC {soc:.3f} even with no current; {mend}")
