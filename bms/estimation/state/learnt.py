"""Passes what is learnt between the schema and the kernels. Fields pair off by name, and None is NaN."""

import math
from statistics import median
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
    whole, cells = _structs(learnt)
    lib.bms_learnt_put(pack, whole.c, cells.c)


def resume(pack: Any, before: Learnt, after: Learnt) -> None:
    """Into a pack whose memory is as another cell file left it. `after` is `before`, restated for the present one."""
    whole, cells = _structs(after)
    shifts = [(new.soc or 0.0) - (old.soc or 0.0) for old, new in zip(before.cells, after.cells, strict=True)]
    lib.bms_learnt_resume(pack, whole.c, cells.c, before.fresh_ah, median(shifts))


def _structs(learnt: Learnt) -> tuple[Structs, Structs]:
    whole, cells = Structs("bms_learnt"), Structs("bms_learnt_cell", len(learnt.cells))
    for record, struct in zip([*whole.array, *cells.array], [learnt, *learnt.cells], strict=True):
        _fill(record, struct)
    return whole, cells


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
