"""The power of level solar panels under passing clouds."""

from typing import Annotated

import numpy as np
from msgspec import Meta

from bms.toml_table import Fraction, Table
from bms.virtual.site import Site

_SPELL_S = 300.0  # the mean length of one cloud or gap
_THROUGH_CLOUD = (0.1, 0.4)
_EVENNESS = 2.0  # of the days' cover: so low a value gives both clear and overcast days


class SunSpec(Table, frozen=True, kw_only=True):
    peak_w: Annotated[float, Meta(ge=0, le=1e7)] = 4000.0  # with the sun overhead
    cloudiness: Fraction = 0.3  # the share of the time in shade


class Sun:
    """The weather depends on the seed alone, and not on how often it is asked for."""

    def __init__(self, spec: SunSpec, site: Site, random: np.random.Generator) -> None:
        self._spec, self._site, self._random = spec, site, random
        self._day, self._cover = 0, spec.cloudiness
        self._spell_ends_s, self._light = 0.0, 1.0

    def power_w(self, time_s: float) -> float:
        """`time_s` never steps back."""
        while time_s >= self._spell_ends_s:
            self._next_spell()
        return self._spec.peak_w * self._light * self._site.sun_height(time_s)

    def _next_spell(self) -> None:
        random, mean = self._random, self._spec.cloudiness
        if (day := int(self._site.day(self._spell_ends_s))) != self._day and 0 < mean < 1:
            self._day, self._cover = day, random.beta(_EVENNESS * mean, _EVENNESS * (1 - mean))
        self._light = random.uniform(*_THROUGH_CLOUD) if random.random() < self._cover else 1.0
        self._spell_ends_s += random.exponential(_SPELL_S)
