"""The sheets of an Excel workbook as grids."""

import contextlib
import datetime
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hal.errors import InputError
from hal.logs.table.grid import HEAD_ROWS, Chunk, Grid, Row, batches

MAX_UNPACKED_BYTES = 500_000_000
_MAX_SHEET_ROWS = 1 << 20  # Excel's own limit
_SUMMARY = re.compile(r"statistic|summary|^(step|cycle)s?$", re.IGNORECASE)


def sheet_grids(path: Path, sheet: str | None) -> list[Grid]:
    """The named sheet, or each that may hold the samples."""
    with _opened(path) as book:
        names = [each.title for each in book.worksheets]
    if sheet is not None and sheet not in names:
        raise InputError(f"{path}: there is no sheet {sheet!r}. Give --sheet one of: {', '.join(names)}.")
    # Cyclers continue a full sheet "Channel_1" on "Channel_1_1", "Channel_1_2" and so on.
    sequels = {name: [other for other in names if re.fullmatch(re.escape(name) + r"_+\d+", other)] for name in names}
    firsts = [name for name in names if not any(name in later for later in sequels.values())]
    chosen = [sheet] if sheet is not None else [name for name in firsts if not _SUMMARY.search(name)] or firsts
    return [SheetGrid(path, [name, *sequels[name]]) for name in chosen]


class SheetGrid(Grid):
    def __init__(self, path: Path, sheets: list[str]) -> None:
        self.where = f"{path}, sheet {' + '.join(map(repr, sheets))}"
        self.notes = [f"the samples are on sheet {' + '.join(map(repr, sheets))} (--sheet)"]
        self._path, self._sheets = path, sheets

    def head(self) -> Iterator[Row]:
        with _opened(self._path) as book:
            return iter(list(itertools.islice(_rows(book[self._sheets[0]]), HEAD_ROWS)))

    def chunks(self, first_row: int) -> Iterator[Chunk]:
        with _opened(self._path) as book:
            total, done = sum(book[name].max_row or _MAX_SHEET_ROWS for name in self._sheets), 0
            rows = itertools.chain.from_iterable(_rows(book[name]) for name in self._sheets)
            for batch in batches(itertools.islice(rows, first_row - 1, None)):
                done += len(batch)
                yield Chunk(batch, min(done / total, 1.0))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{path}: reading a workbook needs openpyxl. Run pip install 'bms-runtime[xlsx]', or save the sheet as CSV."
        ) from None
    try:
        with path.open("rb") as file:  # given a name, openpyxl would insist on its suffix
            if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{path}: the workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB. "
                    "Save the sheet as CSV, which has no limit."
                )
            with warnings.catch_warnings(action="ignore"):  # about styles and other things that are not read
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            yield book
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(
            f"{path}: this is not a readable .xlsx workbook ({error}). Unpack an archive; save a sheet as CSV."
        ) from error


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some exporters state a size of one cell
    for number, values in enumerate(itertools.islice(sheet.iter_rows(values_only=True), _MAX_SHEET_ROWS), 1):
        fields = [_text(value) for value in values]
        while fields and not fields[-1]:
            fields.pop()
        yield number, fields


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        return f"0:00:{value.total_seconds():f}"
    return "" if value is None else str(value)
