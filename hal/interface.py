"""What every backend speaks: timed samples in, items out, and how its link is doing."""

import enum
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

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
