"""A protection board's balancer. Its currents pass no sensor."""

from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from bms.native import Floats
from bms.toml_table import Fraction, Table

_EFFICIENCY = 0.9
_LEAST_V = 2.0  # The current into a collapsed cell is limited.


class Balancer(Table, frozen=True, kw_only=True):
    kind: Literal["passive", "active"]
    current_a: Annotated[float, Meta(gt=0, le=100)]
    start_v: Annotated[float, Meta(ge=0, le=5)]
    difference_v: Annotated[float, Meta(ge=0, le=1)] = 0.01
    efficiency: Fraction | None = None

    def __post_init__(self) -> None:
        if self.efficiency is not None and self.kind == "passive":
            raise ValueError('a passive balancer burns what it takes; remove `efficiency`, or set kind = "active"')

    def currents_a(self, cells_v: Floats) -> Floats | None:
        """Out of each cell. None while it rests."""
        highest = cells_v.argmax()
        if cells_v[highest] <= self.start_v:
            return None
        lowest = cells_v.argmin()
        above_v = max(self.start_v, cells_v[lowest] + self.difference_v)
        if cells_v[highest] <= above_v:
            return None
        if self.kind == "passive":
            return np.where(cells_v > above_v, self.current_a, 0.0)
        currents_a = np.zeros(len(cells_v))
        given_w = (_EFFICIENCY if self.efficiency is None else self.efficiency) * self.current_a * cells_v[highest]
        currents_a[highest], currents_a[lowest] = self.current_a, -given_w / max(cells_v[lowest], _LEAST_V)
        return currents_a
