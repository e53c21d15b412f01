"""Loads DBC files as people keep them, and turns their signals into bit fields."""

import difflib
import re
import struct
from dataclasses import dataclass
from pathlib import Path

import cantools
from cantools.database.can import Database, Message, Signal

from hal.can.dbc_text import over_limit, read_statements
from hal.errors import InputError

MAX_LAYOUT_CHARACTERS = 3_000_000  # about 50,000 signals

# Only the statements that say where a signal is are kept: a fault in a comment or an attribute is then harmless.
_LAYOUT = re.compile(r"BO_\s+\d|SG_\s+\w|SIG_VALTYPE_\s+\d|SG_MUL_VAL_\s+\d")
_NUMBER = r"\s*[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?\s*"
_SIGNAL = re.compile(
    rf"(SG_\s+\w+\s*(?:M|m\d+M?)?\s*:\s*\d+\s*\|\s*\d+\s*@\s*[01]\s*[-+]\s*\({_NUMBER},{_NUMBER}\))"
    r'\s*\[[^\]]*\]\s*("[^"\\]*")'
)
_PLAIN_SIGNAL = re.compile(r"SG_\s+(\w+)\b(?!\s+(?:m\d+)?M\b)")  # not a multiplexer, on which others depend
_LONG_NAME = re.compile(r'BA_\s+"SystemSignalLongSymbol"\s+SG_\s+(\d{1,10})\s+(\w+)\s+"(\w+)"')
_VALUE_TABLE = re.compile(r"^[ \t]*VAL_\s+(\d{1,10})\s+(\w+)([^;]*)", re.MULTILINE)
_FRAME_FORMAT = re.compile(r'BA_\s+"VFrameFormat"\s+BO_\s+(\d{1,10})\s+(\d+)')
_FD_BY_DEFAULT = re.compile(r'BA_DEF_DEF_\s+"VFrameFormat"\s+"\w+_FD"')
_FD_FORMATS = ("14", "15")  # StandardCAN_FD and ExtendedCAN_FD
_NOT_AVAILABLE = re.compile(r'(-?(?<!\d)\d+)\s+"\s*(?:SNA|N/A|(?:signal[ _])?(?:not[ _]?available|invalid))\s*"', re.I)
_FLOAT_FORMATS = {32: "<f", 64: "<d"}


@dataclass(frozen=True)
class Field:
    """Where a signal lies in its frame, and what its bits mean."""

    name: str
    unit: str
    message: Message
    big_endian: bool
    shift: int  # of its lowest bit, in the whole frame read as one integer
    bits: int
    bytes_needed: int
    signed: bool
    floating: bool
    scale: float
    offset: float
    not_available: frozenset[float]  # raw values that the DBC names so
    selectors: tuple[tuple["Field", frozenset[int]], ...]  # the multiplexer values under which it is present
    fd: bool = False  # whether its frame is CAN FD

    def present(self, data: bytes) -> bool:
        return all(selector.raw(data) in values for selector, values in self.selectors)

    def raw(self, data: bytes) -> float:
        """`data` has the message's declared length."""
        bits = int.from_bytes(data, "big" if self.big_endian else "little") >> self.shift & (1 << self.bits) - 1
        if self.floating:
            return struct.unpack(_FLOAT_FORMATS[self.bits], bits.to_bytes(self.bits // 8, "little"))[0]
        return bits - (bits >> self.bits - 1 << self.bits) if self.signed else bits

    def to_raw(self, value: float) -> float:
        raw = (value - self.offset) / self.scale
        return raw if self.floating else round(raw)

    def write(self, data: bytearray, raw: float) -> None:
        """Saturates at the ends of the field."""
        mask = (1 << self.bits) - 1
        if self.floating:
            bits = int.from_bytes(struct.pack(_FLOAT_FORMATS[self.bits], raw), "little")
        else:
            lowest = -(1 << self.bits - 1) if self.signed else 0
            bits = min(max(int(raw), lowest), lowest + mask) & mask
        if self.big_endian:
            data[:] = (int.from_bytes(data, "big") & ~(mask << self.shift) | bits << self.shift).to_bytes(len(data))
        else:
            whole = int.from_bytes(data, "little") & ~(mask << self.shift) | bits << self.shift
            data[:] = whole.to_bytes(len(data), "little")


class Dbc:
    def __init__(self, path: Path) -> None:
        self.path = path
        text = read_statements(path)
        formats = _FRAME_FORMAT.findall(text)
        self._fd = {int(can_id) & 0x1FFFFFFF: kind in _FD_FORMATS for can_id, kind in formats}
        self._fd_by_default = bool(_FD_BY_DEFAULT.search(text))
        self._not_available = {
            (int(can_id) & 0x1FFFFFFF, name): frozenset(map(float, _NOT_AVAILABLE.findall(table)))
            for can_id, name, table in _VALUE_TABLE.findall(text)
        }
        long_names = {(int(can_id) & 0x1FFFFFFF, short): name for can_id, short, name in _LONG_NAME.findall(text)}
        lines, damaged = _layout(text)
        self._damaged = [(long_names.get((can_id, name), name), owner, line) for can_id, owner, name, line in damaged]
        self._signals = [
            (long_names.get((message.frame_id, signal.name), signal.name), message, signal)
            for message in _parse(lines, path)
            for signal in message.signals
        ]

    def fields(self, name: str) -> list[Field]:
        """The signal NAME or MESSAGE.NAME. With `#` for a number, all that match, in the order of their numbers."""
        message_name, _, signal_name = name.rpartition(".")
        pattern = re.compile(r"(\d+)".join(map(re.escape, signal_name.split("#"))))
        for known, owner, line in self._damaged:
            if message_name in ("", owner) and pattern.fullmatch(known):
                raise InputError(f"{self.path}: not a valid DBC at `{line}`; correct that line")
        found: dict[tuple[int, ...], tuple[Message, Signal]] = {}
        for known, message, signal in self._signals:
            if message_name in ("", message.name) and (match := pattern.fullmatch(known)):
                numbers = tuple(map(int, match.groups()))
                if numbers in found:
                    first = found[numbers][0].name
                    raise InputError(
                        f"{self.path} has `{known}` in both {first} and {message.name}; "
                        f"name the message too, as in `{first}.{signal_name}`"
                    )
                found[numbers] = message, signal
        if not found:
            close = difflib.get_close_matches(signal_name, {known for known, _, _ in self._signals}, n=3)
            mend = f"did you mean {' or '.join(f'`{c}`' for c in close)}?" if close else "name one that it has"
            raise InputError(f"{self.path} has no signal `{name}`; {mend}")
        return [self._field(*found[numbers]) for numbers in sorted(found)]

    def _field(self, message: Message, signal: Signal) -> Field:
        big_endian = signal.byte_order == "big_endian"
        end = (signal.start ^ 7 if big_endian else signal.start) + signal.length
        bad_float = signal.is_float and signal.length not in _FLOAT_FORMATS
        if not 0 < end <= 8 * message.length <= 512 or signal.scale == 0 or bad_float:
            raise InputError(
                f"{self.path}: `{signal.name}` does not fit in {message.name}, or has no scale; correct its SG_ line"
            )
        selectors: tuple[tuple[Field, frozenset[int]], ...] = ()
        if signal.multiplexer_signal and signal.multiplexer_ids:
            selector = self._field(message, message.get_signal_by_name(signal.multiplexer_signal))
            selectors = (*selector.selectors, (selector, frozenset(signal.multiplexer_ids)))
        return Field(
            name=signal.name,
            unit=(signal.unit or "").strip(),
            message=message,
            big_endian=big_endian,
            shift=8 * message.length - end if big_endian else signal.start,
            bits=signal.length,
            bytes_needed=max([(end + 7) // 8, *(selector.bytes_needed for selector, _ in selectors)]),
            signed=signal.is_signed,
            floating=signal.is_float,
            scale=signal.scale,
            offset=signal.offset,
            not_available=self._not_available.get((message.frame_id, signal.name), frozenset()),
            selectors=selectors,
            fd=message.length > 8 or self._fd.get(message.frame_id, self._fd_by_default),
        )


def _layout(text: str) -> tuple[list[str], list[tuple[int, str, str, str]]]:
    """The lines to parse, and each damaged signal as its message's ID and name, its own name and its line."""
    lines, damaged = [], []
    can_id, owner = 0, ""
    for line in filter(_LAYOUT.match, map(str.strip, text.split("\n"))):
        if message := re.match(r"BO_\s+(\d{1,10})\s+(\w+)", line):
            can_id, owner = int(message[1]) & 0x1FFFFFFF, message[2]
        if signal := _SIGNAL.match(line):
            lines.append(f"{signal[1]} [0|0] {signal[2]} Vector__XXX")  # Its range and receivers are never used.
        elif plain := _PLAIN_SIGNAL.match(line):
            damaged.append((can_id, owner, plain[1], line))
        else:
            lines.append(line)
    return lines, damaged


def _parse(lines: list[str], path: Path) -> list[Message]:
    if sum(map(len, lines)) > MAX_LAYOUT_CHARACTERS:
        raise over_limit(path, "the list of messages and signals", f"{MAX_LAYOUT_CHARACTERS:,} characters")
    try:
        database = cantools.database.load_string("\n".join(['VERSION ""', "BS_:", "BU_:", *lines]), "dbc", strict=False)
    except Exception as error:  # cantools lets several kinds through on a damaged file.
        marked = re.search(r'column \d+: "(.*)>>!<<(.*?)"*$', str(error))
        place = f"at `{marked[1]}{marked[2]}`" if marked else f"({error})"
        raise InputError(f"{path}: not a valid DBC {place}; correct or remove that line") from None
    if not isinstance(database, Database) or not database.messages:
        raise InputError(f"{path}: holds no messages; check that this is a DBC file")
    return database.messages
