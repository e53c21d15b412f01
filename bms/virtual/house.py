"""The power that a house draws: a base load, and appliances that come on at random."""

import heapq
import math
from typing import Annotated

import numpy as np
from msgspec import Meta

from bms.toml_table import Table
from hal.virtual.sensor import DAY_S

Power = Annotated[float, Meta(ge=0, le=1e7)]


class HouseSpec(Table, frozen=True, kw_only=True):
    base_w: Power = 200.0
    appliances_per_day: Annotated[float, Meta(ge=0, le=10_000)] = 12.0
    appliance_w: Power = 1800.0  # on average, as is the time
    appliance_s: Annotated[float, Meta(gt=0, le=DAY_S)] = 600.0


class House:
    def __init__(self, spec: HouseSpec, random: np.random.Generator) -> None:
        self._spec, self._random = spec, random
        self._running: list[tuple[float, float]] = []  # a heap of when each ends, with its watts
        self._next_s = self._wait_s()

    def power_w(self, time_s: float) -> float:
        """`time_s` never steps back."""
        spec, random, running = self._spec, self._random, self._running
        while time_s >= self._next_s:
            ends_s = self._next_s + random.exponential(spec.appliance_s)
            heapq.heappush(running, (ends_s, spec.appliance_w * random.uniform(0.5, 1.5)))
            self._next_s += self._wait_s()
        while running and running[0][0] <= time_s:
            heapq.heappop(running)
        return spec.base_w + sum(power_w for _, power_w in running)

    def _wait_s(self) -> float:
        per_day = self._spec.appliances_per_day
        return self._random.exponential(DAY_S / per_day) if per_day else math.inf
