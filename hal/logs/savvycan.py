"""Reads the CSV logs of SavvyCAN and GVRET."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice

import can

from hal.errors import InputError
from hal.interface import Status

_PLAIN = str.maketrans(";\t", ",,", '"\r\n ')
_HEX = re.compile(r"(?:0x)?[0-9a-f]{1,8}")
_BYTES = {f"{value:02x}": value for value in range(256)}  # as SavvyCAN writes them, which saves most of the parsing
_EXTENDED = {"true": True, "false": False, "1": True, "0": False}
_TITLE_ROWS = 20
_COLUMNS = ("timestamp", "id", "extended", "bus", "len", "d1")


def savvycan_messages(lines: Iterable[str], name: str, status: Status) -> Iterator[can.Message]:
    """A damaged row is counted and skipped: these logs often pass through a spreadsheet, which mangles some IDs."""
    rows = ((number, line, cells) for number, line in enumerate(lines, 1) if any(cells := _cells(line)))
    header = next((cells for _, _, cells in islice(rows, _TITLE_ROWS + 1) if _COLUMNS[0] in cells), [])
    if missing := [column for column in _COLUMNS if column not in header]:
        raise InputError(f"{name}: has no column `{missing[0]}`; save it from SavvyCAN as a GVRET log")
    places = [header.index(column) for column in _COLUMNS]
    first_problem, any_good = "", False
    for number, line, cells in rows:
        try:
            message = _message(cells, places, ended=line[-1] in "\r\n")
        except (ValueError, IndexError, OverflowError) as error:
            status.rejected += 1
            first_problem = first_problem or f"line {number}: {error}"
        else:
            any_good = True
            yield message
    if first_problem and not any_good:
        raise InputError(f"{name}: no row is a frame ({first_problem}); use the file as SavvyCAN saved it")


def _cells(line: str) -> list[str]:
    return line.lower().translate(_PLAIN).split(",")


def _message(cells: list[str], places: list[int], *, ended: bool) -> can.Message:
    if len(cells) < places[-1]:
        raise ValueError("it has too few columns")
    time_us, can_id, extended, bus, length = (cells[place] for place in places[:-1])
    if not time_us.isdecimal():
        raise ValueError(f"the time `{time_us}` is not in whole microseconds")
    if not (bus.isdecimal() and length.isdecimal()):
        raise ValueError(f"the bus `{bus}` or the length `{length}` is not a whole number")
    if extended not in _EXTENDED:
        raise ValueError(f"`{extended}` is neither true nor false")
    data = cells[places[-1] : places[-1] + int(length)]
    cut_short = not ended and data and len(data[-1]) < 2
    if len(data) != int(length) or len(data) > 64 or cut_short:
        raise ValueError(f"it does not have {length} bytes")
    return can.Message(
        timestamp=int(time_us) / 1e6,
        arbitration_id=_hex(can_id, 0x1FFFFFFF if _EXTENDED[extended] else 0x7FF),
        is_extended_id=_EXTENDED[extended],
        channel=int(bus),
        data=[_BYTES[byte] if byte in _BYTES else _hex(byte, 0xFF) for byte in data],
        is_fd=len(data) > 8,
    )


def _hex(text: str, highest: int) -> int:
    if not _HEX.fullmatch(text) or (value := int(text, 16)) > highest:
        raise ValueError(f"`{text}` is not a hexadecimal number up to {highest:X}")
    return value
