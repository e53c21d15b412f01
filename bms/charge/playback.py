"""Plays a charge on the kernels' model, which has the last word on every profile."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from bms.cell.file import Thermal
from bms.cell.model import rested_cells
from bms.charge.ageing import life_per_s
from bms.charge.request import CONSTRAINTS, CURRENT, VOLTAGE, Inside, Request
from bms.native import Floats, lib

HALVINGS = 16
STEPS_PER_DOUBLING = 3600
LONGEST_S = 100 * 3600.0
STALLED = 1e-3  # of 1C, or of the current limit if that is less
AT_LIMIT = 0.01  # of slack
_UNHEATABLE = Thermal(core_j_per_k=1e12, surface_j_per_k=1e12, core_k_per_w=1.0, ambient_k_per_w=1.0)


@dataclass(frozen=True)
class Profile:
    """A row's current flows over the interval that ends at it. `charge_a` is positive."""

    request: Request
    time_s: Floats
    charge_a: Floats
    inside: Inside

    @property
    def duration_s(self) -> float:
        return float(self.time_s[-1])

    @property
    def slacks(self) -> Floats:
        """One row for each of `CONSTRAINTS`."""
        return np.array([*self.request.slacks(self.inside), 1.0 - self.charge_a / self.request.max_current_a])

    @property
    def sound(self) -> bool:
        """It arrives, and keeps every constraint on the way."""
        return bool(self.inside.soc[-1] >= self.request.to_soc - 1e-9 and self.slacks.min() >= 0)

    @property
    def life_used(self) -> float:
        rate = life_per_s(self.charge_a / self.request.cell.rated_ah, self.inside.core_c)
        return float(rate[1:] @ np.diff(self.time_s))

    @property
    def limited_by(self) -> dict[int, float]:
        """The share of the time for which each constraint sets the current, the largest first."""
        slacks = self.slacks[:, 1:]
        slacks[CURRENT] = np.where(slacks[CURRENT] < 1e-3, -1.0, np.inf)
        weights = np.diff(self.time_s) * (slacks.min(axis=0) < AT_LIMIT) / self.duration_s
        shares = np.bincount(slacks.argmin(axis=0), weights, len(CONSTRAINTS))
        return {int(index): float(shares[index]) for index in np.argsort(-shares) if shares[index] >= 0.005}


class Plant:
    """One cell on which a step can be tried before it is kept."""

    def __init__(self, request: Request) -> None:
        cell = replace(request.cell, thermal=_UNHEATABLE) if request.isothermal else request.cell
        self._model, self._ambient_c = cell.model, request.ambient_c
        self._kept, self._tried = (rested_cells(cell.model, request.from_soc, request.ambient_c) for _ in range(2))
        self._kept.array["history"]["loop"] = request.branch
        self._depletion_a, self._fresh = cell.model.c[0].depletion_a, cell.model.c[0].fresh

    def attempt(self, dt_s: float, charge_a: float) -> Inside:
        self._tried.c[0] = self._kept.c[0]
        lib.bms_cells_step(self._model.c, self._tried.c, 1, dt_s, -charge_a, self._ambient_c)
        cell, fresh = self._tried.c[0], self._fresh
        history, held_ah = cell.history, cell.soc * fresh.capacity_ah
        return Inside(
            cell.soc,
            cell.voltage_v,
            cell.anode_v,
            cell.surface_c + history.core_rise_k,
            fresh.theta_n_empty + (held_ah - sum(history.negative_ah)) / fresh.negative_ah,
            fresh.theta_p_empty - (held_ah - sum(history.positive_ah)) / fresh.positive_ah,
            -history.salt_a / self._depletion_a,
        )

    def keep(self) -> None:
        self._kept, self._tried = self._tried, self._kept


def play(request: Request, wanted_a: Callable[[float], float], *, voltage_only: bool = False) -> Profile:
    """Follows `wanted_a(time_s)`, cut in each step to what the constraints allow, until the target or a dead end.

    With `voltage_only` only the voltage cuts the current, as in a plain charger, and any other violation ends the run.
    """
    plant, soc, time_s = Plant(request), request.from_soc, 0.0
    full_as = request.cell.capacity_ah * 3600
    stalled_a = STALLED * min(request.cell.rated_ah, request.max_current_a)
    step_s = 1.0
    while step_s > request.charge_as / request.max_current_a / 100:
        step_s /= 2

    def allowed(dt_s: float, charge_a: float) -> bool:
        slacks = request.slacks(plant.attempt(dt_s, charge_a))
        # A little is kept back, so that the end of a shortened last step is inside as well.
        return (slacks[VOLTAGE] if voltage_only else min(slacks)) >= 1e-6

    rows: list[tuple[float, ...]] = []
    while soc < request.to_soc - 1e-9 and time_s < LONGEST_S:
        if time_s >= 2 * STEPS_PER_DOUBLING * step_s:
            step_s *= 2
        charge_a = min(max(wanted_a(time_s + step_s / 2), 0.0), request.max_current_a)
        left_as, stalled = (request.to_soc - soc) * full_as, False
        dt_s = min(step_s, left_as / charge_a) if charge_a else step_s
        if not allowed(dt_s, charge_a):
            width_a, charge_a = charge_a, 0.0
            # The second condition is for a limit far below what was asked.
            for halving in range(3 * HALVINGS):
                width_a /= 2
                if allowed(min(step_s, left_as / (charge_a + width_a)), charge_a + width_a):
                    charge_a += width_a
                if halving >= HALVINGS - 1 and width_a < 1e-3 * charge_a:
                    break
            dt_s, stalled = min(step_s, left_as / charge_a) if charge_a else step_s, charge_a < stalled_a
        if not rows:
            # The first row repeats the first step's current, for readers that hold a row or interpolate.
            rows.append((0.0, charge_a, *plant.attempt(0.0, charge_a)))
        inside = plant.attempt(dt_s, charge_a)
        plant.keep()
        soc, time_s = inside.soc, time_s + dt_s
        rows.append((time_s, charge_a, *inside))
        if stalled or (voltage_only and min(request.slacks(inside)) < 0):
            break
    columns = np.array(rows).T
    return Profile(request, columns[0], columns[1], Inside(*columns[2:]))


def steady(request: Request, charge_a: float, *, voltage_only: bool = False) -> Profile:
    return play(request, lambda _: charge_a, voltage_only=voltage_only)


def fastest_cc_cv(request: Request) -> Profile | None:
    """The highest constant current, ending at the voltage limit, that keeps the other constraints."""
    low_a = high_a = request.max_current_a
    while not (best := steady(request, low_a, voltage_only=True)).sound:
        low_a, high_a = 0.7 * min(low_a, best.charge_a.max()), low_a
        if low_a * LONGEST_S < request.charge_as:
            return None
    while high_a > 1.001 * low_a:
        middle_a = (low_a + high_a) / 2
        if (tried := steady(request, middle_a, voltage_only=True)).sound:
            best, low_a = tried, middle_a
        else:
            high_a = middle_a
    return best
