"""Reduces a cell's geometry and transport properties to the one cell model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from bms.cell.electrode_stack import ElectrodeStack, over_salt
from bms.cell.file import THETA_GRID, Electrode, Lag, Ohmic, Stress, Thermal
from bms.constants import GAS_J_PER_MOL_K, REFERENCE_K
from bms.native import Floats

FARADAY_C_PER_MOL = 96485.33212
_VOLUMES_PER_LAYER = 30


@dataclass(frozen=True, kw_only=True)
class Particles:
    """Rates hold at 25 °C. The exchange current density is F k sqrt(θ (1 - θ)) at the initial salt concentration."""

    thickness_m: float
    active_fraction: float
    radius_m: float
    full_mol_per_m3: float
    diffusivity_m2_per_s: float
    diffusion_j_per_mol: float
    rate_mol_per_m2_s: float
    kinetics_j_per_mol: float
    ocp_v: Callable[[Floats], Floats]

    def electrode(self, area_m2: float) -> Electrode:
        solid_m3 = self.active_fraction * self.thickness_m * area_m2
        stoichiometry, ocp_v = thin_curve(THETA_GRID, self.ocp_v(THETA_GRID))
        return Electrode(
            capacity_ah=solid_m3 * self.full_mol_per_m3 * FARADAY_C_PER_MOL / 3600,
            diffusion_time_s=self.radius_m**2 / self.diffusivity_m2_per_s,
            diffusion_j_per_mol=self.diffusion_j_per_mol,
            exchange_a=0.5 * FARADAY_C_PER_MOL * self.rate_mol_per_m2_s * 3 * solid_m3 / self.radius_m,
            kinetics_j_per_mol=self.kinetics_j_per_mol,
            stoichiometry=stoichiometry,
            ocp_v=ocp_v,
        )


def ohmic_of(stack: ElectrodeStack) -> Ohmic:
    """With the reaction spread evenly, current crosses a third of each electrode on average."""
    electrodes = (stack.negative, stack.positive)
    path_m = stack.separator.thickness_m / stack.separator.transport_efficiency
    path_m += sum(layer.thickness_m / (3 * layer.transport_efficiency) for layer in electrodes)
    liquid_ohm_m2 = path_m / float(over_salt(stack.conductivity_s_per_m))
    solid_ohm_m2 = sum(layer.thickness_m / (3 * layer.conductivity_s_per_m) for layer in electrodes)
    total_ohm_m2 = liquid_ohm_m2 + solid_ohm_m2
    return Ohmic(
        resistance_ohm=(total_ohm_m2 / stack.area_m2,),
        activation_j_per_mol=stack.conductivity_j_per_mol * liquid_ohm_m2 / total_ohm_m2,
    )


def _steady_salt(stack: ElectrodeStack) -> tuple[Floats, Floats, Floats]:
    """For each thin slice of the layers: its liquid, its share of the reaction, and its salt for a unit flux."""
    layers = (stack.negative, stack.separator, stack.positive)
    width_m, porosity, efficiency, source = (
        np.repeat(values, _VOLUMES_PER_LAYER)
        for values in (
            [layer.thickness_m / _VOLUMES_PER_LAYER for layer in layers],
            [layer.porosity for layer in layers],
            [layer.transport_efficiency for layer in layers],
            [1 / _VOLUMES_PER_LAYER, 0.0, -1 / _VOLUMES_PER_LAYER],
        )
    )
    half_s_per_m = width_m / (2 * efficiency * over_salt(stack.diffusivity_m2_per_s))
    profile = -np.concatenate([[0.0], np.cumsum(np.cumsum(source)[:-1] * (half_s_per_m[:-1] + half_s_per_m[1:]))])
    liquid_m = porosity * width_m
    profile -= np.average(profile, weights=liquid_m)
    return liquid_m, source, profile


def _salt_flux_per_a(stack: ElectrodeStack) -> float:
    """Over the initial concentration."""
    return (1 - stack.transference) / (FARADAY_C_PER_MOL * stack.area_m2 * stack.salt_mol_per_m3)


def electrolyte_lag_of(stack: ElectrodeStack) -> Lag:
    """One lag with the steady gain and the mean delay of linear salt diffusion across the layers."""
    liquid_m, source, profile = _steady_salt(stack)
    difference = float(source @ profile)
    volts = 2 * (1 - stack.transference) * GAS_J_PER_MOL_K * REFERENCE_K / FARADAY_C_PER_MOL
    return Lag(
        time_s=float(liquid_m @ profile**2) / difference,
        resistance_ohm=(volts * _salt_flux_per_a(stack) * difference,),
        activation_j_per_mol=stack.diffusion_j_per_mol,
    )


def stress_of(stack: ElectrodeStack, rated_ah: float) -> Stress:
    """With the least steady current, in either direction, that empties a slice of its salt."""
    depletion_a = 1 / (_salt_flux_per_a(stack) * float(np.abs(_steady_salt(stack)[2]).max()))
    return Stress(depletion_c=depletion_a / rated_ah, salt_time_s=electrolyte_lag_of(stack).time_s)


def with_heat_capacity(thermal: Thermal, j_per_k: float) -> Thermal:
    """Core and surface keep their shares."""
    scale = j_per_k / (thermal.core_j_per_k + thermal.surface_j_per_k)
    return replace(thermal, core_j_per_k=thermal.core_j_per_k * scale, surface_j_per_k=thermal.surface_j_per_k * scale)


def falling(potential_v: Floats) -> Floats:
    """The curve with its rises flattened: an electrode's potential can only fall as it fills."""
    from_full_v = np.maximum.accumulate(potential_v[..., ::-1], axis=-1)[..., ::-1]
    return 0.5 * (np.minimum.accumulate(potential_v, axis=-1) + from_full_v)


def thin_curve(x: Floats, y: Floats, tolerance: float = 5e-5) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The few points that give the same curve, within `tolerance`, when joined by straight lines."""
    kept = np.zeros(len(x), dtype=bool)
    kept[[0, -1]] = True
    while (miss := np.abs(np.interp(x, x[kept], y[kept]) - y)).max() > tolerance:
        kept[miss.argmax()] = True
    return tuple(np.round(x[kept], 6).tolist()), tuple(np.round(y[kept], 5).tolist())
