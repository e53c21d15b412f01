"""Several addressed boards on one RS-485 port. They are asked in turn, so that no two answers collide."""

import collections
import itertools
import math
from collections.abc import Iterable, Sequence

from hal.boards.board import Board, Poll
from hal.boards.calibration import Calibration
from hal.boards.echo import EchoFilter
from hal.boards.serial_link import SerialPort
from hal.interface import Clock, Sample, Status
from hal.link import MAX_UNREAD_SAMPLES


def longest_round_s(boards: Iterable[Board]) -> float:
    """Between two readings of one board, if every answer takes all its time."""
    return sum(poll.wait_s for board in boards for poll in board.polls)


class Station:
    """One board on the port, as a source."""

    def __init__(self, port: str, board: Board, calibration: Calibration) -> None:
        assert board.addressing
        self.status = Status(f"{port}, address {board.addressing.address}")
        self.port_status = Status(port)
        self.board, self.polls = board, board.turns()
        self.due_s = -math.inf  # It is asked no faster than on a port of its own.
        self._calibration, self._parser = calibration, board.parser(self.status, calibration.positive)
        self._inbox: collections.deque[Sample] = collections.deque(maxlen=MAX_UNREAD_SAMPLES)

    def hear(self, data: bytes, now_s: float) -> None:
        self._inbox.extend(map(self._calibration.from_device, self._parser.feed(data, now_s)))

    def read(self, now_s: float) -> list[Sample]:
        self.status.problem, samples = self.port_status.problem, []
        while self._inbox and self._inbox[0].time_s <= now_s:
            samples.append(self._inbox.popleft())
        return samples

    def close(self) -> None:
        """The port is closed by itself."""


class SharedPort(SerialPort):
    def __init__(self, port: str, clock: Clock, baud: int, stations: Sequence[Station]) -> None:
        self._stations, self._turns, self._asked = stations, itertools.cycle(stations), stations[0]
        self._next = next(self._turns)
        self._echo, self._received, self._given_up_s = EchoFilter(()), 0, -math.inf
        super().__init__(port, clock, baud)

    def _prepare(self) -> None:
        for station in self._stations:
            station.port_status = self.status

    def _hear(self, data: bytes, now_s: float) -> Iterable[Sample]:
        self._asked.hear(self._echo.feed(data), now_s)
        answered = not data and self._asked.status.received > self._received  # An answer may be several frames.
        if (answered or now_s >= self._given_up_s) and now_s >= self._next.due_s:
            self._asked, self._next = self._next, next(self._turns)
            self._ask(next(self._asked.polls), now_s)
        return ()

    def _ask(self, poll: Poll, now_s: float) -> None:
        self._echo, self._received = EchoFilter([poll.request]), self._asked.status.received
        self._given_up_s = self._asked.due_s = now_s + poll.wait_s
        self._asked.status.sent += 1
        self.send([poll.request])
