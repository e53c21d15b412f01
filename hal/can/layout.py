"""Where a pack's readings lie in CAN frames."""

import math
from dataclasses import dataclass
from typing import Literal

from hal._native import lib
from hal.can.dbc import Field
from hal.interface import Kind

ChecksumName = Literal["nissan", "orion"]
CHECKSUMS: dict[ChecksumName, int] = {"nissan": lib.HAL_NISSAN, "orion": lib.HAL_ORION}


@dataclass(frozen=True)
class Channel:
    """One cell, sensor or lone reading."""

    field: Field
    gain: float
    offset: float
    not_available: frozenset[float]
    lowest: float
    highest: float
    flags: tuple[tuple[Field, int], ...]

    def encode(self, data: bytearray, reading: float) -> bool:
        """False for a missing reading that the signal has no way to say."""
        if not math.isnan(reading):
            self.field.write(data, self.field.to_raw((reading - self.offset) / self.gain))
        elif self.not_available:
            self.field.write(data, max(self.not_available))
        elif self.flags:
            flag, good = self.flags[0]
            flag.write(data, good ^ 1)
        else:
            return False
        return True


@dataclass
class Run:
    """Neighbouring channels that always arrive in the same frame."""

    quantity: Kind
    first: int
    channels: list[Channel]
    index: Field | None
    first_index: int
    limit: int  # the number of cells, or of sensors
    settle_s: float

    @property
    def lead(self) -> Field:
        return self.channels[0].field


@dataclass
class Framing:
    """What guards all the frames of one ID."""

    bytes_needed: int = 0
    checksum: int = lib.HAL_NO_CHECKSUM
    counter: Field | None = None

    def seal(self, can_id: int, data: bytearray, number: int) -> None:
        if self.counter:
            self.counter.write(data, number % (1 << self.counter.bits))
        if self.checksum:
            data[-1] = lib.hal_checksum(self.checksum, can_id, bytes(data), len(data) - 1)
