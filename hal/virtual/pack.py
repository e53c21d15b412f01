"""A virtual pack: a plant under a load, seen through imperfect sensors. The same seed gives the same samples."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from hal.interface import Floats, Quantity, Sample, Status
from hal.virtual.follower import Follower
from hal.virtual.instruments import Cells, Disturbance, Instruments, truths_of
from hal.virtual.pacing import Pacing
from hal.virtual.sensor import SensorSpec as SensorSpec


class Plant(Cells, Protocol):
    @property
    def soc(self) -> Floats: ...
    def step(self, dt_s: float, current_a: float) -> object: ...


class Demand(Protocol):
    def current_a(self, time_s: float, lowest_soc: float, highest_soc: float) -> float:
        """`time_s` counts from 0 and never steps back."""


class VirtualPack:
    """Its time starts at the first `read`. `current_a` is the true current."""

    def __init__(
        self,
        plant: Plant,
        load: Demand,
        sensors: Mapping[Quantity, SensorSpec],
        random: np.random.Generator,
        *,
        step_s: float,
        temperature_count: int,
        disturbance: Disturbance | None = None,
        follower: Follower | None = None,
    ) -> None:
        self.follower, self._disturbance = follower, disturbance
        self.status = Status("virtual pack")
        self.current_a = 0.0
        self._plant, self._load, self._step_s = plant, load, step_s
        self._instruments = Instruments(truths_of(plant, temperature_count), sensors, random, step_s, disturbance)
        self._pacing, self._steps = Pacing(step_s), 0

    def read(self, now_s: float) -> list[Sample]:
        return [sample for time_s in self._pacing.due_s(now_s, self._steps) for sample in self.step(time_s)]

    def close(self) -> None:
        """It holds nothing."""

    def step(self, time_s: float) -> list[Sample]:
        """One step, for a caller that keeps the time itself and so does not `read`. The samples bear `time_s`."""
        plant = self._plant
        plant.step(self._step_s if self._steps else 0.0, self.current_a)
        soc = plant.soc.tolist()  # quicker than NumPy on so short an array
        wanted_a = self._load.current_a(self._steps * self._step_s, min(soc), max(soc))
        if self.follower:
            wanted_a = self.follower.current_a(time_s, wanted_a)
        if self._disturbance:
            wanted_a += self._disturbance.advance(self._steps * self._step_s)
        if wanted_a != self.current_a:  # A sample shows the current from its moment on, and the voltage under it.
            self.current_a = wanted_a
            plant.step(0.0, wanted_a)
        samples = self._instruments.read(self._steps, time_s, self.current_a)
        self._steps += 1
        self.status.received += 1
        return samples
