"""The battery's end of an RS-485 cable: it speaks only when it is asked."""

from collections.abc import Callable, Sequence

from hal.boards.ascii_frames import Decoder, Message, encode
from hal.boards.serial_link import SerialPort
from hal.interface import Clock, Sample


class AsciiResponder(SerialPort):
    """`answer` is called on the port's thread, and returns None to stay silent."""

    def __init__(self, port: str, clock: Clock, baud: int, answer: Callable[[Message], Message | None]) -> None:
        self._answer = answer
        super().__init__(port, clock, baud)

    def _prepare(self) -> None:
        self._decoder = Decoder(self.status)

    def _hear(self, data: bytes, now_s: float) -> Sequence[Sample]:
        # A reply is another battery's, or our own as a two-wire adapter echoes it.
        requests = [message for message in self._decoder.feed(data) if not message.is_reply]
        # Whoever has asked again no longer waits for the earlier answer, and would take it for the new one.
        if requests and (reply := self._answer(requests[-1])):
            self.send([encode(reply)])
        self.status.received += len(requests)
        return ()
