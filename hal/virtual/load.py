"""The current that a virtual pack is asked for."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Annotated, Literal

import msgspec
import numpy as np

_DRIVE_HOLD_S = (2.0, 20.0)
_GRID_SOC = 0.02  # A house that went to the grid stays there until the pack has gained this much.

Duration = Annotated[float, msgspec.Meta(ge=1)]


class LoadStep(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    duration_s: Annotated[float, msgspec.Meta(ge=0.01)]
    current_a: float


class LoadSpec(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    profile: Literal["drive", "cycle", "charge", "rest", "steps", "solar"] = "drive"
    c_rate: Annotated[float, msgspec.Meta(gt=0, le=20)] = 0.5
    steps: tuple[LoadStep, ...] = ()
    soc_min: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.1
    soc_max: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.9
    obeys_limits: bool = False
    lag_s: Annotated[float, msgspec.Meta(ge=0, le=600)] = 3.0
    charge_c_rate: Annotated[float, msgspec.Meta(gt=0, le=20)] | None = None
    trip_s: Duration | None = None
    parked_s: Duration | None = None

    def __post_init__(self) -> None:
        if (self.profile == "steps") != bool(self.steps):
            raise ValueError('`steps` and profile = "steps" go together; give both or neither')
        if (self.trip_s or self.parked_s) and not (self.trip_s and self.parked_s and self.profile == "drive"):
            raise ValueError('`trip_s` and `parked_s` go together, with profile = "drive"; give both or neither')
        if self.charge_c_rate and self.profile not in ("drive", "cycle", "solar"):
            raise ValueError(f"the profile `{self.profile}` has no `charge_c_rate`; remove it")
        if self.soc_min >= self.soc_max:
            raise ValueError("`soc_min` is not below `soc_max`; swap them")


class Load:
    """`drive` and `cycle` discharge to `soc_min`, charge to `soc_max` and repeat, so that they can run for ever.

    `solar` follows `home_a`, which gives what the house takes less what the sun gives, at a time.
    """

    def __init__(
        self,
        spec: LoadSpec,
        capacity_ah: float,
        random: np.random.Generator,
        home_a: Callable[[float], float] | None = None,
    ) -> None:
        if (spec.profile == "solar") != bool(home_a):
            raise ValueError('`home_a` and profile = "solar" go together; give both or neither')
        self._spec, self._home_a = spec, home_a
        self._nominal_a = spec.c_rate * capacity_ah
        self._charge_a = (spec.charge_c_rate or spec.c_rate) * capacity_ah
        self._steps = self._make_steps(random)
        self._step_ends_s = self._step_a = 0.0
        self._charging = self._on_grid = self._on_trip = False

    def current_a(self, time_s: float, lowest_soc: float, highest_soc: float) -> float:
        """`time_s` counts from 0 and never steps back."""
        while time_s >= self._step_ends_s:
            step = next(self._steps)
            self._step_ends_s += step.duration_s
            self._step_a = step.current_a
        if self._spec.profile in ("drive", "cycle"):
            self._charging = (self._charging or lowest_soc <= self._spec.soc_min) and highest_soc < self._spec.soc_max
        current_a = -self._charge_a if self._charging and not self._on_trip else self._step_a
        if self._home_a:
            self._on_grid = lowest_soc <= self._spec.soc_min + _GRID_SOC * self._on_grid
            current_a = min(max(self._home_a(time_s), -self._charge_a), 0.0 if self._on_grid else self._nominal_a)
        protection_opens = lowest_soc <= 0 if current_a > 0 else highest_soc >= 1
        return 0.0 if protection_opens else current_a

    def _make_steps(self, random: np.random.Generator) -> Iterator[LoadStep]:
        trip_s, parked_s = self._spec.trip_s, self._spec.parked_s
        if trip_s and parked_s:
            while True:
                self._on_trip = True
                yield from self._drive(random, trip_s * random.uniform(0.5, 1.5))
                self._on_trip = False
                yield LoadStep(parked_s * random.uniform(0.5, 1.5), 0.0)
        if self._spec.profile == "drive":
            yield from self._drive(random, math.inf)
        steady = LoadStep(3600.0, self._nominal_a * {"cycle": 1.0, "charge": -1.0}.get(self._spec.profile, 0.0))
        yield from itertools.cycle(self._spec.steps or [steady])

    def _drive(self, random: np.random.Generator, left_s: float) -> Iterator[LoadStep]:
        while left_s > 0:
            stopped = random.random() < 0.15
            share = 0.0 if stopped else random.uniform(-0.8, 3.15)  # With the stops, 1 on average.
            hold_s = min(random.uniform(*_DRIVE_HOLD_S), left_s)
            left_s -= hold_s
            yield LoadStep(hold_s, share * self._nominal_a)
