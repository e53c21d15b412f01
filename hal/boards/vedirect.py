"""Victron battery monitors (BMV, SmartShunt) in VE.Direct text mode. They send blocks of fields unasked."""

import math
import re

from hal.boards.board import Board, BoardParser, CurrentError, Direction, Readings, to_count
from hal.interface import Kind, Quantity, Reported, Sample, Status

_LABELS: dict[bytes, tuple[Kind, int]] = {
    b"I": (Quantity.CURRENT_A, 1000),
    b"V": (Quantity.PACK_V, 1000),
    b"T": (Quantity.TEMPERATURES_C, 1),
    b"SOC": (Reported.BOARD_SOC, 1000),
}
_LAST_LABEL = b"\r\nChecksum\t"
_NO_READING = b"---"
_MAX_BLOCK_BYTES = 2048
_MAX_COUNT = 10**9 - 1
_FIELD = re.compile(rb"([!-~]{1,16})\t([ -~]{0,64})")
_NUMBER = re.compile(rb"-?[0-9]{1,9}")
_HEX_START, _HEX_END = b":\n"


def block(fields: bytes) -> bytes:
    return fields + _LAST_LABEL + bytes([-sum(fields + _LAST_LABEL) & 0xFF])


class Parser(BoardParser):
    def __init__(self, status: Status, positive: Direction) -> None:
        super().__init__(status, positive)
        self._text = bytearray()
        self._in_hex = False

    def feed(self, data: bytes, time_s: float) -> list[Sample]:
        samples, text = [], self._text
        for byte in data:
            if text.endswith(_LAST_LABEL):  # First, since the checksum may be any byte, even the start of a HEX line.
                samples += self._accept(bytes(text[text.index(b"\r\n") :]), byte, time_s)
                text.clear()
            elif self._in_hex or byte == _HEX_START:
                self._in_hex = byte == _HEX_START or byte in b"0123456789ABCDEFabcdef"
                if not self._in_hex and byte != _HEX_END:  # It was cut short, or was noise.
                    text.append(byte)
            else:
                text.append(byte)
            if len(text) > _MAX_BLOCK_BYTES:
                del text[: _MAX_BLOCK_BYTES // 2]
                self._status.rejected += 1
        return samples

    def _accept(self, text: bytes, checksum: int, time_s: float) -> list[Sample]:
        lines = text.split(b"\r\n")[1:-1]
        fields = {match[1]: match[2] for match in map(_FIELD.fullmatch, lines) if match}
        used = {label: fields[label] for label in _LABELS if fields.get(label, _NO_READING) != _NO_READING}
        # One damaged block in 256 has a good sum, so its form is checked too.
        if (sum(text) + checksum) & 0xFF or len(fields) < len(lines) or not all(map(_NUMBER.fullmatch, used.values())):
            self._status.rejected += 1
            return []
        self._status.received += 1
        if b"PPV" in fields:
            self._warn_once("this is a solar charger, whose current is not the pack's; take `current` from a shunt")
        return [Sample(time_s, _LABELS[label][0], [int(value) / _LABELS[label][1]]) for label, value in used.items()]


def reply(_request: bytes, readings: Readings) -> bytes:
    fields = b"\r\nPID\t0xA389"
    for label, (quantity, counts_per_unit) in _LABELS.items():
        for value in readings.get(quantity, [])[:1]:
            count = b"%d" % to_count(value, counts_per_unit, -_MAX_COUNT, _MAX_COUNT)
            fields += b"\r\n%s\t%s" % (label, _NO_READING if math.isnan(value) else count)
    return block(fields)


BOARD = Board(
    baud=19_200,
    positive="charge",
    parser=Parser,
    reply=reply,
    current_error=CurrentError(0.02, 0.004),
    quantities=frozenset(quantity for quantity, _ in _LABELS.values() if isinstance(quantity, Quantity)),
)
