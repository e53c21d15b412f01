"""A cell file's optional tables for the inside of the cell: the porous layers and the side reaction."""

from typing import Annotated

import numpy as np
from msgspec import Meta
from numpy.typing import ArrayLike

from bms.native import Floats, lib
from bms.toml_table import Activation, Fraction, Positive, Table

SALT_GRID = np.linspace(0.0, lib.BMS_SALT_SPAN, lib.BMS_SALT_POINTS)  # over the initial concentration

Share = Annotated[float, Meta(ge=1e-4, le=1)]
OverSalt = Annotated[tuple[Annotated[float, Meta(ge=0, le=1e3)], ...], Meta(min_length=1)]


class Layer(Table, frozen=True, kw_only=True):
    thickness_m: Annotated[float, Meta(ge=1e-8, le=1e-2)]
    porosity: Share
    transport_efficiency: Share


class ActiveLayer(Layer, frozen=True, kw_only=True):
    conductivity_s_per_m: Positive


class ElectrodeStack(Table, frozen=True, kw_only=True):
    """The layers between two current collectors, and the electrolyte in them at 25 °C."""

    area_m2: Positive
    transference: Annotated[float, Meta(ge=-1, le=0.999)]
    salt_mol_per_m3: Annotated[float, Meta(ge=1, le=2e4)]
    conductivity_s_per_m: OverSalt
    conductivity_j_per_mol: Activation = 0.0
    diffusivity_m2_per_s: OverSalt
    diffusion_j_per_mol: Activation = 0.0
    negative: ActiveLayer
    separator: Layer
    positive: ActiveLayer

    def __post_init__(self) -> None:
        for key, least in (("conductivity_s_per_m", 1e-9), ("diffusivity_m2_per_s", 1e-16)):
            if over_salt(getattr(self, key), SALT_GRID[1:]).min() < least:
                raise ValueError(f"`{key}` falls below {least:g} where there is salt; raise it")


class SideReaction(Table, frozen=True, kw_only=True):
    """Tafel kinetics on the anode (Arora et al. 1999). The defaults take 2 % a year at half charge and 25 °C."""

    exchange_c: Annotated[float, Meta(ge=0, le=1)] = 1.2e-8
    activation_j_per_mol: Activation = 60e3
    potential_v: Annotated[float, Meta(ge=-1, le=2)] = 0.4
    transfer: Fraction = 0.5
    film_ohm_ah: Annotated[float, Meta(ge=0, le=1e4)] = 0.35


def over_salt(values: tuple[float, ...], salt: ArrayLike = 1.0) -> Floats:
    """A table's value at this many times the initial concentration."""
    return np.interp(np.asarray(salt), np.linspace(0.0, SALT_GRID[-1], len(values)), values)
