"""Writes config/cells/a123-26650.toml. From the project's root: python -m tools.cells.make_a123

Perez 2016 prints the capacity, the voltage limits and the thermal values, but his electrical values only as figures.
The electrodes are therefore PyBaMM's Prada2013 set for the same cell. That set has no contact resistance, so one is
fitted to the CC-CV times that he prints.
"""

from functools import partial
from pathlib import Path

import numpy as np
from msgspec.structs import replace
from scipy.optimize import least_squares

from bms.cell.electrode_stack import ElectrodeStack, Layer
from bms.cell.file import Cell, ModelError, Ohmic, Thermal
from bms.cell.physics import electrolyte_lag_of, ohmic_of
from bms.charge.playback import steady
from bms.charge.request import Request
from tools.cells import published_curves as curves
from tools.cells.published_layer import published_electrode

CC_CV_MINUTES = {5: 6.04, 10: 5.24, 15: 5.20}  # by C-rate, from 25 to 75 % at 25 °C; Perez, section 5.4
SALT_MOL_PER_M3 = 1200.0


def graphite_v(theta):
    """As in the generic cells. The set's own curve is the LG M50's, whose anode holds silicon; this cell's does not."""
    return curves.graphite_mohtat2020(theta) + np.exp(-370 * theta)


def published():
    area_m2 = 0.18
    electrode = partial(published_electrode, area_m2=area_m2, salt_mol_per_m3=SALT_MOL_PER_M3, diffusion_j_per_mol=30e3)
    negative, anode_layer = electrode(
        0.36, 6.48e-7, 30555.0, thickness_m=34e-6, active_fraction=0.58, radius_m=5e-6,
        conductivity_s_per_m=215.0, diffusivity_m2_per_s=3e-15, kinetics_j_per_mol=35000.0,
        ocp_v=graphite_v,
    )  # fmt: skip
    positive, cathode_layer = electrode(
        0.426, 6e-7, 22806.0, thickness_m=80e-6, active_fraction=0.374, radius_m=5e-8,
        conductivity_s_per_m=0.338, diffusivity_m2_per_s=5.9e-18, kinetics_j_per_mol=39570.0,
        ocp_v=curves.lfp_afshar2017,
    )  # fmt: skip
    sandwich = ElectrodeStack(
        area_m2=area_m2,
        negative=anode_layer,
        separator=Layer(thickness_m=25e-6, porosity=0.45, transport_efficiency=0.45**1.5),
        positive=cathode_layer,
        transference=0.36,
        salt_mol_per_m3=SALT_MOL_PER_M3,
        conductivity_s_per_m=(0.9487,),
        conductivity_j_per_mol=17100.0,
        diffusivity_m2_per_s=(2e-10,),
        diffusion_j_per_mol=17100.0,
    )
    cell = Cell(
        version=1,
        name="a123-26650",
        source="Capacity, limits and thermal values of Perez 2016. Electrodes of PyBaMM's Prada2013 set, which "
        "borrows the LG M50's anode kinetics, with the graphite curve of Mohtat et al. 2020. The contact resistance is "
        "fitted to Perez's CC-CV times. The electrolyte's conductivity is the LG M50's, and activation energies of "
        "transport are typical ones.",
        chemistry="lfp",
        rated_ah=2.3,
        v_min=2.0,
        v_max=3.6,
        lithium_ah=0.81 * negative.capacity_ah + 0.0038 * positive.capacity_ah,
        negative=negative,
        positive=positive,
        sandwich=sandwich,
        ohmic=ohmic_of(sandwich),
        lag=(electrolyte_lag_of(sandwich),),
        thermal=Thermal(core_j_per_k=62.7, surface_j_per_k=4.5, core_k_per_w=1.94, ambient_k_per_w=3.08),
        error=ModelError(ocv_v=(0.04,), polarisation=0.3, resistance=0.7, capacity=0.04),
    )
    # Perez's SOC runs over exactly the rated capacity.
    return replace(cell.scaled(cell.rated_ah / cell.capacity_ah), rated_ah=cell.rated_ah, thermal=cell.thermal)


def cc_cv_minutes(cell):
    """Perez's chapter 5 has no limit on the anode."""
    request = Request(
        cell=cell, from_soc=0.25, to_soc=0.75, max_current_a=46.0, max_voltage_v=3.6, max_core_c=100.0,
        plating_margin_v=-1.0, ambient_c=25.0, isothermal=False, max_time_s=36000.0,
    )  # fmt: skip
    return np.array([steady(request, c_rate * cell.rated_ah).duration_s / 60 for c_rate in CC_CV_MINUTES])


def with_contact(cell, contact_ohm):
    """Contacts do not change with temperature, and the anode feels none of their drop."""
    ohmic_ohm, lag_ohm = cell.ohmic.resistance_ohm[0], cell.lag[0].resistance_ohm[0]
    ohmic = Ohmic(
        resistance_ohm=(ohmic_ohm + contact_ohm,),
        activation_j_per_mol=cell.ohmic.activation_j_per_mol * ohmic_ohm / (ohmic_ohm + contact_ohm),
    )
    share = cell.stress.anode_share * (ohmic_ohm + lag_ohm) / (ohmic_ohm + lag_ohm + contact_ohm)
    return replace(cell, ohmic=ohmic, stress=replace(cell.stress, anode_share=share))


def main():
    cell, wanted = published(), np.array(list(CC_CV_MINUTES.values()))
    fit = least_squares(lambda x: cc_cv_minutes(with_contact(cell, x[0])) - wanted, [0.005], diff_step=0.01, xtol=1e-3)
    fitted = with_contact(cell, fit.x[0]).rounded()
    print(f"CC-CV minutes: Perez {wanted}, unfitted {cc_cv_minutes(cell)}, fitted {cc_cv_minutes(fitted)}")
    print(f"contact resistance: {1e3 * fit.x[0]:.2f} mΩ")
    Path(f"config/cells/{cell.name}.toml").write_text(fitted.to_toml())


if __name__ == "__main__":
    main()
