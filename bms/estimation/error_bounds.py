"""How well a load lets each quantity be known, from the voltage's sensitivity to it (Zhou 2017, 3.5 and 5.7)."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bms.constants import Z_95
from bms.estimation.side_reactions import SideReactionPlant, file_rate_a
from bms.estimation.tuning import pulse_resistance_ohm
from bms.native import Floats

SWAMPED = 1 / 3  # of a quantity's size, as in the kernels
SOC_ERROR = 0.02  # unless one is given
UNITS = {"soc": "", "capacity": "Ah", "lithium": "Ah", "resistance": "Ohm", "side_current": "A", "film": "Ohm"}
_FILM_LOSS = 0.1  # the film's size is what it would be, had it taken this share of the capacity
_RANK_TOLERANCE = 1e-7  # about the error of a difference quotient


class Bound(NamedTuple):
    """Half widths at 95 %, by cause. They are infinite for a quantity that the readings do not determine."""

    noise: float  # the Cramér-Rao bound
    model: float  # the most that a lasting error of that size can do
    shaped: Mapping[str, float]

    @property
    def total(self) -> float:
        return math.hypot(self.noise, self.model, *self.shaped.values())


class Knowable(NamedTuple):
    size: float  # what the bound is held against
    alone: Bound
    together: Bound

    def is_observable(self, bound: Bound) -> bool:
        return bound.total < SWAMPED * self.size


def error_bound(
    sensitivities: Mapping[str, ArrayLike],
    noise: float,
    model_error: ArrayLike = 0.0,
    shaped: Mapping[str, ArrayLike] | None = None,
) -> dict[str, Bound]:
    """The error of a least-squares fit of all these quantities at once.

    Each of `sensitivities` is the change in every reading for one unit of a quantity. The errors are standard
    deviations: `noise` is white, `model_error` lasts and may have any shape, and each of `shaped` is the change in
    every reading that one lasting error makes.
    """
    columns = np.column_stack([np.asarray(column, dtype=float) for column in sensitivities.values()])
    lasting = float(np.linalg.norm(np.broadcast_to(model_error, len(columns))))
    scales = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    columns = columns / scales
    bounds = {}
    for index, name in enumerate(sensitivities):
        # Only the part that no other quantity can mimic informs. Its square over the noise's is the Fisher information.
        column, others = columns[:, index], np.delete(columns, index, axis=1)
        own = column - others @ np.linalg.lstsq(others, column, rcond=_RANK_TOLERANCE)[0]
        length = float(np.linalg.norm(own))
        if length < _RANK_TOLERANCE:
            bounds[name] = Bound(math.inf, math.inf, dict.fromkeys(shaped or (), math.inf))
            continue
        gain = Z_95 / (length * float(scales[index]))
        biases = {source: gain * abs(float(own @ error)) / length for source, error in (shaped or {}).items()}
        bounds[name] = Bound(gain * noise, gain * lasting, biases)
    return bounds


def sensitivities_of(plant: SideReactionPlant, soc0: float) -> dict[str, Floats]:
    """Volts for each of the `UNITS`, by central differences. The side current is its mean over the rows."""
    cell = plant.cell
    rate_a = file_rate_a(cell)
    drive = plant.run(soc0, rate_a=1e-12)["side_current_a"].mean() / 1e-12

    def slope(key: str, middle: float, step: float) -> Floats:
        above, below = (plant.run(soc0, **{"rate_a": rate_a, key: middle + change}) for change in (step, -step))
        return (above["voltage_v"] - below["voltage_v"]) / (2 * step)

    return {
        "soc": slope("soc_shift", 0.0, 1e-3),
        "capacity": slope("capacity", 1.0, 1e-3) / cell.capacity_ah,
        "lithium": slope("lithium", 1.0, 1e-3) / cell.lithium_ah,
        "resistance": slope("resistance", 1.0, 1e-3) / pulse_resistance_ohm(cell),
        "side_current": slope("rate_a", rate_a, 1e-6 * cell.capacity_ah / drive) / drive,
        "film": slope("film_ohm", 0.0, pulse_resistance_ohm(cell)),
        "offset": slope("offset_a", 0.0, 1e-5 * cell.capacity_ah),
    }


def cell_bounds(plant: SideReactionPlant, soc0: float, read: ArrayLike = True) -> dict[str, Knowable]:
    """For each of `UNITS`, through the plant's load and with its accuracy. `read` marks the rows with a voltage."""
    cell, errors = plant.cell, plant.setup.c[0]
    rows = plant.run(soc0, rate_a=file_rate_a(cell))
    read = np.broadcast_to(read, len(rows))
    slopes = {name: column[read] for name, column in sensitivities_of(plant, soc0).items()}
    current_v = slopes.pop("offset") * errors.current_error_a
    soc_v = slopes["soc"] * (errors.soc_error if errors.soc_error >= 0 else SOC_ERROR)

    def fit(*names: str) -> dict[str, Bound]:
        shaped = {"current": current_v, "soc": soc_v * ("soc" not in names)}
        return error_bound({name: slopes[name] for name in names}, errors.noise_v, rows["model_error_v"][read], shaped)

    sizes = {
        "soc": 1.0,
        "capacity": cell.capacity_ah,
        "lithium": cell.lithium_ah,
        "resistance": pulse_resistance_ohm(cell),
        "side_current": float(rows["side_current_a"].mean()),
        "film": errors.film_ohm_per_ah * _FILM_LOSS * cell.capacity_ah,
    }
    together = fit(*UNITS)
    return {name: Knowable(sizes[name], fit(name)[name], together[name]) for name in UNITS}
