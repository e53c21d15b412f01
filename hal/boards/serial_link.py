"""A serial port, and the driver that reads a device on it."""

import abc
import math
from collections.abc import Iterable

import serial

from hal.boards import BOARDS, line_protocol
from hal.boards.board import Board
from hal.boards.calibration import Calibration
from hal.boards.capture import Wiretap
from hal.boards.echo import EchoFilter
from hal.interface import Clock, Sample
from hal.link import POLL_S, Link

OPEN_MEND = "check the path, that no other program has it open, and that this user is in its group (dialout)"
_BITS_PER_BYTE = 10


class SerialPort(Link[serial.Serial, bytes]):
    """Its threads start at once, so a subclass calls this constructor last."""

    def __init__(self, port: str, clock: Clock, baud: int) -> None:
        super().__init__(port, clock)
        self._port, self._baud = port, baud
        self._prepare()
        self._start(OPEN_MEND)

    def _prepare(self) -> None:
        """For what needs `status` before the threads start."""

    @abc.abstractmethod
    def _hear(self, data: bytes, now_s: float) -> Iterable[Sample]:
        """Called at least every `POLL_S` while the port is open, with no data if none came."""

    def _open(self) -> serial.Serial:
        longest_line_s = line_protocol.MAX_BODY_BYTES * _BITS_PER_BYTE / self._baud
        # Exclusive, since two readers of one port each get half of the bytes.
        return serial.Serial(self._port, self._baud, timeout=POLL_S, write_timeout=longest_line_s, exclusive=True)

    def _receive(self, device: serial.Serial) -> Iterable[Sample]:
        data = device.read(max(1, device.in_waiting))
        return self._hear(data, self._clock.now_s())

    def _transmit(self, device: serial.Serial, item: bytes) -> None:
        device.write(item)

    def _release(self, device: serial.Serial) -> None:
        device.close()


class SerialLink(SerialPort):
    """Polls whether or not the device answers, since a sleeping board wakes only after some requests."""

    def __init__(
        self,
        port: str,
        clock: Clock,
        baud: int | None = None,
        board: Board = BOARDS["line"],
        calibration: Calibration | None = None,
        tap: Wiretap | None = None,
    ) -> None:
        self._board, self._calibration = board, calibration or Calibration(board.positive)
        self._polls, self._tap = board.turns(), tap
        self._echo = EchoFilter(poll.request for poll in board.polls)
        self._poll_due_s = -math.inf
        super().__init__(port, clock, baud or board.baud)

    def _prepare(self) -> None:
        self._parser = self._board.parser(self.status, self._calibration.positive)

    def _hear(self, data: bytes, now_s: float) -> Iterable[Sample]:
        if self._tap:
            self._tap.add(now_s, data, sent=False)
        if now_s >= self._poll_due_s and (poll := next(self._polls, None)):
            self.send([poll.request])
            self._poll_due_s = now_s + poll.wait_s
            if self._tap:
                self._tap.add(now_s, poll.request, sent=True)
        return map(self._calibration.from_device, self._parser.feed(self._echo.feed(data), now_s))
