"""What a virtual sensor makes of the truth."""

import collections
import math
from typing import Annotated

import msgspec
import numpy as np

from hal.interface import Floats

DAY_S = 86_400.0

NonNegative = Annotated[float, msgspec.Meta(ge=0)]


class SensorSpec(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """In the unit of the quantity."""

    noise: NonNegative = 0.0  # standard deviation
    offset: float = 0.0
    resolution: NonNegative = 0.0
    dropout: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.0  # the chance that a reading is missing
    period_s: NonNegative = 0.0  # rounded to whole steps of the plant, at least one
    scale: Annotated[float, msgspec.Meta(gt=0)] = 1.0
    offset_spread: NonNegative = 0.0  # standard deviation of the channels' own fixed offsets
    dead_band: NonNegative = 0.0  # a smaller reading shows as zero
    delay_s: Annotated[float, msgspec.Meta(ge=0, le=600)] = 0.0  # how much older a reading is than its time says
    glitch: float = 0.0  # added to one reading of one channel
    glitches_per_day: NonNegative = 0.0

    def __post_init__(self) -> None:
        if bool(self.glitch) != bool(self.glitches_per_day):
            raise ValueError("`glitch` and `glitches_per_day` go together; give both or neither")


class Sensor:
    """It draws random numbers only for the flaws that it has, so a new kind of flaw changes no seed's readings."""

    def __init__(self, spec: SensorSpec, channels: int, step_s: float, random: np.random.Generator) -> None:
        self._spec, self._channels, self._random = spec, channels, random
        self._period_steps = max(1, round(spec.period_s / step_s))
        self._glitch_chance = spec.glitches_per_day * self._period_steps * step_s / DAY_S
        self._offsets = random.normal(0.0, spec.offset_spread, channels) if spec.offset_spread else None
        self._delay_steps = spec.delay_s / step_s
        self._past: collections.deque[Floats] = collections.deque(maxlen=math.ceil(self._delay_steps) + 1)

    def read(self, step: int, truth: Floats) -> Floats | None:
        """Called in every step. None between readings."""
        spec, random = self._spec, self._random
        self._past.appendleft(truth)
        if step % self._period_steps:
            return None
        if self._delay_steps:
            # Part of a step is the chance that the step's change fell between the reading and its time.
            truth = self._past[min(int(self._delay_steps + random.random()), len(self._past) - 1)]
        values = random.normal(spec.offset, spec.noise, self._channels)
        values += truth if spec.scale == 1 else spec.scale * truth
        if self._offsets is not None:
            values += self._offsets
        if self._glitch_chance and random.random() < self._glitch_chance:
            values[random.integers(self._channels)] += spec.glitch
        if spec.dead_band:
            values[np.abs(values) < spec.dead_band] = 0.0
        if spec.resolution:
            values = np.rint(values / spec.resolution) * spec.resolution
        if spec.dropout:
            values[random.random(self._channels) < spec.dropout] = np.nan
        return values
