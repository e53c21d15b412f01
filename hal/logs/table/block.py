"""Consecutive rows of a log, in the project's units."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Signals = dict[str, Floats]  # for each part of the layout and for "row": rows x fields


@dataclass(frozen=True)
class Block:
    """One entry for each data row. NaN is a blank reading or an absent column. Every array is C-contiguous."""

    time_s: Floats  # never NaN, never decreasing
    current_a: Floats  # positive on discharge
    voltage_v: Floats
    temperature_c: Floats
    cell_voltages_v: Floats  # rows x cells; no columns without v1..vN
    cell_temperatures_c: Floats  # rows x sensors; no columns without t1..tN

    def __len__(self) -> int:
        return len(self.time_s)

    @staticmethod
    def join(blocks: Sequence["Block"]) -> "Block":
        return Block(*(np.concatenate([getattr(block, field.name) for block in blocks]) for field in fields(Block)))
