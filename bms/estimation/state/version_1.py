"""Reads what was learnt out of a version 1 snapshot, which is that release's structs as arrays by dotted name.

The layout and the figures here are those of release d44f5b5. They must not follow the kernels or the built-in cells.
"""

import hashlib
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from bms.cell.file import Cell
from bms.estimation.state.cache import doubles_in
from bms.estimation.state.carry_over import same_size
from bms.estimation.state.snapshot import DamagedError, OtherPackError, Snapshot
from bms.estimation.tuning import pulse_resistance_ohm
from bms.native import Floats

_LANES, _Z_95 = 16, 1.96
_MEASURES = ("negative", "positive", "lithium", "capacity_ah")
# The built-in cells' chemistry and ohm Ah, by their negative electrode over their positive, which is so at any size.
_BUILT_IN = {
    0.8830368: ("lfp", 0.0872624),  # a123-26650
    0.6982720: ("lco", 0.0790479),  # generic-lco
    1.1630473: ("lfp", 0.0703915),  # generic-lfp
    1.4054510: ("lmo", 0.0783965),  # generic-lmo
    0.7550728: ("nca", 0.0794125),  # generic-nca
    1.1084596: ("nmc", 0.0784972),  # generic-nmc
    0.6673622: ("nmc", 0.121553),  # lg-m50
    0.5330497: ("lco", 0.0201591),  # rahman-lco
    1.0000000: ("lfp", 0.0650505),  # zhou-lfp
    0.8966770: ("lmo", 0.00462634),  # zhou-lmo
}
_SOC_SLACK, _VOLTAGE_SLACK_V = 0.15, 0.15  # within which two curves of one chemistry agree
_FLAT_V = 0.15  # a curve that rises less than this from 30 to 80 % is flat
_FLAT_SOC_ERROR = 0.25  # that release was often tens of points off on one

_Lanes = Callable[[str], Floats]


def migrated(stored: Snapshot, cell: Cell, *, resume: bool) -> Snapshot:
    """As version 2, with no cache. The sensor's offset is left out, since that release learnt absurd ones."""
    try:
        with np.errstate(all="ignore"):
            return _migrated(stored, cell, resume)
    except OtherPackError:
        raise
    except (LookupError, TypeError, ValueError, OverflowError, zlib.error) as error:
        raise DamagedError(f"{type(error).__name__}: {error}") from None


def _migrated(stored: Snapshot, cell: Cell, resume: bool) -> Snapshot:
    arrays, count = stored["arrays"], stored["measured_cells"]
    pending_ah = doubles_in(arrays["blocks.pace.pending.charge_ah"])  # one for each block of cells

    def lanes(name: str) -> Floats:
        """A row for each of the array's quantities, and a column for each cell."""
        values = doubles_in(arrays[f"blocks.{name}"]).reshape(len(pending_ah), -1, _LANES)
        return values.transpose(1, 0, 2).reshape(-1, len(values) * _LANES)[:, :count]

    health = np.stack([lanes(f"health.{side}") for side in ("value", "low", "high")], axis=-1)
    soc_per_ah = lanes("soc_per_ah")[0]
    fresh_ah = float(1 / (soc_per_ah[0] * health[-1, 0, 0]))
    health[-1] *= fresh_ah
    soc = np.clip(lanes("published_soc")[0] - np.repeat(pending_ah, _LANES)[:count] * soc_per_ah, 0.0, 1.0)
    doubtful = not resume and cell.ocv_v(0.8) - cell.ocv_v(0.3) < _FLAT_V
    soc_error = np.clip(lanes("soc_margin")[0] / _Z_95, _FLAT_SOC_ERROR * doubtful, 1.0)
    known = lanes("belief_variance")[0] < 1.0

    chemistry: str = cell.chemistry
    file_ohm = pulse_resistance_ohm(cell)
    resistance = 1.0 + lanes("resistance.added")[0]
    if stored["cell"] != _hash_of(cell):  # Nothing else of its cell was stored, so that must be inferred.
        if built_in := _built_in(lanes):
            chemistry, file_ohm = built_in[0], built_in[1] / fresh_ah
        else:
            _check_voltage(lanes, soc, cell)
            if stored["history"]:
                file_ohm = stored["history"][-1]["resistance_ohm"] / (stored["series"] * resistance.mean())
    resistance_error = np.sqrt(lanes("resistance.variance")[0])

    def learnt_cell(index: int) -> dict[str, Any]:
        charge = {"soc": float(soc[index]), "soc_error": float(soc_error[index])} if known[index] else {}
        return charge | {
            "resistance_ohm": float(file_ohm * resistance[index]),
            "resistance_error_ohm": float(file_ohm * resistance_error[index]),
            **{
                name: dict(zip(("value", "low", "high"), measure[index].tolist(), strict=True))
                for name, measure in zip(_MEASURES, health, strict=True)
            },
        }

    return {
        "series": stored["series"],
        "chemistry": chemistry,
        "rated_ah": cell.rated_ah if same_size(fresh_ah, cell.capacity_ah) else fresh_ah,
        "fresh_ah": fresh_ah,
        "cycles": float(doubles_in(arrays["shared.travel"])[0] / 2),
        "running_s": float(doubles_in(arrays["shared.time_s"])[0]),
        "cells": [learnt_cell(index) for index in range(count)],
        "history": stored["history"],
        "latched": stored.get("latched", []),
    }


def _hash_of(cell: Cell) -> str:
    amounts = [cell.v_min, cell.v_max, cell.lithium_ah, cell.negative.capacity_ah, cell.positive.capacity_ah]
    numbers = np.array([*amounts, *cell.negative.ocp_v, *cell.positive.ocp_v], "<f4")
    return hashlib.sha256(numbers.tobytes()).hexdigest()[:16]


def _built_in(lanes: _Lanes) -> tuple[str, float] | None:
    negative, positive = lanes("health.value")[:2, 0]
    ratio = lanes("believed.negative_ah")[0, 0] / negative / (lanes("believed.positive_ah")[0, 0] / positive)
    return next((found for known, found in _BUILT_IN.items() if abs(ratio - known) < 1e-6), None)


def _check_voltage(lanes: _Lanes, soc: Floats, cell: Cell) -> None:
    """The last voltages must be those of this chemistry at about the stored SOC."""
    unloaded_v = lanes("soc.unloaded_v")[0]
    if (heard := unloaded_v > 0).any():
        at_v, at_soc = unloaded_v[heard].mean(), soc[heard].mean()
        lowest_v, highest_v = cell.ocv_v(np.clip([at_soc - _SOC_SLACK, at_soc + _SOC_SLACK], 0.0, 1.0))
        if not lowest_v - _VOLTAGE_SLACK_V <= at_v <= highest_v + _VOLTAGE_SLACK_V:
            raise OtherPackError(f"its cells had {at_v:.2f} V at {at_soc:.0%}, which is not {cell.chemistry}")
