"""Sets a cell up for the Doyle-Fuller-Newman model."""

import functools
import math

import numpy as np
from msgspec.structs import replace

from bms.cell.electrode_stack import SALT_GRID, ElectrodeStack, SideReaction, over_salt
from bms.cell.file import Cell
from bms.cell.load import load_cell
from bms.cell.physics import electrolyte_lag_of, ohmic_of
from bms.constants import GAS_J_PER_MOL_K
from bms.native import Floats, Structs, lib

OVERRUN_V = 0.2  # beyond the cell's limits, so that a protection can be seen to trip
MOST_AGEING = 1e6
ENDINGS = ("", "under_voltage", "over_voltage", "electrolyte_depleted")  # by `bms_ending`
_LENDER = "lg-m50"
_MOST_WIDENING = 1000.0
_FIRST_OF_EACH_MODE = (0, 1, 2, 4, 7, 12, 20, 34, 58, 100, 190, 400)  # among the sphere's eigenmodes


class Dfn:
    """The model, and the insides of `count` rested cells. `ageing` multiplies the side reaction."""

    def __init__(self, cell: Cell, count: int, ageing: float) -> None:
        self.model, self.interiors = _compile(cell, ageing), Structs("bms_interior", count)
        self._anodes = self.interiors.array["electrode"][:, lib.BMS_ANODE]

    @property
    def side_current_a(self) -> Floats:
        """The rate at which each cell loses lithium."""
        return -self._anodes["side_a"].sum(axis=1)

    @property
    def film_ohm(self) -> Floats:
        """What each cell's film has added, with the reaction spread evenly."""
        return self.model.c[0].film_ohm_per_ah * self._anodes["lost_ah"].sum(axis=1)


def _compile(cell: Cell, ageing: float) -> Structs:
    compiled = Structs("bms_dfn")
    dfn, stack, side = compiled.array[0], stack_of(cell), cell.side_reaction or SideReaction()
    dfn["model"] = cell.model.array[0]
    dfn["model"]["ohmic_ohm"], dfn["model"]["lag_ohm"] = _unexplained_ohm(cell, stack)
    layers = {
        lib.BMS_ANODE: stack.negative,
        lib.BMS_CATHODE: stack.positive,
        lib.BMS_SEPARATOR: stack.separator,
    }
    for index, layer in layers.items():
        per_m = layer.thickness_m / stack.area_m2
        dfn["layer"][index] = (
            layer.porosity * layer.thickness_m * stack.area_m2,
            per_m / layer.transport_efficiency,
            per_m / getattr(layer, "conductivity_s_per_m", math.inf),
        )
    dfn["salt_mol_per_m3"], dfn["transference"] = stack.salt_mol_per_m3, stack.transference
    dfn["conductivity_s_per_m"] = over_salt(stack.conductivity_s_per_m, SALT_GRID)
    dfn["diffusivity_m2_per_s"] = over_salt(stack.diffusivity_m2_per_s, SALT_GRID)
    dfn["conductivity_k"] = stack.conductivity_j_per_mol / GAS_J_PER_MOL_K
    dfn["diffusivity_k"] = stack.diffusion_j_per_mol / GAS_J_PER_MOL_K
    dfn["mode_share"], dfn["mode_rate"] = sphere_modes()
    dfn["side_a"], dfn["side_k"] = ageing * side.exchange_c * cell.rated_ah, side.activation_j_per_mol / GAS_J_PER_MOL_K
    dfn["side_v"], dfn["side_transfer"] = side.potential_v, side.transfer
    dfn["film_ohm_per_ah"] = side.film_ohm_ah / cell.rated_ah**2
    dfn["lowest_v"], dfn["highest_v"] = cell.v_min - OVERRUN_V, cell.v_max + OVERRUN_V
    return compiled


def stack_of(cell: Cell) -> ElectrodeStack:
    """A cell with none borrows the LG M50's, made so wide that it resists no more than the cell does."""
    if cell.sandwich:
        return cell.sandwich
    lent, model = load_cell(_LENDER, cell.rated_ah).sandwich, cell.model.array[0]
    assert lent
    pairs = (ohmic_of(lent), model["ohmic_ohm"]), (electrolyte_lag_of(lent), model["lag_ohm"].sum(axis=0))
    least_share = min(own_ohm.min() / element.resistance_ohm[0] for element, own_ohm in pairs)
    return replace(
        lent,
        area_m2=lent.area_m2 / min(max(least_share, 1 / _MOST_WIDENING), 1.0),
        conductivity_j_per_mol=cell.ohmic.activation_j_per_mol,
        diffusion_j_per_mol=max((lag.activation_j_per_mol for lag in cell.lag), default=0.0),
    )


def _unexplained_ohm(cell: Cell, stack: ElectrodeStack) -> tuple[Floats, Floats]:
    """What is left of the file's ohmic resistance and its lags, once the layers' own are taken off."""
    model = cell.model.array[0]
    ohmic_ohm, lags_ohm = model["ohmic_ohm"] - ohmic_of(stack).resistance_ohm[0], model["lag_ohm"].sum(axis=0)
    left_ohm = lags_ohm - electrolyte_lag_of(stack).resistance_ohm[0] + np.minimum(ohmic_ohm, 0.0)
    return np.maximum(ohmic_ohm, 0.0), model["lag_ohm"] * np.maximum(left_ohm, 0.0) / np.maximum(lags_ohm, 1e-30)


@functools.cache
def sphere_modes() -> tuple[Floats, Floats]:
    """Shares and rates. The quick eigenmodes are merged in groups, at their geometric mean rate."""
    turns = np.pi * np.arange(1, 5000)
    roots = turns + np.pi / 2
    for _ in range(12):
        roots = turns + np.arctan(roots)  # of tan x = x
    shares = np.add.reduceat(10 / roots**2, _FIRST_OF_EACH_MODE)
    rates = np.exp(np.add.reduceat(10 / roots**2 * np.log(roots**2), _FIRST_OF_EACH_MODE) / shares)
    shares[-1] += 1 - shares.sum()
    return shares, rates
