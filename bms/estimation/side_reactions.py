"""Sets up the side-reaction estimators, and runs their model as a plant."""

import math
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from bms.cell.electrode_stack import SideReaction
from bms.cell.file import Cell
from bms.cell.model import Simulation, scale_amounts
from bms.constants import GAS_J_PER_MOL_K, GAS_OVER_FARADAY_V_PER_K, REFERENCE_K
from bms.estimation.tuning import CONSTANTS, RATES, tuning_for
from bms.native import Structs, doubles, dtype_of, fill, lib
from hal.errors import InputError

SIDE_METHODS = {"rcsi": lib.BMS_RCSI, "rcsi-film": lib.BMS_RCSI_FILM, "two-step": lib.BMS_TWO_STEP}
SIDE_COLUMNS: tuple[str, ...] = dtype_of("bms_side_reaction_result").names or ()
MARKS = ("not estimated", "not observable", "observable")  # by `bms_side_reaction_mark`
ACCURACY_RANGES = {
    "noise_v": (1e-7, 1),
    "model_error_v": (0, 1),
    "current_error_a": (0, 1e4),
    "current_gain_error": (0, 0.2),
    "soc_error": (0, 0.5),
}
_REFERENCE_ANODE_V, _THERMAL_V = 0.1, GAS_OVER_FARADAY_V_PER_K * REFERENCE_K  # where the kernels' rate holds


class Accuracy(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How wrong the sensors and the model may be, as standard deviations. None takes the default."""

    noise_v: float | None = None  # white, of each voltage reading
    model_error_v: float | None = None  # lasting, of any shape; it replaces the cell file's `[error]`
    current_error_a: float | None = None  # the current sensor's offset
    current_gain_error: float | None = None  # and its gain, as a share of the reading
    soc_error: float | None = None  # of the given starting SOC

    def __post_init__(self) -> None:
        for name, (lowest, highest) in ACCURACY_RANGES.items():
            if (value := getattr(self, name)) is not None and not lowest <= value <= highest:
                raise InputError(f"{name}: {value:g} is out of range; give {lowest:g} to {highest:g}")


def side_setup(cell: Cell, method: str, accuracy: Accuracy) -> Structs:
    setup, reaction = Structs("bms_side_reaction_setup"), cell.side_reaction or SideReaction()
    defaults = {
        "noise_v": CONSTANTS["voltage_noise_v"],
        "model_error_v": -1.0,
        "current_error_a": RATES["offset_c"] * cell.capacity_ah,
        "soc_error": -1.0,
    }
    for name, default in defaults.items():
        setup.array[name] = default if getattr(accuracy, name) is None else getattr(accuracy, name)
    fields = setup.c[0]
    fields.method, fields.potential_v, fields.transfer = SIDE_METHODS[method], reaction.potential_v, reaction.transfer
    fields.activation_k = reaction.activation_j_per_mol / GAS_J_PER_MOL_K
    fields.film_ohm_per_ah = reaction.film_ohm_ah / cell.rated_ah**2
    return setup


def file_rate_a(cell: Cell) -> float:
    """The side current that the cell file gives, with the anode at 0.1 V and 25 °C."""
    reaction = cell.side_reaction or SideReaction()
    drive = math.exp(reaction.transfer * (reaction.potential_v - _REFERENCE_ANODE_V) / _THERMAL_V)
    return reaction.exchange_c * cell.rated_ah * drive


class SideReactionPlant:
    """The estimators' own model through one load, from rest. To them it is a cell with no model error."""

    def __init__(
        self, cell: Cell, dt_s: ArrayLike, current_a: ArrayLike, surface_c: ArrayLike, accuracy: Accuracy | None = None
    ) -> None:
        self.cell, self.setup = cell, side_setup(cell, "rcsi", accuracy or Accuracy())
        self._load = [np.array(column, dtype=float) for column in np.broadcast_arrays(dt_s, current_a, surface_c)]
        self._tuning = Structs("bms_tuning")
        fill(self._tuning.array, tuning_for(cell))

    def run(
        self,
        soc: float,
        *,
        rate_a: float = 0.0,
        film_ohm: float = 0.0,
        capacity: float = 1.0,
        lithium: float = 1.0,
        resistance: float = 1.0,
        offset_a: float = 0.0,
        soc_shift: float = 0.0,
    ) -> NDArray[Any]:
        """Rows of `bms_side_reaction_row`. `capacity`, `lithium` and `resistance` are factors on the cell file's."""
        cells, model = Simulation(self.cell, soc).cells, self.cell.model
        scale_amounts(model, cells, capacity * lithium, capacity, capacity)
        cells.array["resistance_scale"] = resistance
        dt_s, current_a, surface_c = self._load
        rows, truth = Structs("bms_side_reaction_row", len(dt_s)), [rate_a, soc_shift, film_ohm, 0.0]
        load = [doubles(column) for column in (dt_s, current_a + offset_a, surface_c)]
        lib.bms_side_reaction_simulate(model.c, self._tuning.c, self.setup.c, cells.c, truth, len(dt_s), *load, rows.c)
        return rows.array
