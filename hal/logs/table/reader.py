"""Opens a log and streams it as blocks."""

import itertools
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hal.errors import InputError
from hal.logs.table.block import Block, Floats, Signals
from hal.logs.table.grid import Grid
from hal.logs.table.header import Header, find_header
from hal.logs.table.history import as_columns
from hal.logs.table.layers import records_only
from hal.logs.table.layout import plan_layout
from hal.logs.table.options import TableOptions
from hal.logs.table.repairs import paired, without_lone_zeros
from hal.logs.table.sign import Evidence, judge
from hal.logs.table.text import text_grids
from hal.logs.table.timeline import Timeline
from hal.logs.table.times import ClockParser, SerialParser, StampParser
from hal.logs.table.values import parse_chunk
from hal.logs.table.workbook import SheetGrid, sheet_grids

MAX_ROWS_IN_MEMORY = 5_000_000
MAX_VALUES_IN_MEMORY = 50_000_000
_OWN_SIGN_ROWS = 20_000  # how far a log with the project's own header is checked against its voltage
_INFER_ALL = TableOptions()


class Table:
    """A log whose layout and sign are settled. It holds no file open between calls."""

    def __init__(self, path: Path, options: TableOptions, need_voltage: bool) -> None:
        self.path = path
        self._options = options
        self._header = _header_of(path, options)
        self._where = self._header.grid.where
        self._noted: set[str] = set()
        self.notes = list(self._header.grid.notes)
        """What was inferred. Reading the blocks can add to it."""
        self.progress = 0.0
        """The fraction of the file that `blocks` has read."""
        self._layout = plan_layout(self._header, options, self.notes, need_voltage=need_voltage)
        self.cell_count = len(self._layout.cells)
        self.sensor_count = len(self._layout.sensors)
        self.has_voltage = bool(self._layout.voltage)  # or else the blocks have the sum of the cells
        self.has_temperature = bool(self._layout.temperature)
        self._sign = self._settle_sign()
        self.progress = 0.0

    def blocks(self) -> Iterator[Block]:
        """Every data row, oldest first, in constant memory. Each call starts afresh."""
        parsers = {type(field.parse) for field in self._layout.time}
        timeline = Timeline(
            self._where,
            self._note,
            dated=StampParser in parsers or SerialParser in parsers,
            clock=ClockParser in parsers,
            per_step=self._layout.step_time,
            join=self._options.time_restarts == "join",
        )
        parts = ["time", "current", "voltage", "temperature", "cells", "sensors"] + ["mode"] * (self._sign == 0)
        for signals in self._signals(parts):
            time_s = signals["time"].sum(axis=1)
            if self._layout.time[0].scale != 1:
                time_s = np.round(time_s, 6)
            yield Block(
                time_s=timeline(time_s, signals["row"][:, 0]),
                current_a=self._signed(signals) + 0.0,  # adding zero turns -0.0 into 0.0
                voltage_v=_voltage_v(signals),
                temperature_c=_mean(signals["temperature"]),
                cell_voltages_v=np.ascontiguousarray(signals["cells"]),
                cell_temperatures_c=np.ascontiguousarray(signals["sensors"]),
            )
        self.progress = 1.0

    def _note(self, kind: str, text: str) -> None:
        if kind not in self._noted:
            self._noted.add(kind)
            self.notes.append(text)

    def _signals(self, parts: list[str]) -> Iterator[Signals]:
        groups = [getattr(self._layout, part) for part in parts]
        fields = list(itertools.chain.from_iterable(groups))
        edges = np.cumsum([len(group) for group in groups])

        def parsed() -> Iterator[Floats]:
            for chunk in self._header.grid.chunks(self._header.first_row):
                self.progress = chunk.progress
                if len(matrix := parse_chunk(chunk, self._header, fields, self._note)):
                    yield matrix

        rest = parsed()
        first = next(rest, None)
        if first is None:
            raise InputError(f"{self._where}: the chosen columns hold no readings. Check the --*-column flags.")
        matrices: Iterator[Floats] = itertools.chain([first], rest)
        steps_s = np.diff(first[:, : edges[0]].sum(axis=1))
        if np.sum(steps_s < 0) > 1 + 100 * np.sum(steps_s > 0):
            self._note("reversed", "the rows run from newest to oldest and are read in reverse")
            matrices = _reversed(matrices)
        signals: Iterator[Signals] = (
            dict(zip([*parts, "row"], np.split(matrix, edges, axis=1), strict=True)) for matrix in matrices
        )
        if len(self._layout.time) == 1 and not self._layout.step_time:
            signals = without_lone_zeros(signals, self._note)
        yield from paired(signals, self._note)

    def _settle_sign(self) -> int:
        layout = self._layout
        if self._options.positive or len(layout.current) > 1:
            return -1 if self._options.positive == "charge" and len(layout.current) == 1 else 1
        evidence, rows = Evidence(), 0
        for signals in self._signals(
            ["time", "current", "voltage", "mode", "counters"] + ["cells"] * (not layout.voltage)
        ):
            evidence.add(signals["current"][:, 0], _voltage_v(signals), _mean(signals["mode"]), signals["counters"])
            rows += len(signals["row"])
            if layout.mode:
                settled = evidence.modes.settled
            else:
                settled = evidence.counters.settled or bool(evidence.steps.certain_sign() and not evidence.one_sided)
                settled = settled or (layout.own_current and rows >= _OWN_SIGN_ROWS)
            if settled:
                break
        try:
            verdict = judge(evidence, own_name=layout.own_current, has_voltage=bool(layout.voltage or layout.cells))
        except ValueError as cause:
            raise InputError(f"{self._where}, {layout.current[0].column.title}: {cause}") from None
        if verdict.note:
            self.notes.append(f"{verdict.note} (--positive)")
        return verdict.sign

    def _signed(self, signals: Signals) -> Floats:
        current = signals["current"]
        if current.shape[1] == 2:  # a logger may leave the idle direction blank
            net = np.nansum(np.abs(current) * [1, -1], axis=1)
            return np.where(np.isnan(current).all(axis=1), np.nan, net)
        if self._sign:
            return current[:, 0] * self._sign
        direction, size = signals["mode"][:, 0], current[:, 0]
        signed = np.where((direction == 0) | (size == 0), size, direction * np.abs(size))
        if (lost := np.isnan(signed) & ~np.isnan(size)).any():
            row = signals["row"][lost.argmax(), 0]
            self._note("mode", f"the mode at row {row:.0f} names no direction; the current of such rows is left blank")
        return signed


def open_table(path: str | Path, options: TableOptions = _INFER_ALL, *, need_voltage: bool = True) -> Table:
    """Raises InputError for a file that is no log or is ambiguous; `blocks` does for a bad row further on."""
    return Table(Path(path), options, need_voltage)


def read_table(
    path: str | Path, options: TableOptions = _INFER_ALL, *, need_voltage: bool = True, notes: list[str] | None = None
) -> Block:
    """The whole log, up to MAX_ROWS_IN_MEMORY rows and MAX_VALUES_IN_MEMORY values. Appends its notes to `notes`."""
    table = open_table(path, options, need_voltage=need_voltage)
    limit = min(MAX_ROWS_IN_MEMORY, MAX_VALUES_IN_MEMORY // (4 + table.cell_count + table.sensor_count))
    blocks, rows = [], 0
    for block in table.blocks():
        blocks.append(block)
        rows += len(block)
        if rows > limit:
            raise InputError(f"{path}: more than the {limit:,} rows that fit in memory at once. Use a part of the log.")
    if notes is not None:
        notes.extend(table.notes)
    return Block.join(blocks)


def _header_of(path: Path, options: TableOptions) -> Header:
    grids = grids_of(path, options)
    return find_header(
        [as_columns(records_only(grid)) for grid in grids],
        options,
        exclusive=any(isinstance(grid, SheetGrid) for grid in grids),
    )


def grids_of(path: Path, options: TableOptions) -> list[Grid]:
    """Each way to see the file as rows of fields: a workbook's sheets, or text split by each separator."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError(
                f"{path}: this is a folder, a pipe or a device. Name a file, as it is read more than once."
            )
        with path.open("rb") as file:
            magic = file.read(4)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the name and its permissions.") from error
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path}: this is an old .xls or an encrypted workbook. Save it as plain .xlsx or CSV.")
    return sheet_grids(path, options.sheet) if magic == b"PK\x03\x04" else text_grids(path, options)


def _reversed(matrices: Iterator[Floats]) -> Iterator[Floats]:
    with tempfile.TemporaryFile() as spool:
        starts = []
        for matrix in matrices:
            starts.append(spool.tell())
            np.save(spool, matrix[::-1])
        for start in reversed(starts):
            spool.seek(start)
            yield np.load(spool)


def _voltage_v(signals: Signals) -> Floats:
    if not signals["voltage"].shape[1] and signals["cells"].shape[1]:
        return signals["cells"].sum(axis=1)
    return _mean(signals["voltage"])


def _mean(columns: Floats) -> Floats:
    """Of the readings on each row; NaN where it has none."""
    with np.errstate(invalid="ignore"):
        return np.nansum(columns, axis=1) / np.count_nonzero(~np.isnan(columns), axis=1)
