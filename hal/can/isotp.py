"""Splits messages into ISO-TP frames and joins them again: classic CAN, normal addressing."""

from hal.interface import Status

MAX_BYTES = 4095
FLOW_CONTROL = bytes([0x30, 0, 0, 0, 0, 0, 0, 0])  # send all the rest, with no pause
_SINGLE, _FIRST, _CONSECUTIVE, _FLOW = range(4)
_TIMEOUT_S = 1.0  # the standard's limit between two frames of a message


def split(message: bytes, padding: bytes = b"\xff") -> list[bytes]:
    if not 0 < len(message) <= MAX_BYTES:
        raise ValueError(f"an ISO-TP message has 1 to {MAX_BYTES} bytes, not {len(message)}")
    if len(message) < 8:
        frames = [bytes([len(message)]) + message]
    else:
        frames = [(_FIRST << 12 | len(message)).to_bytes(2) + message[:6]]
        for number, start in enumerate(range(6, len(message), 7), 1):
            frames.append(bytes([_CONSECUTIVE << 4 | number % 16]) + message[start : start + 7])
    return [frame.ljust(8, padding) for frame in frames]


def is_first_frame(data: bytes) -> bool:
    return len(data) == 8 and data[0] >> 4 == _FIRST


class Receiver:
    """Only listens, so it also follows the answers to someone else's requests. A broken message is rejected once."""

    def __init__(self) -> None:
        self.started_s = 0.0  # when the latest message began
        self._message = bytearray()
        self._missing_bytes = self._number = 0
        self._heard_s = 0.0

    def add(self, data: bytes, time_s: float, status: Status) -> bytes | None:
        """The message that this frame completes."""
        kind, low = divmod(data[0], 16) if data else (None, 0)
        if kind == _FLOW:
            return None
        if kind == _CONSECUTIVE:
            return self._continue(low, data[1:8], time_s, status)
        status.rejected += self._missing_bytes > 0
        self._missing_bytes, self.started_s = 0, time_s
        if kind == _SINGLE and 0 < low < len(data) <= 8:
            return data[1 : 1 + low]
        if is_first_frame(data) and (length := low << 8 | data[1]) >= 8:
            self._message, self._missing_bytes = bytearray(data[2:]), length - 6
            self._number, self._heard_s = 1, time_s
        else:
            status.rejected += 1
        return None

    def _continue(self, number: int, part: bytes, time_s: float, status: Status) -> bytes | None:
        if not self._missing_bytes:
            return None
        wanted_bytes = min(self._missing_bytes, 7)
        if number != self._number % 16 or len(part) < wanted_bytes or time_s - self._heard_s > _TIMEOUT_S:
            status.rejected += 1
            self._missing_bytes = 0
            return None
        self._message += part[:wanted_bytes]
        self._missing_bytes -= wanted_bytes
        self._number, self._heard_s = number + 1, time_s
        return None if self._missing_bytes else bytes(self._message)
