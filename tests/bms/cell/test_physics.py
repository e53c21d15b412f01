import numpy as np
import pytest
from msgspec.structs import replace

from bms.cell.electrode_stack import ActiveLayer, ElectrodeStack, Layer
from bms.cell.physics import Particles, electrolyte_lag_of, falling, ohmic_of, stress_of, thin_curve

F, RT = 96485.33, 8.314463 * 298.15
LENGTH_M, AREA_M2, POROSITY, EFFICIENCY = 80e-6, 0.1, 0.3, 0.2
PORES = {"thickness_m": LENGTH_M, "porosity": POROSITY, "transport_efficiency": EFFICIENCY}
ACTIVE = ActiveLayer(**PORES, conductivity_s_per_m=2.0)
PARTICLES = Particles(
    thickness_m=LENGTH_M,
    active_fraction=0.6,
    radius_m=5e-6,
    full_mol_per_m3=30000.0,
    diffusivity_m2_per_s=1e-14,
    diffusion_j_per_mol=0.0,
    rate_mol_per_m2_s=1e-5,
    kinetics_j_per_mol=0.0,
    ocp_v=lambda theta: 4 - theta,
)
SANDWICH = ElectrodeStack(
    area_m2=AREA_M2,
    negative=ACTIVE,
    separator=Layer(**PORES),
    positive=ACTIVE,
    transference=0.25,
    salt_mol_per_m3=1000.0,
    conductivity_s_per_m=(1.0,),
    conductivity_j_per_mol=10e3,
    diffusivity_m2_per_s=(2e-10,),
    diffusion_j_per_mol=0.0,
)


def test_an_electrode_has_the_capacity_and_the_surface_of_its_spheres():
    spheres = 0.6 * LENGTH_M * AREA_M2 / (4 / 3 * np.pi * 5e-6**3)
    electrode = PARTICLES.electrode(AREA_M2)
    assert electrode.capacity_ah == pytest.approx(3.8594, rel=1e-4)
    assert electrode.exchange_a == pytest.approx(F * 1e-5 * np.sqrt(0.25) * spheres * 4 * np.pi * 5e-6**2)
    assert electrode.diffusion_time_s == pytest.approx(2500)
    assert (electrode.stoichiometry, electrode.ocp_v) == ((0, 1), (4, 3))


def test_ohmic_resistance_is_the_separator_and_a_third_of_each_electrode():
    liquid_ohm, solid_ohm = 5 / 3 * LENGTH_M / (EFFICIENCY * AREA_M2), 2 / 3 * LENGTH_M / (2.0 * AREA_M2)
    ohmic = ohmic_of(SANDWICH)
    assert ohmic.resistance_ohm[0] == pytest.approx(liquid_ohm + solid_ohm)
    assert ohmic.activation_j_per_mol == pytest.approx(10e3 * liquid_ohm / (liquid_ohm + solid_ohm))


def test_the_electrolyte_lag_matches_diffusion_in_a_uniform_slab():
    ohm_per_m = 2 * RT * 0.75**2 / (F**2 * 1000 * EFFICIENCY * 2e-10 * AREA_M2)
    assert electrolyte_lag_of(SANDWICH).resistance_ohm[0] == pytest.approx(5 / 3 * LENGTH_M * ohm_per_m, rel=2e-3)
    # With no separator the steady profile is two parabolas, whose mean square over their difference is 2/5 L²/D.
    touching = replace(SANDWICH, separator=Layer(**PORES | {"thickness_m": 1e-12}))
    time_s = 0.4 * LENGTH_M**2 * POROSITY / (EFFICIENCY * 2e-10)
    assert electrolyte_lag_of(touching).time_s == pytest.approx(time_s, rel=2e-3)


def test_a_thinned_curve_stays_within_its_tolerance():
    x = np.linspace(0, 1, 1025)
    points, values = thin_curve(x, np.exp(-20 * x), 1e-3)
    assert len(points) < 40
    assert np.interp(x, points, values) == pytest.approx(np.exp(-20 * x), abs=1.01e-3)


def test_a_rise_is_flattened_to_its_middle():
    assert falling(np.array([4.0, 2.0, 3.0, 1.0])).tolist() == [4.0, 2.5, 2.5, 1.0]


def test_the_salt_runs_out_where_a_uniform_slab_does():
    # From the middle to a collector, the flux crosses half the separator and on average half the electrode.
    depletion_a = F * AREA_M2 * 1000 * EFFICIENCY * 2e-10 / (0.75 * LENGTH_M)
    assert stress_of(SANDWICH, 4.0).depletion_c == pytest.approx(depletion_a / 4.0, rel=2e-3)
