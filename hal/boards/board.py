"""What describes a serial device. Parsers and emulators keep the device's own sign of current; the link converts."""

import abc
import enum
import itertools
import logging
import math
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, Protocol

from hal.boards.framing import Framer, Framing
from hal.interface import MAX_CHANNELS, BoardState, Kind, Quantity, Reported, Sample, Status


class Setting(enum.Enum):
    """What an emulated board is set up with."""

    RATED_AH = enum.auto()


Direction = Literal["charge", "discharge"]
Decoded = Mapping[Kind, Sequence[float]]  # NaN is no reading
Readings = Mapping[Kind | Setting, Sequence[float]]  # all that an emulated device knows

RARELY = 30  # rounds between two reads of a board's settings
_ZERO_C_DECIKELVIN = 2731
_USUAL_RATED_AH = 100.0

log = logging.getLogger(__name__)


class Parser(Protocol):
    def feed(self, data: bytes, time_s: float) -> list[Sample]:
        """Takes any bytes in any pieces, and never raises."""


class Poll(NamedTuple):
    request: bytes
    wait_s: float  # until the next request
    every: int = 1  # rounds


class Addressing(NamedTuple):
    """Of a board that can share its bus. Its polls go to this address, and its parser passes over all others."""

    address: int
    allowed: range
    board_at: Callable[[int], "Board"]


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
    addressing: Addressing | None = None

    def at(self, address: int | None) -> "Board":
        """None is the address that it has."""
        if address is None:
            return self
        if not self.addressing:
            raise ValueError("has no address; leave it out")
        if address not in (allowed := self.addressing.allowed):
            raise ValueError(f"has no address {address}; give {allowed[0]} to {allowed[-1]}")
        return self.addressing.board_at(address)

    def turns(self) -> Iterator[Poll]:
        """Its polls in order, for ever."""
        rounds = itertools.count() if self.polls else ()
        return (poll for number in rounds for poll in self.polls if number % poll.every == 0)


@dataclass(frozen=True, kw_only=True)
class ProtectionBoard(Board):
    positive: Direction = "charge"
    current_error: CurrentError | None = PROTECTION_BOARD_ERROR
    protects: bool = True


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


class Told(NamedTuple):
    """What one frame holds."""

    readings: Decoded
    state: BoardState = BoardState()


class FrameParser(BoardParser, abc.ABC):
    """For a board whose replies are frames that can each be decoded whole."""

    framing: ClassVar[Framing]

    def __init__(self, status: Status, positive: Direction, address: int = 0) -> None:
        super().__init__(status, positive)
        self._framer, self._address = Framer(self.framing, status), address

    @abc.abstractmethod
    def _decode(self, whole: bytes) -> Told | None:
        """None for a frame that is not this board's reply. Raises for one that makes no sense."""

    def feed(self, data: bytes, time_s: float) -> list[Sample]:
        samples = []
        for whole in self._framer.feed(data):
            try:
                told = self._decode(whole)
            except (KeyError, ValueError, struct.error):
                self._status.rejected += 1
                continue
            if told is not None:
                self._status.received += 1
                self._status.tell(time_s, told.state)
                samples += [Sample(time_s, kind, values) for kind, values in told.readings.items() if values]
        return samples


def counted(data: bytes, count_code: str, item_code: str) -> tuple[Sequence[int], bytes]:
    """A big-endian list that starts with its length, and what follows it. The codes are `struct`'s."""
    [count] = struct.unpack_from(f">{count_code}", data)
    layout = struct.Struct(f">{count_code}{count}{item_code}")
    return layout.unpack_from(data)[1:], data[layout.size :]


def celsius(decikelvins: Iterable[int]) -> list[float]:
    return [(raw - _ZERO_C_DECIKELVIN) / 10 if raw else math.nan for raw in decikelvins]


def extremes(cells: Sequence[int]) -> tuple[int, ...]:
    """An active balancer moves charge from the highest cell to the lowest."""
    return tuple(sorted({cells.index(min(cells)), cells.index(max(cells))})) if cells else ()


def board_soc(count: int, full_count: int) -> list[float]:
    """Empty for a count beyond full, which is how boards say that they have none."""
    return [count / full_count] if full_count and 0 <= count <= full_count else []


def soc_count(readings: Readings, full_count: int, unknown_count: int) -> int:
    """For emulators."""
    [soc] = readings.get(Reported.BOARD_SOC, [math.nan])
    return unknown_count if math.isnan(soc) else to_count(soc, full_count, 0, full_count)


def rated_count(readings: Readings, counts_per_ah: float, highest: int = 0xFFFF) -> int:
    """For emulators."""
    [rated_ah] = readings.get(Setting.RATED_AH, [_USUAL_RATED_AH])
    return to_count(rated_ah, counts_per_ah, 0, highest)


def decikelvin(sensors_c: Iterable[float]) -> list[int]:
    """For emulators."""
    return [to_count(sensor_c + _ZERO_C_DECIKELVIN / 10, 10) for sensor_c in sensors_c]


def to_count(value: float, counts_per_unit: float, lowest: int = 0, highest: int = 0xFFFF) -> int:
    """For emulators. It saturates, and no reading is 0."""
    return 0 if math.isnan(value) else round(min(max(value * counts_per_unit, lowest), highest))
