"""A virtual pack: a plant under a load, seen through imperfect sensors. The same seed gives the same samples."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from hal.interface import Floats, Quantity, Sample, Status
from hal.virtual.follower import Follower
from hal.virtual.sensor import Sensor
from hal.virtual.sensor import SensorSpec as SensorSpec

_MAX_STEPS_A_READ = 2000  # After a suspend the pack skips ahead, where catching up would stall the loop.
_ROUNDING_S = 1e-9


class Plant(Protocol):
    """The cells' true state, one value for each. A step leaves earlier arrays as they were."""

    @property
    def voltages_v(self) -> Floats: ...
    @property
    def temperatures_c(self) -> Floats: ...
    @property
    def soc(self) -> Floats: ...
    def step(self, dt_s: float, current_a: float) -> object: ...


class Disturbance(Protocol):
    def advance(self, time_s: float) -> float:
        """Brings the plant's faults up to this time. Returns a current that flows whatever the load does."""

    def distort(self, quantity: Quantity, values: Floats) -> None:
        """Changes a sensor's readings in place."""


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
        # Each temperature sensor sits in the middle of its share of the string.
        self._sensed_cells = ((np.arange(temperature_count) + 0.5) * len(plant.soc) / temperature_count).astype(int)
        self._sensors = [
            (quantity, Sensor(sensors[quantity], len(truth), step_s, random))
            for quantity, truth in zip(Quantity, self._truths(), strict=True)
        ]
        self._start_s: float | None = None
        self._steps = 0

    def read(self, now_s: float) -> list[Sample]:
        if self._start_s is None:
            self._start_s = now_s
        due = int((now_s - self._start_s + _ROUNDING_S) / self._step_s) + 1 - self._steps
        if due > _MAX_STEPS_A_READ:
            self._start_s += (due - 1) * self._step_s
            due = 1
        samples = []
        for _ in range(due):
            samples += self.step(min(now_s, self._start_s + self._steps * self._step_s))
        return samples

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
        samples = []
        for (quantity, sensor), truth in zip(self._sensors, self._truths(), strict=True):
            if (values := sensor.read(self._steps, truth)) is not None:
                if self._disturbance:
                    self._disturbance.distort(quantity, values)
                samples.append(Sample(time_s, quantity, values))
        self._steps += 1
        self.status.received += 1
        return samples

    def _truths(self) -> tuple[Floats, ...]:
        """In the order of `Quantity`."""
        cells_v, temperatures_c = self._plant.voltages_v, self._plant.temperatures_c
        return np.array([self.current_a]), np.array([cells_v.sum()]), cells_v, temperatures_c[self._sensed_cells]
