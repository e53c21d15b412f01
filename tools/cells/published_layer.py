"""An electrode and its layer, from the quantities that parameter papers give."""

from bms.cell.electrode_stack import SALT_GRID, ActiveLayer
from bms.cell.file import Electrode
from bms.cell.physics import FARADAY_C_PER_MOL, Particles

# Nyman et al. 2008, for LiPF6 in EC:EMC from 1 mol/L.
NYMAN_S_PER_M = tuple((0.1297 * SALT_GRID**3 - 2.51 * SALT_GRID**1.5 + 3.329 * SALT_GRID).tolist())
NYMAN_M2_PER_S = tuple((8.794e-11 * SALT_GRID**2 - 3.972e-10 * SALT_GRID + 4.862e-10).tolist())


def published_electrode(
    porosity, rate_constant, full_mol_per_m3, *, area_m2, conductivity_s_per_m, salt_mol_per_m3=1000.0, **values
) -> tuple[Electrode, ActiveLayer]:
    """`rate_constant` is in A m^2.5 / mol^1.5. The other values are those of `Particles`."""
    rate_mol_per_m2_s = rate_constant * salt_mol_per_m3**0.5 * full_mol_per_m3 / FARADAY_C_PER_MOL
    particles = Particles(full_mol_per_m3=full_mol_per_m3, rate_mol_per_m2_s=rate_mol_per_m2_s, **values)
    return particles.electrode(area_m2), ActiveLayer(
        thickness_m=particles.thickness_m,
        porosity=porosity,
        transport_efficiency=porosity**1.5,
        conductivity_s_per_m=conductivity_s_per_m,
    )
