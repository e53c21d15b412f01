"""The device's end of a serial cable, for a plant that plays it."""

import math
from collections.abc import Iterable, Sequence

from hal.boards import line_protocol
from hal.boards.board import Board, Readings, Setting
from hal.boards.calibration import Calibration
from hal.boards.serial_link import SerialPort
from hal.interface import Clock, Quantity, Sample

_UNASKED_PERIOD_S = 1.0


class EmulatedDevice:
    """It undoes `calibration`, so that a driver with the same one reads what `play` was given."""

    def __init__(self, port: SerialPort, board: Board, calibration: Calibration, rated_ah: float | None) -> None:
        self._settings: Readings = {Setting.RATED_AH: [rated_ah]} if rated_ah else {}
        self._port, self._board, self._calibration = port, board, calibration
        self._readings: Readings | None = None
        self._heard = b""
        self._due_s = -math.inf

    def unplug(self) -> None:
        """It is silent until it is played again."""
        self._readings = None

    def play(self, samples: Iterable[Sample]) -> None:
        """Each sample holds all the channels of its quantity."""
        sensed = [self._calibration.to_device(sample) for sample in samples]
        if not self._board.reply:
            self._port.send(line_protocol.encode(sensed))
        elif sensed:
            unknown: Readings = {
                **self._settings,
                Quantity.CURRENT_A: [math.nan],
                Quantity.PACK_V: [math.nan],
                Quantity.CELLS_V: [],
                Quantity.TEMPERATURES_C: [],
            }
            # Replaced whole, since the port's thread reads it.
            self._readings = {**(self._readings or unknown), **{s.quantity: list(s.values) for s in sensed}}

    def hear(self, data: bytes, now_s: float) -> None:
        reply, readings = self._board.reply, self._readings
        if reply and readings and (answer := b"".join(reply(each, readings) for each in self._requests(data, now_s))):
            self._port.send([answer])

    def _requests(self, data: bytes, now_s: float) -> list[bytes]:
        known = [poll.request for poll in self._board.polls]
        if not known:
            if now_s < self._due_s:
                return []
            self._due_s = now_s + _UNASKED_PERIOD_S
            return [b""]
        heard = self._heard + data
        # A board's requests have one length, and this is less than one.
        self._heard = heard[max(0, len(heard) + 1 - len(known[0])) :]
        requests = sorted((request for request in known if request in heard), key=heard.index)
        self._port.status.received += len(requests)
        return requests


class SerialEmulator(SerialPort):
    """A port with one `device`. Addressed boards can `join` it."""

    def __init__(
        self, port: str, clock: Clock, baud: int, board: Board, calibration: Calibration, rated_ah: float | None = None
    ) -> None:
        self.device = EmulatedDevice(self, board, calibration, rated_ah)
        self._devices, self._polled = [self.device], bool(board.polls)
        super().__init__(port, clock, baud)

    def join(self, board: Board, calibration: Calibration, rated_ah: float | None = None) -> EmulatedDevice:
        self._devices.append(device := EmulatedDevice(self, board, calibration, rated_ah))
        return device

    def play(self, samples: Iterable[Sample]) -> None:
        self.device.play(samples)

    def _hear(self, data: bytes, now_s: float) -> Sequence[Sample]:
        for device in self._devices:
            device.hear(data, now_s)
        return ()

    def _kind(self, item: bytes) -> tuple[bytes, int] | None:
        # Answers to different requests do not replace each other.
        return (item[:5], len(item)) if self._polled else None
