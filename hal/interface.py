"""What every backend speaks: timed samples in, items out, and how its link is doing."""

import enum
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Item = TypeVar("Item", contravariant=True)

MAX_CHANNELS = 512  # cells in series, and temperature sensors


class Quantity(enum.Enum):
    """The values are the names that a pack file uses."""

    CURRENT_A = "current"  # positive on discharge
    PACK_V = "pack_voltage"
    CELLS_V = "cells"
    TEMPERATURES_C = "temperatures"


class Reported(enum.Enum):
    """What a device works out rather than measures. It is not calibrated, and no pack needs it."""

    BOARD_SOC = "board_soc"  # a fraction


Kind = Quantity | Reported
KINDS: tuple[Kind, ...] = (*Quantity, *Reported)


class Sample(NamedTuple):
    """Readings taken at one moment, of the neighbouring cells or sensors from `first` on. NaN is no reading."""

    time_s: float
    quantity: Kind
    values: Sequence[float] | Floats
    first: int = 0


class Frame(NamedTuple):
    can_id: int
    data: bytes
    extended: bool = False


@dataclass(frozen=True)
class Thresholds:
    """A board's own settings. Voltages are one cell's, currents are positive, and None is not reported."""

    over_v: float | None = None
    under_v: float | None = None
    charge_a: float | None = None
    discharge_a: float | None = None
    balance_from_v: float | None = None


class BoardState(NamedTuple):
    """What a protection board says of itself. None is not reported."""

    charge_on: bool | None = None  # its switch conducts
    discharge_on: bool | None = None
    alarms: tuple[str, ...] | None = None  # in a few plain words each, such as "cell overvoltage"
    balancing: tuple[int, ...] | None = None  # the cells, from 0; None also if it works on cells that it does not name
    rated_capacity_ah: float | None = None


UNTOLD = BoardState()


def set_bits(mask: int) -> tuple[int, ...]:
    """Their places, lowest first, as for `BoardState.balancing`."""
    return tuple(place for place in range(mask.bit_length()) if mask >> place & 1)


@dataclass
class Status:
    """Written by the backend's own threads and read by anyone."""

    name: str
    problem: str = ""  # why the link is down; empty while it is up
    finished: bool = False  # a log has no more samples
    received: int = 0  # good frames, lines or rows
    rejected: int = 0  # damaged frames or lines, and readings that were marked or out of range
    sent: int = 0
    dropped: int = 0  # lost because the other side did not keep up
    thresholds: Thresholds | None = None
    _told: dict[str, tuple[float, Any]] = field(default_factory=dict, repr=False, compare=False)

    def tell(self, time_s: float, state: BoardState) -> None:
        """A frame may tell only some fields. The others stand, each with its own age."""
        # Cast, since a parser's masked bit is an int, and views and recordings go by type.
        fields = zip(state._fields, state, (bool, bool, tuple, tuple, float), strict=True)
        told = {name: (time_s, cast(value)) for name, value, cast in fields if value is not None}
        self._told = self._told | told  # replaced whole, since another thread reads it

    def board(self, since_s: float = -math.inf) -> BoardState:
        """What has been told since then."""
        if not self._told:
            return UNTOLD
        return BoardState(**{name: value for name, (time_s, value) in self._told.items() if time_s >= since_s})


class Source(Protocol):
    status: Status

    def read(self, now_s: float) -> Iterable[Sample]:
        """The samples up to `now_s` that were not yet read, oldest first. Never waits and never raises."""

    def close(self) -> None:
        """Returns within a few seconds whatever the device does. May be called twice."""


class Sink(Protocol[Item]):
    status: Status

    def send(self, items: Sequence[Item]) -> None:
        """Never waits and never raises. An item still unsent gives way to its newer version."""

    def close(self) -> None:
        """Gives unsent items a moment to leave. May be called twice."""


class Clock(Protocol):
    def now_s(self) -> float:
        """Monotonic: the wall clock of a board without a battery jumps by years."""

    def sleep(self, duration_s: float) -> None: ...
