"""A serial port that carries the line protocol."""

from collections.abc import Iterable

import serial

from hal import line_protocol
from hal.interface import Clock, Sample
from hal.link import POLL_S, Link

DEFAULT_BAUD = 115_200
_BITS_PER_BYTE = 10


class SerialLink(Link[serial.Serial, bytes]):
    def __init__(self, port: str, clock: Clock, baud: int = DEFAULT_BAUD) -> None:
        super().__init__(port, clock)
        self._port, self._baud = port, baud
        self._parser = line_protocol.Parser(self.status)
        self._start("check the path, that no other program has it open, and that this user is in its group (dialout)")

    def _open(self) -> serial.Serial:
        longest_line_s = line_protocol.MAX_BODY_BYTES * _BITS_PER_BYTE / self._baud
        # Exclusive, since two readers of one port each get half of the bytes.
        return serial.Serial(self._port, self._baud, timeout=POLL_S, write_timeout=longest_line_s, exclusive=True)

    def _receive(self, device: serial.Serial) -> Iterable[Sample]:
        data = device.read(max(1, device.in_waiting))
        return self._parser.feed(data, self._clock.now_s())

    def _transmit(self, device: serial.Serial, item: bytes) -> None:
        device.write(item)

    def _release(self, device: serial.Serial) -> None:
        device.close()
