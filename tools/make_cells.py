"""Writes the built-in cells in config/cells from published values. Run it from the project's root."""

from pathlib import Path

import numpy as np

from bms.cell import Cell, ModelError, Thermal
from bms.physics import FARADAY_C_PER_MOL, ActiveLayer, Layer, Sandwich


def graphite_silicon_chen2020(x):
    return (
        1.9793 * np.exp(-39.3631 * x)
        + 0.2482
        - 0.0909 * np.tanh(29.8538 * (x - 0.1234))
        - 0.04478 * np.tanh(14.9159 * (x - 0.2769))
        - 0.0205 * np.tanh(30.4444 * (x - 0.6103))
    )


def nmc811_chen2020(x):
    return (
        4.4875
        - 0.8090 * x
        - 0.0428 * np.tanh(18.5138 * (x - 0.5542))
        - 17.7326 * np.tanh(15.7890 * (x - 0.3117))
        + 17.5842 * np.tanh(15.9308 * (x - 0.3120))
    )


def lg_m50():
    def layer(porosity, rate_constant, full_mol_per_m3, **values):
        return ActiveLayer(
            porosity=porosity,
            transport_efficiency=porosity**1.5,
            full_mol_per_m3=full_mol_per_m3,
            rate_mol_per_m2_s=rate_constant * 1000**0.5 * full_mol_per_m3 / FARADAY_C_PER_MOL,
            **values,
        )

    sandwich = Sandwich(
        area_m2=0.065 * 1.58,
        negative=layer(
            0.25, 6.48e-7, 33133.0, thickness_m=85.2e-6, active_fraction=0.75, radius_m=5.86e-6,
            conductivity_s_per_m=215.0, diffusivity_m2_per_s=3.3e-14, diffusion_j_per_mol=30300.0,
            kinetics_j_per_mol=35000.0, ocp_v=graphite_silicon_chen2020,
        ),
        separator=Layer(thickness_m=12e-6, porosity=0.47, transport_efficiency=0.47**1.5),
        positive=layer(
            0.335, 3.42e-6, 63104.0, thickness_m=75.6e-6, active_fraction=0.665, radius_m=5.22e-6,
            conductivity_s_per_m=0.18, diffusivity_m2_per_s=4e-15, diffusion_j_per_mol=25000.0,
            kinetics_j_per_mol=17800.0, ocp_v=nmc811_chen2020,
        ),
        transference=0.2594,
        salt_mol_per_m3=1000.0,
        conductivity_s_per_m=0.9487,
        conductivity_j_per_mol=17100.0,
        diffusivity_m2_per_s=1.7694e-10,
        diffusion_j_per_mol=17100.0,
    )  # fmt: skip
    negative, positive = (part.electrode(sandwich.area_m2) for part in (sandwich.negative, sandwich.positive))
    return Cell(
        version=1,
        name="lg-m50",
        source="Chen et al. 2020, doi:10.1149/1945-7111/ab9050. Activation energies of transport and the thermal "
        "values are typical ones.",
        chemistry="nmc",
        rated_ah=5.0,
        v_min=2.5,
        v_max=4.2,
        lithium_ah=negative.capacity_ah * 29866 / 33133 + positive.capacity_ah * 17038 / 63104,
        negative=negative,
        positive=positive,
        ohmic=sandwich.ohmic(),
        lag=(sandwich.electrolyte_lag(),),
        thermal=Thermal(core_j_per_k=65.0, surface_j_per_k=5.0, core_k_per_w=1.3, ambient_k_per_w=12.0),
        error=ModelError(ocv_v=(0.015,), soc=0.01, fast=0.02, polarisation=0.1, resistance=0.3, capacity=0.025),
    )


def main():
    for cell in (lg_m50(),):
        Path(f"config/cells/{cell.name}.toml").write_text(cell.rounded().to_toml())


if __name__ == "__main__":
    main()
