"""Writes results as CSV, block by block. The file appears whole or not at all."""

import contextlib
import gzip
import itertools
import os
import secrets
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import TracebackType
from typing import BinaryIO, Self

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from hal.errors import InputError
from hal.logs.table.block import Floats

_EXACT_POWERS = np.array([float(10**n) for n in range(23)])
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_ROWS_AT_ONCE = 2048  # keeps the temporary Python floats in the processor's cache


class TableWriter:
    """A context manager. Numbers keep `digits` significant digits, `time_s` and integers all of theirs.

    NaN and infinities are written as blanks. A path ending in .gz is compressed, and "-" is standard output.
    """

    def __init__(self, path: str | Path, columns: Sequence[str], *, digits: int = 7) -> None:
        self._path = str(path)
        self._columns = list(columns)
        self._digits = digits
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        with _reporting(self._path), contextlib.ExitStack() as stack:
            self._file: BinaryIO | gzip.GzipFile = stack.enter_context(_destination(self._path))
            if self._path.lower().endswith(".gz"):
                self._file = stack.enter_context(gzip.GzipFile("", "wb", compresslevel=3, fileobj=self._file, mtime=0))
            self._file.write(b",".join(map(_text_field, self._columns)) + b"\n")
            self._stack = stack.pop_all()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        with _reporting(self._path):
            self._stack.__exit__(kind, error, traceback)

    def write(self, block: Mapping[str, ArrayLike]) -> None:
        """Append rows. `block` holds equally long numbers or strings for each column; other keys are ignored."""
        arrays = [np.asarray(block[name]) for name in self._columns]
        if len({len(array) for array in arrays}) != 1:
            raise ValueError("the columns of a block differ in length")
        for start in range(0, len(arrays[0]), _ROWS_AT_ONCE):
            lines = self._lines([array[start : start + _ROWS_AT_ONCE] for array in arrays])
            with _reporting(self._path):
                self._file.write(b"\n".join(lines) + b"\n")

    def _lines(self, arrays: list[NDArray]) -> Iterator[bytes]:
        parts: list[list[bytes]] = []
        named = zip(self._columns, arrays, strict=True)
        for kind, group in itertools.groupby(named, key=lambda item: item[1].dtype.kind):
            if kind == "f":
                rounded = [x if name == "time_s" else _round(x.astype(np.float64), self._digits) for name, x in group]
                parts.append(_number_fields(np.column_stack(rounded)))
            elif kind in "iub":
                parts.append(_number_fields(np.column_stack([x for _, x in group]) * 1))
            else:
                for _, array in group:
                    texts = array.tolist()
                    fields = {text: _text_field(str(text)) for text in set(texts)}
                    parts.append([fields[text] for text in texts])
        return map(b",".join, zip(*parts, strict=True))


@contextlib.contextmanager
def output_file(name: str) -> Iterator[BinaryIO]:
    """For output that is not a table. It too appears whole or not at all, and "-" is standard output."""
    with _reporting(name), _destination(name) as file:
        yield file


@contextlib.contextmanager
def _reporting(name: str) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise  # the reader of a pipe has seen enough, which is no fault of the input
    except OSError as error:
        raise InputError(
            f"{name}: cannot write it ({error.strerror}). Name a file in a writable folder with free space."
        ) from error


@contextlib.contextmanager
def _destination(name: str) -> Iterator[BinaryIO]:
    if name in ("-", "/dev/stdout"):
        sys.stdout.flush()
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    elif os.path.exists(name) and not os.path.isfile(name):  # a device or a pipe must not be replaced
        with open(name, "wb") as file:
            yield file
    else:
        target = Path(os.path.realpath(name))
        partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
        try:
            with partial.open("xb") as file:
                yield file
            if target.exists():
                shutil.copymode(target, partial)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def _round(values: Floats, digits: int) -> Floats:
    """The doubles nearest to short decimals, which a shortest-form printer then prints short."""
    with np.errstate(all="ignore"):
        places = digits - 1 - np.floor(np.log10(np.abs(values)))
        scale = _EXACT_POWERS[np.fmin(np.fmax(places, 0), len(_EXACT_POWERS) - 1).astype(np.intp)]
        rounded = np.rint(values * scale) / scale + 0.0  # adding zero turns -0.0 into 0.0
    tiny = (places >= len(_EXACT_POWERS)) & (values != 0)
    rounded[tiny] = [float(f"{value:.{digits}g}") for value in values[tiny].tolist()]
    return rounded


def _number_fields(matrix: NDArray) -> list[bytes]:
    # A JSON array of rows is CSV but for its brackets, and msgspec prints floats several times faster than Python.
    return msgspec.json.encode(matrix.tolist())[2:-2].replace(b"null", b"").split(b"],[")


def _text_field(text: str) -> bytes:
    if text.startswith(_FORMULA_STARTS):  # a spreadsheet would run it
        text = "'" + text
    if any(mark in text for mark in ',;"\t\r\n'):
        text = '"' + text.replace('"', '""') + '"'
    return text.encode()
