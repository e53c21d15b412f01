"""Sign, gain and offset of a serial device's readings."""

import math
from collections.abc import Mapping

import msgspec

from hal.boards.board import Direction
from hal.interface import KINDS, Kind, Quantity, Sample


class Trim(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """reading = the device's value * scale + offset, before the sign."""

    scale: float = 1.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.scale < math.inf:
            raise ValueError("`scale` must be a number above 0; the current's sign is set by `positive`")
        if not math.isfinite(self.offset):
            raise ValueError("`offset` is not a finite number; give it in amps, volts or kelvins")


class CurrentTrim(Trim, frozen=True, kw_only=True):
    positive: Direction | None = None  # the protocol's


class Calibration:
    def __init__(self, positive: Direction, trims: Mapping[Kind, Trim] | None = None) -> None:
        self.positive = positive
        self._lines = {}
        for quantity in KINDS:
            trim = (trims or {}).get(quantity, Trim())
            sign = -1 if quantity is Quantity.CURRENT_A and positive == "charge" else 1
            self._lines[quantity] = sign * trim.scale, sign * trim.offset

    def from_device(self, sample: Sample) -> Sample:
        gain, offset = self._lines[sample.quantity]
        return sample._replace(values=[value * gain + offset for value in sample.values])

    def to_device(self, sample: Sample) -> Sample:
        gain, offset = self._lines[sample.quantity]
        return sample._replace(values=[float(value - offset) / gain for value in sample.values])
