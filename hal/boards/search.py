"""Finds out which device is on one serial port, by listening and then by asking as each driver would."""

import math
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import serial

from hal.boards import BOARDS
from hal.boards.board import Board
from hal.boards.capture import Wiretap, shown
from hal.boards.echo import EchoFilter
from hal.boards.framing import Framer
from hal.boards.serial_link import OPEN_MEND
from hal.errors import InputError
from hal.interface import Clock, Kind, Quantity, Status

# One make's read can be another's write, so the least doubtful come first and the search ends at the first answer.
ORDER = (
    *("vedirect", "line"),  # They are only listened to.
    *("jk", "pylontech", "seplos", "pace", "seplos-v3", "daly-modbus", "daly-modbus-d2"),
    *("daly", "daly-80", "jbd"),  # JBD's request holds Daly's start byte.
    "jbd-up16s",  # Modbus leaves the meaning of its function to each maker.
    "jk-pb",  # To any other Modbus device, its request is a write.
)
_OTHER_BAUDS = {"pylontech": 9600, "seplos": 9600}
_ADDRESSES_TRIED = 4
_STEP_S, _REPLY_S, _UNASKED_S = 0.02, 0.5, 2.2
_PAUSE_S, _LONGEST_REPLY_S = 0.1, 1.5
_SURVEY_ROUNDS = 2


class Candidate(NamedTuple):
    protocol: str
    baud: int
    address: int | None

    @property
    def board(self) -> Board:
        return BOARDS[self.protocol].at(self.address)

    def __str__(self) -> str:
        return f"{self.protocol} at {self.baud} baud" + ("" if self.address is None else f", address {self.address}")


class Found(NamedTuple):
    candidate: Candidate
    status: Status
    readings: dict[Kind, list[float]]  # the last of each channel, in the device's own sign


def candidates(protocols: Collection[str], baud: int | None = None, address: int | None = None) -> Iterator[Candidate]:
    """Each as it leaves the factory. Then again, since a sleeping board misses a request, and with other settings."""
    for again in (False, True):
        for protocol in (protocol for protocol in ORDER if protocol in protocols):
            board, addressing = BOARDS[protocol], BOARDS[protocol].addressing
            if address is not None and not (addressing and address in addressing.allowed):
                continue
            bauds = [board.baud, *([_OTHER_BAUDS[protocol]] if again and protocol in _OTHER_BAUDS else [])]
            addresses: Collection[int | None] = [address]
            if addressing and address is None:
                addresses = addressing.allowed[:_ADDRESSES_TRIED] if again else [addressing.address]
            if board.polls or not again:
                yield from (Candidate(protocol, rate, at) for rate in ([baud] if baud else bauds) for at in addresses)


class Search:
    def __init__(self, port: str, clock: Clock) -> None:
        self._name, self._clock = port, clock
        self._taps: dict[int, Wiretap] = {}
        self._strangers: set[int] = set()  # addresses at which some other Modbus device answered

    def find(self, protocols: Collection[str], baud: int | None = None, address: int | None = None) -> Found | None:
        try:
            with serial.Serial(self._name, timeout=0, write_timeout=1, exclusive=True) as port:
                for candidate in candidates(protocols, baud, address):
                    port.baudrate = candidate.baud
                    # A user who names the make has said what is there.
                    doubtful = candidate.protocol == "jk-pb" and len(protocols) > 1
                    if doubtful and not self._may_trigger(port, candidate):
                        continue
                    if found := self._try(port, candidate):
                        return found
        except (OSError, ValueError) as error:
            raise InputError(f"{self._name}: cannot be used ({error}); {OPEN_MEND}") from None
        return None

    def outcome(self) -> str:
        """Of a search that found nothing."""
        heard = {baud: tap.beyond_echo() for baud, tap in self._taps.items()}
        if any(heard.values()):
            said = "".join(f"\n  at {baud} baud, {shown(data)}" for baud, data in heard.items() if data)
            return f"talks, but in no protocol that is known:{said}"
        if all(tap.is_silent for tap in self._taps.values()):
            return "is silent."
        return "is silent, but for the adapter's echo."

    def _may_trigger(self, port: serial.Serial, candidate: Candidate) -> bool:
        """A Modbus device that could take the write must also answer a read, if only to refuse it."""
        from hal.boards import jk_pb, modbus

        assert candidate.address is not None
        framer, frames = Framer(modbus.any_reply(modbus.HOLDING), Status(self._name)), list[bytes]()
        self._ask(port, jk_pb.model_request(candidate.address), _REPLY_S, lambda data: frames.extend(framer.feed(data)))
        self._strangers |= {frame[0] for frame in frames if not frame[3:].startswith(b"JK")}
        return candidate.address not in self._strangers

    def _try(self, port: serial.Serial, candidate: Candidate) -> Found | None:
        board, found = candidate.board, Found(candidate, Status(self._name), {})
        parser = board.parser(found.status, board.positive)

        def hear(data: bytes) -> None:
            for sample in parser.feed(data, self._clock.now_s()):
                values, end = found.readings.setdefault(sample.quantity, []), sample.first + len(sample.values)
                values += [math.nan] * (end - len(values))
                values[sample.first : end] = map(float, sample.values)

        if not board.polls:
            self._ask(port, b"", _UNASKED_S, hear)
            return found if found.readings else None
        self._ask(port, board.polls[0].request, _REPLY_S, hear)
        if not found.status.received:
            return None
        for poll in board.polls * _SURVEY_ROUNDS:
            self._ask(port, poll.request, poll.wait_s, hear)
        return found if Quantity.PACK_V in found.readings else None

    def _ask(self, port: serial.Serial, request: bytes, wait_s: float, hear: Callable[[bytes], object]) -> None:
        """It waits for longer while a reply is still coming."""
        tap, echo = self._taps.setdefault(port.baudrate, Wiretap()), EchoFilter([request])
        start_s = self._clock.now_s()
        port.write(request)
        tap.add(start_s, request, sent=True)
        end_s = start_s + wait_s
        while self._clock.now_s() < end_s:
            self._clock.sleep(_STEP_S)
            if data := port.read(4096):
                now_s = self._clock.now_s()
                tap.add(now_s, data, sent=False)
                hear(echo.feed(data))
                end_s = max(end_s, min(now_s + _PAUSE_S, start_s + _LONGEST_REPLY_S))
        hear(echo.feed(b""))
