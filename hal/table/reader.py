"""Opens a log and streams it as blocks."""

import gzip
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hal.errors import InputError
from hal.table.block import Block
from hal.table.options import TableOptions


class Table:
    def __init__(self, path: Path, need_voltage: bool) -> None:
        self.path = path
        self.notes: list[str] = []
        self.progress = 0.0
        self._open = gzip.open if path.suffix == ".gz" else open
        try:
            with self._open(path, "rt") as file:
                self._names = file.readline().strip().split(",")
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from error
        for name in ["time_s", "current_a"] + ["voltage_v"] * need_voltage:
            if name not in self._names:
                raise InputError(f"{path}: no column {name}")
        self.cell_count = next(n for n in itertools.count() if f"v{n + 1}" not in self._names)
        self.sensor_count = next(n for n in itertools.count() if f"t{n + 1}" not in self._names)
        self.has_temperature = "temperature_c" in self._names

    def blocks(self) -> Iterator[Block]:
        names = ["time_s", "current_a", "voltage_v", "temperature_c"]
        names += [f"v{n + 1}" for n in range(self.cell_count)] + [f"t{n + 1}" for n in range(self.sensor_count)]
        at = [self._names.index(name) if name in self._names else -1 for name in names]
        with self._open(self.path, "rt") as file:
            file.readline()
            while rows := [[*line.strip().split(","), ""] for line in itertools.islice(file, 8192)]:
                values = np.array([[float(row[i] or "nan") for i in at] for row in rows])
                split = 4 + self.cell_count
                yield Block(*values[:, :4].T.copy(), values[:, 4:split].copy(), values[:, split:].copy())
        self.progress = 1.0


def open_table(path: str | Path, options: TableOptions | None = None, *, need_voltage: bool = True) -> Table:
    return Table(Path(path), need_voltage)


def read_table(path: str | Path, options: TableOptions | None = None, *, need_voltage: bool = True) -> Block:
    return Block.join(list(open_table(path, options, need_voltage=need_voltage).blocks()))
