"""Writes the built-in cells in config/cells. From the project's root: python -m tools.cells.make_cells DATA_FOLDER

The generic cells start from published curves, which are then fitted to the measured cells named below and averaged.
"""

import sys
from dataclasses import replace as replace_field
from functools import partial
from pathlib import Path

import numpy as np
from msgspec.structs import replace
from scipy.signal import lfilter

from bms.cell.electrode_stack import ElectrodeStack, Layer
from bms.cell.file import THETA_GRID, Cell, Electrode, Hysteresis, Lag, ModelError, Ohmic, Stress, Thermal
from bms.cell.importers.ocv_table import with_ocv
from bms.cell.model import Simulation
from bms.cell.physics import electrolyte_lag_of, ohmic_of, thin_curve
from bms.fit.cell_fit import fit_cell
from bms.fit.parameters import falling
from bms.fit.segments import cut
from hal.logs.table import read_table
from tools.cells import published_curves as curves
from tools.cells.published_layer import NYMAN_M2_PER_S, NYMAN_S_PER_M, published_electrode
from tools.cells.pybamm_dfn import run_dfn

SPREADING_S = 200.0
DMEGC = "DMEGC INR18650 (Wang et al. 2025)", 2.6, ["dmegc_inr18650/r1_ocv_c20_25c", "dmegc_inr18650/r1_pulse_25c"]
MEASURED = {
    "nmc": [
        DMEGC,
        ("an NMC pouch cell (About:Energy)", 12.5, ["about_energy_bpx/nmc_co20_25c", "about_energy_bpx/nmc_1c_25c"]),
        ("LG M50T (Kirkaldy et al. 2024)", 4.85, ["lg_m50t_imperial/pocv_c10_bol_25c"]),
    ],
    "nca": [DMEGC, ("Molicel P45B (Rehm et al.)", 4.5, ["molicel_p45b_ageing/pocv_chg_efc000_25c"])],
    "lco": [("CS2 (CALCE)", 1.1, ["calce_cs2/cs2_35"])],
    "lmo": [("a Nissan Leaf cell (Oak Ridge National Laboratory)", 33.1, ["nissan_leaf_pack/cell_hppc_25c"])],
    "lfp": [("an LFP 18650 (About:Energy)", 2.0, ["about_energy_bpx/lfp_co20_25c", "about_energy_bpx/lfp_co2_25c"])],
}
# The cathode's curve and its source, the voltage limits, the rested voltage when full, and the anode's filling then.
PUBLISHED = {
    "nmc": (curves.nmc532_mohtat2020, "Mohtat et al. 2020", 2.5, 4.2, 4.185, 0.8),
    "nca": (curves.nca_kim2011, "Kim et al. 2011", 2.5, 4.2, 4.185, 0.8),
    "lco": (curves.lco_dualfoil1998, "Dualfoil 1998", 2.75, 4.2, 4.185, 0.8),
    "lmo": (curves.lmo_doyle1996, "Doyle et al. 1996", 3.0, 4.2, 4.185, 0.7),
    "lfp": (curves.lfp_afshar2017, "Afshar et al. 2017", 2.5, 3.65, 3.55, 0.74),
}


def lg_m50():
    area_m2 = 0.065 * 1.58
    electrode = partial(published_electrode, area_m2=area_m2)
    negative, anode_layer = electrode(
        0.25, 6.48e-7, 33133.0, thickness_m=85.2e-6, active_fraction=0.75, radius_m=5.86e-6,
        conductivity_s_per_m=215.0, diffusivity_m2_per_s=3.3e-14, diffusion_j_per_mol=30300.0,
        kinetics_j_per_mol=35000.0, ocp_v=curves.graphite_silicon_chen2020,
    )  # fmt: skip
    positive, cathode_layer = electrode(
        0.335, 3.42e-6, 63104.0, thickness_m=75.6e-6, active_fraction=0.665, radius_m=5.22e-6,
        conductivity_s_per_m=0.18, diffusivity_m2_per_s=4e-15, diffusion_j_per_mol=25000.0,
        kinetics_j_per_mol=17800.0, ocp_v=curves.nmc811_chen2020,
    )  # fmt: skip
    sandwich = ElectrodeStack(
        area_m2=area_m2,
        negative=anode_layer,
        separator=Layer(thickness_m=12e-6, porosity=0.47, transport_efficiency=0.47**1.5),
        positive=cathode_layer,
        transference=0.2594,
        salt_mol_per_m3=1000.0,
        conductivity_s_per_m=NYMAN_S_PER_M,
        conductivity_j_per_mol=17100.0,
        diffusivity_m2_per_s=NYMAN_M2_PER_S,
        diffusion_j_per_mol=17100.0,
    )
    return Cell(
        version=1,
        name="lg-m50",
        source="Chen et al. 2020, doi:10.1149/1945-7111/ab9050. Activation energies of transport and the thermal "
        "values are typical ones. The ohmic resistance and the slow lag are sized against a DFN.",
        chemistry="nmc",
        rated_ah=5.0,
        v_min=2.5,
        v_max=4.2,
        lithium_ah=negative.capacity_ah * 29866 / 33133 + positive.capacity_ah * 17038 / 63104,
        soc=(0.0, 0.15, 0.4, 1.0),
        negative=negative,
        positive=positive,
        sandwich=sandwich,
        ohmic=ohmic_of(sandwich),
        lag=(electrolyte_lag_of(sandwich),),
        thermal=Thermal(core_j_per_k=65.0, surface_j_per_k=5.0, core_k_per_w=1.3, ambient_k_per_w=12.0),
        stress=Stress(plating_margin_v=0.007, depletion_c=2.8),
        error=ModelError(ocv_v=(0.04, 0.025, 0.02, 0.012), fast=0.02, polarisation=0.1, resistance=0.3, capacity=0.04),
    )


def with_uneven_reaction(cell):
    """In a porous electrode current first takes the shortest path and then spreads, which an SPMe leaves out.

    That is a lower ohmic resistance and one more lag. Both are sized against a DFN under a seeded random load.
    """
    random, time_s = np.random.default_rng(0), np.arange(9000.0)
    levels_a = np.repeat(random.normal(1.6, 2.2, 300), random.integers(3, 90, 300))[: len(time_s)]
    current_a = np.convolve(np.clip(levels_a, -4, 8), np.ones(3) / 3, "same")
    reference_v, _ = run_dfn(time_s, current_a, 0.95)
    current_a = current_a[: len(reference_v)]
    error_v = Simulation(cell, 0.95).run(np.sign(time_s[: len(current_a)]), current_a, 25.0)[0] - reference_v
    kept = np.exp(-1 / SPREADING_S)
    terms = np.column_stack([current_a, lfilter([1 - kept], [1, -kept], current_a)])
    ohmic_ohm, lag_ohm = np.linalg.lstsq(terms, error_v, rcond=None)[0]
    return replace(
        cell,
        ohmic=replace(cell.ohmic, resistance_ohm=(cell.ohmic.resistance_ohm[0] + ohmic_ohm,)),
        lag=(*cell.lag, replace(cell.lag[0], time_s=SPREADING_S, resistance_ohm=(lag_ohm,))),
    )


def published(chemistry):
    """A 1 Ah cell with published curves and the resistances of an ordinary energy cell."""
    cathode, _, v_min, v_max, v_full, anode_full = PUBLISHED[chemistry]
    iron = chemistry == "lfp"
    # Mohtat's fit stops at 0.9 V, where real graphite goes on rising.
    anode_v = curves.graphite_mohtat2020(THETA_GRID) + np.exp(-370 * THETA_GRID)
    cathode_v = falling(np.clip(cathode(THETA_GRID), 2.0, 4.7))
    cathode_full = np.interp(-v_full - np.interp(anode_full, THETA_GRID, anode_v), -cathode_v, THETA_GRID)
    positive_ah = 1.0 / ((0.86 if iron else 0.93) - cathode_full)

    def electrode(capacity_ah, potential_v, diffusion_time_s, exchange_a):
        stoichiometry, ocp_v = thin_curve(THETA_GRID, potential_v)
        return Electrode(
            capacity_ah=capacity_ah, diffusion_time_s=diffusion_time_s, diffusion_j_per_mol=30e3, exchange_a=exchange_a,
            kinetics_j_per_mol=50e3, stoichiometry=stoichiometry, ocp_v=ocp_v,
        )  # fmt: skip

    def lag(time_s, ohm):
        return Lag(time_s=time_s, resistance_ohm=(2 * ohm, 1.3 * ohm, ohm, ohm), activation_j_per_mol=25e3)

    return Cell(
        version=1,
        name=f"generic-{chemistry}",
        chemistry=chemistry,
        rated_ah=1.0,
        v_min=v_min,
        v_max=v_max,
        v_full=v_full,
        lithium_ah=1.0 + cathode_full * positive_ah,
        soc=(0.0, 0.1, 0.3, 1.0),
        negative=electrode(1.0 / anode_full, anode_v, 2000.0, 1.5),
        positive=electrode(positive_ah, cathode_v, 300.0 if iron else 2500.0, 3.0),
        ohmic=Ohmic(resistance_ohm=(0.04,), activation_j_per_mol=12e3),
        lag=tuple(map(lag, (2.0, 20.0, 200.0), (0.008, 0.02, 0.015) if iron else (0.02, 0.032, 0.025))),
        hysteresis=Hysteresis(voltage_v=(0.03, 0.022, 0.018, 0.015) if iron else (0.03, 0.02, 0.01, 0.008)),
        thermal=Thermal(core_j_per_k=15.0, surface_j_per_k=1.5, core_k_per_w=4.0, ambient_k_per_w=45.0),
        error=ModelError(
            ocv_v=(0.05, 0.025, 0.015, 0.015) if iron else (0.06, 0.04, 0.03, 0.025),
            fast=0.1, polarisation=0.3, resistance=0.7, capacity=0.04,
        ),
    )  # fmt: skip


def generic(chemistry, data):
    base, fitted = published(chemistry), []
    for _, rated_ah, names in MEASURED[chemistry]:
        template = base.scaled(rated_ah)
        logs = {name: first_days(read_table(data / f"{name}.csv.gz")) for name in names}
        cell = replace(fit_cell(template, cut(logs, template, [])).cell, v_full=base.v_full)
        fitted.append(cell.scaled(1 / cell.capacity_ah))

    if len(fitted) == 1:
        cell = replace(base, lithium_ah=fitted[0].lithium_ah)
        for name in ("negative", "positive"):
            own = getattr(fitted[0], name)
            curve = {"capacity_ah": own.capacity_ah, "stoichiometry": own.stoichiometry, "ocp_v": own.ocp_v}
            cell = replace(cell, **{name: replace(getattr(base, name), **curve)})
    else:
        soc = np.linspace(0.0, 1.0, 1001)
        cell = with_ocv(base, soc, np.mean([member.ocv_v(soc) for member in (base, *fitted)], axis=0))
    source = (
        f"Curves of {PUBLISHED[chemistry][1]} (cathode) and Mohtat et al. 2020 (graphite), adjusted to "
        f"{', '.join(name for name, _, _ in MEASURED[chemistry])}. The other values are typical ones."
    )
    cell = replace(cell, source=source, v_min=base.v_min, v_full=base.v_full)
    return replace(cell.scaled(1 / cell.capacity_ah), rated_ah=1.0)


def first_days(log):
    fresh = log.time_s < log.time_s[0] + 2 * 86400
    return replace_field(log, **{name: column[fresh] for name, column in vars(log).items()})


def main():
    for cell in (with_uneven_reaction(lg_m50()), *(generic(chemistry, Path(sys.argv[1])) for chemistry in PUBLISHED)):
        Path(f"config/cells/{cell.name}.toml").write_text(cell.rounded().to_toml())


if __name__ == "__main__":
    main()
