"""What describes a serial device. Parsers and emulators keep the device's own sign of current; the link converts."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from hal.interface import MAX_CHANNELS, Kind, Quantity, Reported, Sample, Status

Direction = Literal["charge", "discharge"]
Readings = Mapping[Kind, Sequence[float]]  # all that an emulated device knows; NaN is no reading

log = logging.getLogger(__name__)


class Parser(Protocol):
    def feed(self, data: bytes, time_s: float) -> list[Sample]:
        """Takes any bytes in any pieces, and never raises."""


class Poll(NamedTuple):
    request: bytes
    wait_s: float  # until the next request


class CurrentError(NamedTuple):
    """Of a current sensor, as standard deviations."""

    offset_a: float
    gain: float


PROTECTION_BOARD_ERROR = CurrentError(0.4, 0.02)  # Its shunt is there to see a short, and has a dead band.


@dataclass(frozen=True, kw_only=True)
class Board:
    baud: int
    positive: Direction  # unless the pack file says otherwise
    parser: Callable[[Status, Direction], Parser]
    polls: tuple[Poll, ...] = ()  # all that is ever written to the device, in turn
    # The emulator. A device without polls gets an empty request each second; one without this relays each sample.
    reply: Callable[[bytes, Readings], bytes] | None = None
    quantities: frozenset[Quantity] = frozenset(Quantity)
    max_cells: int = MAX_CHANNELS
    current_error: CurrentError | None = None  # unless the pack file says otherwise
    protects: bool = False  # It opens the circuit by itself.


class BoardParser:
    """What the parsers of the boards share."""

    def __init__(self, status: Status, positive: Direction) -> None:
        self._status, self._positive = status, positive
        self._warned: set[str] = set()

    def _warn_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            log.warning("%s: %s", self._status.name, text)

    def _volts(self, counts: Iterable[int], counts_per_v: int) -> list[float]:
        """Boards send 0 V for an input that they have not measured."""
        values_v = [count / counts_per_v if count else math.nan for count in counts]
        self._status.rejected += sum(map(math.isnan, values_v))
        return values_v


def board_soc(count: int, full_count: int) -> list[float]:
    """Empty for a count beyond full, which is how boards say that they have none."""
    return [count / full_count] if 0 <= count <= full_count else []


def soc_count(readings: Readings, full_count: int, unknown_count: int) -> int:
    """For emulators."""
    [soc] = readings.get(Reported.BOARD_SOC, [math.nan])
    return unknown_count if math.isnan(soc) else to_count(soc, full_count, 0, full_count)


def to_count(value: float, counts_per_unit: float, lowest: int = 0, highest: int = 0xFFFF) -> int:
    """For emulators. It saturates, and no reading is 0."""
    return 0 if math.isnan(value) else round(min(max(value * counts_per_unit, lowest), highest))
