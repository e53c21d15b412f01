"""Runs of the C model from a compiled model and a given start, with or without their derivatives."""

import numpy as np
from numpy.typing import NDArray

from bms.native import Floats, Structs, aligned_zeros, doubles, ffi, lib


def simulate(
    models: Structs, cells: Structs, dt_s: Floats, current_a: Floats, surface_c: Floats
) -> tuple[Floats, Floats]:
    """The voltage and SOC of the first cell under the first model. The cell stays as it is."""
    voltage_v, soc = np.empty((2, len(dt_s)))
    columns = _columns(dt_s, current_a, surface_c, voltage_v, soc)
    lib.bms_cell_simulate(models.c, ffi.new("bms_cell *", cells.c[0]), len(dt_s), *columns, ffi.NULL)
    return voltage_v, soc


def step_each(models: Structs, cells: Structs, dt_s: float, currents_a: Floats, surface_c: float) -> None:
    """Steps each cell once, under its own model and current."""
    unused = ffi.new("double[2]")
    for index, current_a in enumerate(currents_a.tolist()):
        row = [dt_s], [current_a], [surface_c]
        lib.bms_cell_simulate(models.c + index, cells.c + index, 1, *row, unused, unused + 1, ffi.NULL)


def tangents_of(structs: Structs, step: float) -> Floats:
    """A row for each double of the struct: its slopes from the first of `structs` towards each of the others."""
    values = structs.array.view(float).reshape(len(structs.array), -1)
    return np.divide((values[1:] - values[0]).T, step, out=aligned_zeros(values[1:].T.shape))


def voltage_slopes(
    models: Structs,
    cells: Structs,
    tangents: tuple[Floats, Floats, Floats],
    log: tuple[Floats, Floats, Floats],
    wanted: NDArray[np.bool_],
) -> tuple[Floats, Floats]:
    """The voltage of `simulate` for the `log`, and its derivatives at the `wanted` rows.

    `tangents` are those of the model, the cell and the current. The first cell and its tangents are used up.
    """
    count, voltage_v = len(tangents[2]), simulate(models, cells, *log)[0]
    slopes_v, room = aligned_zeros((int(wanted.sum()), count)), aligned_zeros((count,))
    model, cell, current, ocv = map(doubles, (*tangents, room))
    along = ffi.new(
        "bms_tangents *", {"count": count, "model": model, "cell": cell, "current_a": current, "ocv_v": ocv}
    )
    flags = ffi.from_buffer("unsigned char[]", wanted)
    lib.bms_cell_sensitivities(
        models.c, cells.c, along, len(wanted), *_columns(*log, voltage_v), flags, doubles(slopes_v)
    )
    return voltage_v, slopes_v


def _columns(*columns: Floats) -> list[object]:
    return [doubles(np.ascontiguousarray(column, dtype=float)) for column in columns]
