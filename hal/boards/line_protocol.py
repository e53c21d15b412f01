"""The serial line protocol, as in `$I=-12.5;V1=3.301,3.302;T1=24.5*5A3C`. See docs/reference/serial-protocol.md."""

import binascii
import math
import re
from collections.abc import Iterable

from hal.interface import MAX_CHANNELS, Kind, Quantity, Reported, Sample, Status

MAX_BODY_BYTES = 8192

_KEYS: dict[str, Kind] = {
    "I": Quantity.CURRENT_A,
    "P": Quantity.PACK_V,
    "V": Quantity.CELLS_V,
    "T": Quantity.TEMPERATURES_C,
    "BSOC": Reported.BOARD_SOC,
}
_LETTERS = {quantity: key for key, quantity in _KEYS.items()}
_NUMBERED = (Quantity.CELLS_V, Quantity.TEMPERATURES_C)
_LINE = re.compile(rb"([^*]{0,%d})\*([0-9A-Fa-f]{4})" % MAX_BODY_BYTES)
_FIELD = re.compile(r"([A-Z]+)([0-9]{0,4})=(.*)")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?")
_NO_READING = ("", "nan", "-nan", "inf", "-inf", "ovf")  # What printf and Arduino's print make of a failed sensor.


def encode(samples: Iterable[Sample]) -> list[bytes]:
    """One line for each moment."""
    moments: dict[float, list[str]] = {}
    for sample in samples:
        number = sample.first + 1 if sample.quantity in _NUMBERED else ""
        values = ",".join("" if math.isnan(value) else f"{value:.6g}" for value in sample.values)
        moments.setdefault(sample.time_s, []).append(f"{_LETTERS[sample.quantity]}{number}={values}")
    bodies = [";".join(fields).encode() for fields in moments.values()]
    return [b"$%s*%04X\r\n" % (body, _crc(body)) for body in bodies]


class Parser:
    """Takes bytes in any pieces. Every `$` starts afresh, so garbage costs only the line that it hits."""

    def __init__(self, status: Status) -> None:
        self._status = status
        self._open: bytes | None = None  # what has come since the last `$`, until it makes a line

    def feed(self, data: bytes, time_s: float) -> list[Sample]:
        samples = []
        for number, piece in enumerate(data.split(b"$")):
            if number:
                self._status.rejected += self._open is not None
                self._open = b""
            if self._open is None:
                continue
            self._open += piece
            if line := _LINE.match(self._open):
                self._open = None
                samples += self._accept(line[1], int(line[2], 16), time_s)
            elif len(self._open) > MAX_BODY_BYTES + len("*0000"):
                self._open = None
                self._status.rejected += 1
        return samples

    def _accept(self, body: bytes, crc: int, time_s: float) -> list[Sample]:
        try:
            if _crc(body) != crc:
                raise ValueError
            samples = [_sample(field, time_s) for field in body.decode("ascii").replace(" ", "").split(";") if field]
        except ValueError:
            self._status.rejected += 1
            return []
        self._status.received += 1
        return [sample for sample in samples if sample]


def _sample(field: str, time_s: float) -> Sample | None:
    match = _FIELD.fullmatch(field)
    if not match:
        raise ValueError
    quantity = _KEYS.get(match[1])
    if quantity is None:
        return None  # Left for later versions and for the firmware's own use.
    values = [_number(text) for text in match[3].split(",")]
    first = int(match[2] or 1) - 1
    if first < 0 or first + len(values) > (MAX_CHANNELS if quantity in _NUMBERED else 1):
        raise ValueError
    return Sample(time_s, quantity, values, first)


def _number(text: str) -> float:
    if text.lower() in _NO_READING:
        return math.nan
    if not _NUMBER.fullmatch(text) or math.isinf(float(text)):
        raise ValueError
    return float(text)


def _crc(body: bytes) -> int:
    return binascii.crc_hqx(body, 0xFFFF)
