"""Writes the cells of Zhou 2017 and Rahman 2015 in config/cells. From the project's root:
python -m tools.cells.make_paper_cells

Nothing is fitted. Each cell's `source` names what was corrected, and what stands in for values that are not printed.
"""

from functools import partial
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from bms.cell.electrode_stack import SALT_GRID, ElectrodeStack, Layer, SideReaction, over_salt
from bms.cell.file import Cell, Ohmic, Thermal
from bms.cell.physics import FARADAY_C_PER_MOL, electrolyte_lag_of, ohmic_of, stress_of
from tools.cells import published_curves as curves
from tools.cells.published_layer import NYMAN_M2_PER_S, NYMAN_S_PER_M, published_electrode

SUBSTITUTES = (
    "Substitutes: the electrolyte's conductivity and diffusivity of Nyman et al. 2008, a Bruggeman exponent of 1.5, "
    "and typical thermal values. The paper is isothermal, so there are no activation energies."
)
ZHOU = (
    "The solids conduct 100 S/m, which is not printed. The side reaction is table A.1's. The film is appendix B's, "
    "with its molar mass of 7.3e4 read as 0.073 kg/mol; that appendix itself runs a film 1e6 times as resistive, and "
    f"a reaction 375 times slower. The first film's resistance is in series. {SUBSTITUTES}"
)
electrode = partial(published_electrode, conductivity_s_per_m=100.0, diffusion_j_per_mol=0.0, kinetics_j_per_mol=0.0)


def held(curve, least_theta=0.0, least_v=0.0):
    """The curve, level where its formula runs wild."""
    return lambda theta: np.maximum(curve(np.maximum(theta, least_theta)), least_v)


def assembled(anode, separator, cathode, *, area_m2, salt_mol_per_m3, transference, thetas, **keys):
    """`thetas` are the two stoichiometries of any one rested state, which fix the lithium."""
    (negative, anode_layer), (positive, cathode_layer), (thickness_m, porosity) = anode, cathode, separator
    mol_per_l = SALT_GRID * salt_mol_per_m3 / 1000
    sandwich = ElectrodeStack(
        area_m2=area_m2,
        negative=anode_layer,
        separator=Layer(thickness_m=thickness_m, porosity=porosity, transport_efficiency=porosity**1.5),
        positive=cathode_layer,
        transference=transference,
        salt_mol_per_m3=salt_mol_per_m3,
        conductivity_s_per_m=tuple(over_salt(NYMAN_S_PER_M, mol_per_l).tolist()),
        diffusivity_m2_per_s=tuple(over_salt(NYMAN_M2_PER_S, mol_per_l).tolist()),
    )
    size = keys["rated_ah"]
    return Cell(
        version=1,
        lithium_ah=thetas[0] * negative.capacity_ah + thetas[1] * positive.capacity_ah,
        negative=negative,
        positive=positive,
        sandwich=sandwich,
        stress=stress_of(sandwich, keys["rated_ah"]),
        ohmic=ohmic_of(sandwich),
        lag=(electrolyte_lag_of(sandwich),),
        thermal=Thermal(
            core_j_per_k=15 * size, surface_j_per_k=1.5 * size, core_k_per_w=4 / size, ambient_k_per_w=45 / size
        ),
        **keys,
    )


def with_zhous_film(cell, active_fraction, radius_m, first_film_ohm_m2):
    """His (2.54), (B.1) and (B.2), over the whole surface of the anode's particles."""
    surface_m2 = 3 * active_fraction / radius_m * cell.sandwich.negative.thickness_m * cell.sandwich.area_m2
    kg_per_mol, kg_per_m3, s_per_m = 0.073, 2100.0, 1.0
    ohm_per_ah = 3600 / FARADAY_C_PER_MOL * kg_per_mol / (kg_per_m3 * s_per_m * surface_m2**2)
    side = SideReaction(
        exchange_c=1.5e-6 * surface_m2 / cell.rated_ah,
        activation_j_per_mol=0.0,
        potential_v=0.4,
        transfer=0.5,
        film_ohm_ah=ohm_per_ah * cell.rated_ah**2,
    )
    ohmic = Ohmic(resistance_ohm=(cell.ohmic.resistance_ohm[0] + first_film_ohm_m2 / surface_m2,))
    return replace(cell, side_reaction=side, ohmic=ohmic)


def zhou_lfp():
    shared, particles = (
        {"area_m2": 0.3108, "salt_mol_per_m3": 1266.9},
        {"active_fraction": 0.381, "radius_m": 3.5961e-6},
    )
    anode = electrode(
        0.619, 8.6963e-7, 29482.0, thickness_m=28.853e-6, diffusivity_m2_per_s=8.2557e-14,
        ocp_v=curves.graphite_safari2011, **particles, **shared,
    )  # fmt: skip
    cathode = electrode(
        0.52, 1.1267e-7, 10355.0, thickness_m=65.205e-6, active_fraction=0.48, radius_m=1.6371e-7,
        diffusivity_m2_per_s=1.7362e-14, ocp_v=curves.lfp_safari2011, **shared,
    )  # fmt: skip
    cell = assembled(
        anode, (16.971e-6, 0.3041), cathode, transference=0.2495, thetas=(0.8408, 0.1592), **shared,
        name="zhou-lfp", chemistry="lfp", rated_ah=2.5, v_min=2.0, v_max=3.6,
        source="Zhou 2017, appendix A, after Forman et al. 2012. The cathode's radius is 1.6371e-7 m: the printed "
        "1.6371e-5 m leaves the whole cathode an exchange current of 0.04 A. The lithium follows from the "
        f"concentrations of section B.2, read as stoichiometries. {ZHOU}",
    )  # fmt: skip
    return with_zhous_film(cell, first_film_ohm_m2=2e-10, **particles)


def zhou_lmo():
    shared, particles = {"area_m2": 1.0452, "salt_mol_per_m3": 1200.0}, {"active_fraction": 0.58, "radius_m": 1e-6}

    def half_full_rate(a_per_m2, full_mol_per_m3):
        return a_per_m2 / (0.5 * full_mol_per_m3 * shared["salt_mol_per_m3"] ** 0.5)

    anode = electrode(
        0.332, half_full_rate(36.0, 16100.0), 16100.0, thickness_m=50e-6, diffusivity_m2_per_s=2e-16,
        ocp_v=held(curves.carbon_smith2006, least_theta=0.004), **particles, **shared,
    )  # fmt: skip
    cathode = electrode(
        0.33, half_full_rate(26.0, 41000.0), 41000.0, thickness_m=25.4e-6, active_fraction=0.5, radius_m=1e-6,
        diffusivity_m2_per_s=3.7e-16, ocp_v=held(curves.lmo_mixture_smith2006, least_theta=0.25, least_v=2.0), **shared,
    )  # fmt: skip
    cell = assembled(
        anode, (36.4e-6, 0.5), cathode, transference=0.363, thetas=(0.676, 0.442), **shared,
        name="zhou-lmo", chemistry="lmo", rated_ah=7.2, v_min=3.38, v_max=3.9, v_full=3.892,
        source="Zhou 2017, appendix A, after Smith and Wang 2006. He calls it 6 Ah, but his anode holds 7.2 Ah over "
        "his window of 0.126 to 0.676, so that is the rating here. The cathode's and the separator's thicknesses seem "
        "swapped against Smith and Wang's; they stay as printed, since only so do they give his 0.57 mol of lithium "
        "(table 5.2). The limits are his rested voltages (section 5.4.2), with the cathode at 0.442 when full. His "
        "constant exchange currents hold here at half lithiation. The curves are level where they run wild: the "
        f"anode's below 0.004, the cathode's below 0.25 and from 2 V down. {ZHOU}",
    )  # fmt: skip
    return with_zhous_film(cell, first_film_ohm_m2=0.002, **particles)


def rahman_lco():
    rated_ah = 3.4
    shared = {"area_m2": rated_ah / 30.0, "salt_mol_per_m3": 1000.0}
    anode = electrode(
        0.485, 5.0307e-11 * FARADAY_C_PER_MOL, 30555.0, thickness_m=88e-6, active_fraction=1 - 0.485 - 0.0326,
        radius_m=2e-6, diffusivity_m2_per_s=3.9e-14, ocp_v=held(curves.carbon_ramadass2004, least_theta=0.006),
        **shared,
    )  # fmt: skip
    cathode = electrode(
        0.385, 2.334e-11 * FARADAY_C_PER_MOL, 51554.0, thickness_m=80e-6, active_fraction=1 - 0.385 - 0.025,
        radius_m=2e-6, diffusivity_m2_per_s=1e-14, ocp_v=held(curves.lco_ramadass2004, least_theta=0.44), **shared,
    )  # fmt: skip
    return assembled(
        anode, (25e-6, 0.724), cathode, transference=0.363, thetas=(0.8551, 0.4955), **shared,
        name="rahman-lco", chemistry="lco", rated_ah=rated_ah, v_min=2.5, v_max=4.2, v_full=4.172,
        source="Rahman 2015, tables 5.1 and 5.2 (healthy) and section 3.6, after Subramanian et al. 2009. The area "
        "makes his 1C of 30 A/m² the 3.4 A of his tested cell. Full is his initial state. The rate constants are read "
        "as molar, so (3.7) gains Faraday's constant. The curves are level where they run wild: the anode's below "
        "0.006, and the cathode's below 0.44, next to a pole. The voltage limits and the transference number are "
        f"typical ones. {SUBSTITUTES}",
    )  # fmt: skip


def main():
    for cell in (zhou_lfp(), zhou_lmo(), rahman_lco()):
        Path(f"config/cells/{cell.name}.toml").write_text(cell.rounded().to_toml(), "utf-8")


if __name__ == "__main__":
    main()
