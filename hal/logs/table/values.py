"""Turns a chunk of rows into a matrix of numbers, by a compiled parser where it can and field by field where not."""

import contextlib
import itertools
import math
import struct
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import msgspec
import numpy as np

from hal.errors import InputError
from hal.logs.table.block import Floats
from hal.logs.table.grid import Chunk, Note, Row
from hal.logs.table.header import Column, Header
from hal.logs.table.numbers import NumberParser

_JSON_NUMBERS = msgspec.json.Decoder(list[float])
_JSON_LINES = 256  # at a time, since each number passes through a Python object
_JSON_GAIN = 3  # how many fields it reads in the time that NumPy's parser takes for one


@dataclass(frozen=True)
class Field:
    """A column and how to read it. The value in the project's unit is the parsed one * scale + offset."""

    column: Column
    parse: Callable[[str], float]  # raises ValueError with the rest of a sentence that starts with the text
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool = False  # a minus sign is a mark and no part of the value


def parse_chunk(chunk: Chunk, header: Header, fields: list[Field], note: Note) -> Floats:
    """A row for each data row, with a column for each field and a last one for the row's number."""
    matrix = _parse_plain(chunk, len(header.columns), fields)
    if matrix is None:
        matrix = _parse_rows(chunk.rows, header, fields, note)
    matrix[np.isinf(matrix)] = np.nan
    for at, field in enumerate(fields):
        if (field.scale, field.offset) != (1, 0):
            matrix[:, at] = matrix[:, at] * field.scale + field.offset
        if field.unsigned:
            matrix[:, at] = np.abs(matrix[:, at])
    return matrix[~np.isnan(matrix[:, :-1]).all(axis=1)]


def _parse_plain(chunk: Chunk, width: int, fields: list[Field]) -> Floats | None:
    """None if anything is out of the ordinary; the other path then reads it or words the message."""
    lines, separator = chunk.plain_lines, chunk.separator
    if lines is None or set(map(str.count, lines, itertools.repeat(separator))) - {width - 1}:
        return None
    converters: dict[int | str, Callable[[str], float]] = {}
    for field in fields:
        if not isinstance(field.parse, NumberParser) or field.parse.decimal == "," or field.parse.unit:
            converters[field.column.index] = field.parse
    used = [field.column.index for field in fields]
    if len(set(used)) < len(used):
        return None
    matrix = None
    if not converters and width <= _JSON_GAIN * len(used):
        matrix = _parse_as_json(lines, separator, width, used)
    for attempt in (lines, (_with_blanks_spelled(line, separator) for line in lines)):
        if matrix is None:
            with contextlib.suppress(ValueError):
                matrix = np.loadtxt(
                    attempt, delimiter=separator, comments=None, usecols=used, converters=converters, ndmin=2
                )
    if matrix is None:
        return None
    first_row, _ = next(iter(chunk.rows))
    return np.column_stack([matrix, np.arange(first_row, first_row + len(matrix))])


def _parse_as_json(lines: list[str], separator: str, width: int, used: list[int]) -> Floats | None:
    """None unless every field is a number as JSON writes them."""
    parts = []
    for first in range(0, len(lines), _JSON_LINES):
        some = lines[first : first + _JSON_LINES]
        text = separator.join(some)
        if separator != "," and "," in text:
            return None
        try:
            numbers = _JSON_NUMBERS.decode(f"[{text.replace(separator, ',')}]")
            parts.append(np.frombuffer(struct.pack(f"{len(numbers)}d", *numbers)).reshape(len(some), width))
        except (msgspec.DecodeError, ValueError):
            return None
    return np.concatenate(parts)[:, used]


def _with_blanks_spelled(line: str, separator: str) -> str:
    blank, spelled = separator * 2, f"{separator}nan{separator}"
    return (separator + line.rstrip("\n") + separator).replace(blank, spelled).replace(blank, spelled)[1:-1]


def _parse_rows(rows: Iterable[Row], header: Header, fields: list[Field], note: Note) -> Floats:
    width = len(header.columns)
    parsers = [(field.column.index, field.parse) for field in fields]
    matrix = []
    for number, texts in rows:
        texts = texts + [""] * (width - len(texts))
        try:
            values = [parse(texts[index]) for index, parse in parsers]
        except ValueError:
            _refuse_if_data(number, texts, header, fields)
            note("skipped", f"row {number} holds no readings and is skipped, as are others like it")
            continue
        if "".join(texts[width:]).strip() and not all(map(math.isnan, values)):
            raise InputError(
                f"{header.grid.where}, row {number}: {len(texts)} fields under a header of {width}. Name every "
                "column, put quotes around values that contain the separator, or give --separator."
            )
        matrix.append([*values, number])
    return np.array(matrix, dtype=np.float64).reshape(-1, len(fields) + 1)


def _refuse_if_data(number: int, texts: list[str], header: Header, fields: list[Field]) -> None:
    """A footer, a comment or a repeated header has no reading at all. Anything else is a data row with a fault."""
    faults, readings = [], 0
    for field in fields:
        text = texts[field.column.index]
        try:
            readings += not math.isnan(field.parse(text))
        except ValueError as error:
            faults.append(f"{field.column.title}: {text.strip()[:40]!r} {error}.")
            readings += text.strip().lstrip("+-")[:1].isdigit()
    if readings:
        raise InputError(f"{header.grid.where}, row {number}, {faults[0]}")
