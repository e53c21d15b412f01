"""Delimited text as a grid: compression, encoding, lines and quoting."""

import codecs
import contextlib
import csv
import gzip
import io
import itertools
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from hal.errors import InputError
from hal.logs.table.grid import CHUNK_ROWS, HEAD_ROWS, Chunk, Grid, Row
from hal.logs.table.options import TableOptions

if TYPE_CHECKING:
    from _csv import Reader

MAX_LINE_CHARS = 100_000
_CHUNK_CHARS = 1 << 20
_BATCH_CHARS = 1 << 12
_HEAD_BYTES = 1 << 16
_HEADER_SPAN = 50  # lines that one row above the data may cover, through line breaks in quoted names
_DEBRIS = re.compile(r"\0|\ufeff|\x1b\[[\d;]*m")  # of power cuts, joined files and coloured terminals
_QUOTED_LINE = re.compile(r'"((?:[^"]|"")*+)"[,;\t]*\s*')
_SEPARATORS = {"tab": "\t", "semicolon": ";", "comma": ",", "bar": "|", "space": " "}
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def text_grids(path: Path, options: TableOptions) -> list[Grid]:
    """The file as split by each separator that it may have, the least ambiguous first."""
    encoding = options.encoding or _detect_encoding(path)
    try:
        io.TextIOWrapper(io.BytesIO(), encoding)
    except LookupError:
        raise InputError(f"{path}: --encoding {encoding} is unknown. Use a name such as utf-8 or cp1252.") from None
    separators = list(_SEPARATORS.values())
    if options.separator is not None:
        separators = [_SEPARATORS.get(options.separator, options.separator.replace("\\t", "\t"))]
        if len(separators[0]) != 1 or separators[0] in '"\r\n':
            raise InputError(f"{path}: --separator takes one character, 'tab' or 'space', not {options.separator!r}.")
    with _unpacked(path) as (file, _):
        head = _take(_lines(path, file, encoding), HEAD_ROWS, 8 * _CHUNK_CHARS)
    if not any(map(str.strip, head)):
        raise InputError(f"{path}: the file is empty. Export the log again.")
    notes = []
    if encoding == "cp1252" and not options.encoding:
        notes.append("the text is not UTF-8 and is read as cp1252 (--encoding)")
    last = [line for line in head if line.strip()][-20:]
    quoted = 2 * sum(1 for line in last if _QUOTED_LINE.fullmatch(line)) > len(last)
    if quoted:
        notes.append("each line is one quoted field and is read without those quotes")
        head = list(map(_unquoted, head))
    return [TextGrid(path, encoding, separator, head, notes, quoted=quoted) for separator in separators]


def _unquoted(line: str) -> str:
    match = _QUOTED_LINE.fullmatch(line)
    return match[1].replace('""', '"') + "\n" if match else line


class TextGrid(Grid):
    def __init__(
        self, path: Path, encoding: str, separator: str, head: list[str], notes: list[str], *, quoted: bool
    ) -> None:
        self._quoted = quoted
        self.where, self.notes = str(path), notes
        self._path, self._encoding, self._separator, self._head = path, encoding, separator, head

    def head(self) -> Iterator[Row]:
        at = 0
        while at < len(self._head):
            reader = self._reader(iter(self._head[at : at + _HEADER_SPAN]))
            try:
                fields, used = next(reader), reader.line_num
            except csv.Error:
                fields, used = self._head[at].split(self._separator), 1
            yield at + 1, fields
            at += used

    def chunks(self, first_row: int) -> Iterator[Chunk]:
        with _unpacked(self._path) as (file, packed):
            size = max(self._path.stat().st_size, 1)
            source: Iterator[str] = itertools.islice(_lines(self._path, file, self._encoding), first_row - 1, None)
            if self._quoted:
                source = map(_unquoted, source)
            number = first_row
            while lines := _take(source, CHUNK_ROWS, _CHUNK_CHARS):
                progress = min(packed.tell() / size, 1.0)
                if len(lines) > 1:
                    lines[-1] = self._without_cut_field(lines[-1], lines[-2])
                if self._separator == " " or any('"' in line for line in lines):
                    rows, used = self._quoted_rows(lines, source, number)
                    yield Chunk(rows, progress)
                else:
                    used = len(lines)
                    yield Chunk(enumerate(map(self._split, lines), number), progress, lines, self._separator)
                number += used

    def _without_cut_field(self, line: str, previous: str) -> str:
        """A logger that loses power leaves a short last line, whose last number may have lost digits."""
        if line.endswith("\n") or line.count(self._separator) >= previous.rstrip(self._separator + "\n").count(
            self._separator
        ):
            return line
        return line.rpartition(self._separator)[0]

    def _split(self, line: str) -> list[str]:
        return line.split(self._separator)

    def _reader(self, lines: Iterator[str]) -> "Reader":
        if self._separator == " ":
            lines = (" ".join(line.split()) for line in lines)
        return csv.reader(lines, delimiter=self._separator, skipinitialspace=self._separator != " ", strict=True)

    def _quoted_rows(self, lines: list[str], more: Iterator[str], number: int) -> tuple[list[Row], int]:
        """The rows that start in `lines`, the last of which may run on into `more`, and the lines that they cover."""
        reader = self._reader(itertools.chain(lines, more))
        rows = []
        while reader.line_num < len(lines):
            start = number + reader.line_num
            try:
                rows.append((start, next(reader)))
            except csv.Error:
                raise InputError(f"{self.where}, row {start}: a quotation mark is unmatched. Remove it.") from None
        return rows, reader.line_num


@contextlib.contextmanager
def _unpacked(path: Path) -> Iterator[tuple[BinaryIO | gzip.GzipFile, BinaryIO]]:
    """The file's content, and the file itself, whose position measures progress."""
    try:
        with path.open("rb") as packed:
            yield gzip.GzipFile(fileobj=packed) if packed.peek(2).startswith(b"\x1f\x8b") else packed, packed
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip data is damaged or cut short ({error}). Copy the file again.") from error
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the file and its permissions.") from error
    except UnicodeError as error:
        raise InputError(f"{path}: cannot decode it ({error}). Give the right --encoding.") from error


def _detect_encoding(path: Path) -> str:
    with _unpacked(path) as (file, _):
        start = file.read(_HEAD_BYTES)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[:256:2].count(0), start[1:256:2].count(0)
    if abs(even - odd) > len(start[:256]) / 3:  # Latin text in UTF-16 has a zero in every other byte
        return "utf-16-be" if even > odd else "utf-16-le"
    if sum(map(start.count, [*range(1, 9), *range(14, 26)])) > len(start) / 50:
        raise InputError(f"{path}: this is binary data, not a table. Export it as CSV, text or .xlsx.")
    text = start.decode("utf-8", "ignore")
    return "cp1252" if text.isascii() and not start[:-3].isascii() else "utf-8"


def _lines(path: Path, file: BinaryIO | gzip.GzipFile, encoding: str) -> Iterator[str]:
    # Bytes that do not decode can only spoil a name or a number, and either is then reported.
    text, number = io.TextIOWrapper(file, encoding, errors="replace"), 0
    try:
        while batch := text.read(_BATCH_CHARS) + text.readline(MAX_LINE_CHARS + 1):
            lines = io.StringIO(batch).readlines()
            number += len(lines)
            too_long = len(lines[-1]) > MAX_LINE_CHARS  # no other line can be, in a batch so short
            if too_long:
                lines.pop()
            clean = batch.isascii() and "\0" not in batch and "\x1b" not in batch
            yield from lines if clean else (_DEBRIS.sub("", line) for line in lines)
            if too_long:
                raise InputError(
                    f"{path}, row {number}: the line is longer than the limit of {MAX_LINE_CHARS:,} characters. "
                    "Export the log as a table with one sample on each line."
                )
    finally:
        if not file.closed:
            text.detach()


def _take(source: Iterator[str], max_lines: int, max_chars: int) -> list[str]:
    lines = []
    for line in itertools.islice(source, max_lines):
        lines.append(line)
        max_chars -= len(line)
        if max_chars <= 0:
            break
    return lines
