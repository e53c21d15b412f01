"""One tick's result."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms.native import Floats, dtype_of
from bms.safety.faults import names_in

PACK_LAYOUT, CELL_LAYOUT = dtype_of("bms_estimate"), dtype_of("bms_cell_estimates")
COLUMNS: tuple[str, ...] = PACK_LAYOUT.names or ()
CELL_COLUMNS: tuple[str, ...] = CELL_LAYOUT.names or ()
_INDEX = {name: index for index, name in enumerate(COLUMNS)}
_DOUBLE, _ROW = struct.Struct("d"), struct.Struct(f"{len(COLUMNS)}d")
_LANES = CELL_LAYOUT[0].shape[0]


class CellEstimates:
    """Each name in `CELL_COLUMNS` is an array with a value for each cell."""

    __slots__ = ("_blocks", "_count", "_series")

    def __init__(self, raw: bytes, count: int, series: int) -> None:
        self._blocks = np.frombuffer(raw, CELL_LAYOUT, offset=PACK_LAYOUT.itemsize)
        self._count, self._series = count, series

    def __getattr__(self, name: str) -> Floats:
        if name not in CELL_COLUMNS:
            raise AttributeError(name)
        values = self._blocks[name].reshape(-1)[: self._count]
        return values if self._count == self._series else np.repeat(values, self._series)

    def __dir__(self) -> tuple[str, ...]:
        return CELL_COLUMNS


class Estimate:
    """Each name in `COLUMNS` is an attribute, for the pack. Later ticks do not change it."""

    __slots__ = ("_count", "_raw", "_series")

    def __init__(self, raw: bytes, count: int, series: int) -> None:
        self._raw, self._count, self._series = raw, count, series

    def __getattr__(self, name: str) -> Any:
        if name not in _INDEX:
            raise AttributeError(name)
        return _DOUBLE.unpack_from(self._raw, _DOUBLE.size * _INDEX[name])[0]

    def __dir__(self) -> list[str]:
        return [*COLUMNS, "cells", "faults"]

    def __repr__(self) -> str:
        return (
            f"Estimate(soc={self.soc:.4f}, soc_lo={self.soc_lo:.4f}, soc_hi={self.soc_hi:.4f}, soh={self.soh:.4f}, ...)"
        )

    def row(self) -> tuple[float, ...]:
        """The values of `COLUMNS`."""
        return _ROW.unpack_from(self._raw)

    def with_row(self, row: Sequence[float]) -> "Estimate":
        """One with these values of `COLUMNS`, and the same cells."""
        return Estimate(_ROW.pack(*row) + self._raw[_ROW.size :], self._count, self._series)

    @property
    def series(self) -> int:
        return self._series

    @property
    def doubles(self) -> bytes:
        """The values of `COLUMNS`, and then those of the cells."""
        return self._raw

    def cell_places(self) -> NDArray[np.int_]:
        """Where each cell's row of `CELL_COLUMNS` is among the `doubles`."""
        blocks, lanes = np.divmod(np.arange(self._series)[:, None] % self._count, _LANES)
        return len(COLUMNS) + (blocks * len(CELL_COLUMNS) + np.arange(len(CELL_COLUMNS))) * _LANES + lanes

    @property
    def ready(self) -> bool:
        """False until the cells have been heard. Until then the other values are priors, not estimates."""
        return bool(_DOUBLE.unpack_from(self._raw, _DOUBLE.size * _INDEX["ready"])[0])

    @property
    def fault_bits(self) -> float:
        """Read in every tick, and a property is quicker than `__getattr__`."""
        return _DOUBLE.unpack_from(self._raw, _DOUBLE.size * _INDEX["fault_bits"])[0]

    @property
    def faults(self) -> tuple[str, ...]:
        """The names of those that are active, in the pack or in any cell."""
        return names_in(self.fault_bits)

    @property
    def cells(self) -> CellEstimates:
        return CellEstimates(self._raw, self._count, self._series)
