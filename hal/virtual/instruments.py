"""The sensors of one virtual board or shunt, together."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np

from hal.interface import Floats, Quantity, Sample
from hal.virtual.sensor import Sensor, SensorSpec

Truths = Callable[[float], Sequence[Floats]]  # for a current, in the order of `Quantity`; a shunt has the first two


class Cells(Protocol):
    """The cells' true state, one value for each. A step leaves earlier arrays as they were."""

    @property
    def voltages_v(self) -> Floats: ...
    @property
    def temperatures_c(self) -> Floats: ...


class Disturbance(Protocol):
    def advance(self, time_s: float) -> float:
        """Brings the plant's faults up to this time. Returns a current that flows whatever the load does."""

    def distort(self, quantity: Quantity, values: Floats) -> None:
        """Changes a sensor's readings in place."""


def truths_of(cells: Cells, temperature_count: int) -> Truths:
    # Each temperature sensor sits in the middle of its share of the string.
    sensed = ((np.arange(temperature_count) + 0.5) * len(cells.voltages_v) / temperature_count).astype(int)

    def truths(current_a: float) -> Sequence[Floats]:
        cells_v = cells.voltages_v
        return np.array([current_a]), np.array([cells_v.sum()]), cells_v, cells.temperatures_c[sensed]

    return truths


class Instruments:
    def __init__(
        self,
        truths: Truths,
        specs: Mapping[Quantity, SensorSpec],
        random: np.random.Generator,
        step_s: float,
        disturbance: Disturbance | None = None,
    ) -> None:
        self._truths, self._disturbance = truths, disturbance
        self._sensors = [
            (quantity, Sensor(specs[quantity], len(truth), step_s, random))
            for quantity, truth in zip(Quantity, truths(0.0), strict=False)
        ]

    def read(self, step: int, time_s: float, current_a: float) -> list[Sample]:
        """Called in every step."""
        samples = []
        for (quantity, sensor), truth in zip(self._sensors, self._truths(current_a), strict=True):
            if (values := sensor.read(step, truth)) is not None:
                if self._disturbance:
                    self._disturbance.distort(quantity, values)
                samples.append(Sample(time_s, quantity, values))
        return samples
