"""Passes what is learnt between the schema and the kernels. Fields pair off by name, and None is NaN."""

import math
from typing import Any

import msgspec

from bms.estimation.state.snapshot import Learnt
from bms.native import Structs, lib


def take(pack: Any) -> dict[str, Any]:
    whole, cells = Structs("bms_learnt"), Structs("bms_learnt_cell", pack.setup.cells)
    lib.bms_learnt_get(pack, whole.c, cells.c)
    return _plain(whole.array[0]) | {"cells": [_plain(cell) for cell in cells.array]}


def put(pack: Any, learnt: Learnt) -> None:
    """Into a pack that has just been reset."""
    whole, cells = Structs("bms_learnt"), Structs("bms_learnt_cell", pack.setup.cells)
    for record, struct in zip([*whole.array, *cells.array], [learnt, *learnt.cells], strict=True):
        _fill(record, struct)
    lib.bms_learnt_put(pack, whole.c, cells.c)


def _plain(record: Any) -> dict[str, Any]:
    return {
        name: _plain(value) if value.dtype.names else None if math.isnan(value) else float(value)
        for name, value in zip(record.dtype.names, record, strict=True)
    }


def _fill(record: Any, struct: msgspec.Struct) -> None:
    for name in record.dtype.names:
        if isinstance(value := getattr(struct, name), msgspec.Struct):
            _fill(record[name], value)
        else:
            record[name] = math.nan if value is None else value
