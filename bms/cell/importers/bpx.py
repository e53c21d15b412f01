"""Imports a Battery Parameter eXchange (BPX) file, version 0.x or 1.x, as a cell."""

import re
from pathlib import Path

import numpy as np
from msgspec.structs import asdict, replace

from bms.cell.builtin import generic_cell
from bms.cell.electrode_stack import SALT_GRID, ActiveLayer, ElectrodeStack, Layer
from bms.cell.file import CHEMISTRIES, LEAST_AH, MOST_AH, Cell, Hysteresis, Ohmic, Stress, Thermal
from bms.cell.importers.bpx_fields import Fields
from bms.cell.importers.ocv_table import TABLE_SOC, on_table_soc
from bms.cell.physics import Particles, electrolyte_lag_of, ohmic_of, stress_of, with_heat_capacity
from bms.constants import GAS_J_PER_MOL_K, REFERENCE_K
from bms.native import Floats
from bms.toml_file import plain_text
from hal.errors import InputError

STILL_AIR_W_PER_M2_K = 10.0
OCP, BRANCHES = "OCP [V]", ("OCP (delithiation) [V]", "OCP (lithiation) [V]")
ENTROPY = "Entropic change coefficient [V.K-1]"
CONTACT = "Contact resistance [Ohm]"
CATHODES = {"nmc": "NMC|NCM", "nca": "NCA", "lco": "LCO|LiCoO2", "lmo": "LMO|LiMn2O4"}


def load_bpx(path: Path, chemistry: str | None = None, notes: list[str] | None = None) -> Cell:
    """BPX states no chemistry, so it is inferred unless given. What is inferred or left out is added to `notes`."""
    notes = [] if notes is None else notes
    document = Fields.read(path)
    header = document.section("Header")
    if not re.match(r"\s*[01](\.|$)", header.text("BPX")):
        raise header.error("BPX", f"version {header.text('BPX')[:20]!r} is not read; give a file of version 0.x or 1.x")
    try:
        cell = _electrochemistry(document, notes)
    except (ValueError, ArithmeticError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path}: its values do not make a cell ({error})") from None
    if chemistry is None:
        chemistry = _chemistry(cell, f"{header.text('Title')} {header.text('Description')}")
        notes.append(f"the chemistry is taken to be {chemistry} (--chemistry)")
    if "Degradation" in document.section("State", optional=True):
        notes.append("`Degradation` is left out, as a cell file describes the cell that health is measured against")
    generic = on_table_soc(generic_cell(chemistry, cell.rated_ah))
    title = plain_text(header.text("Title"))[:200]
    cell = replace(
        cell,
        name=plain_text(path.stem),
        source=f"Reduced from the BPX file {plain_text(path.name)}" + (f' ("{title}").' if title else "."),
        chemistry=generic.chemistry,
        thermal=_thermal(document, generic.thermal),
        error=generic.error,
    )
    return Cell.from_toml(cell.rounded().to_toml(), f"{path}, as a cell file")


def _electrochemistry(document: Fields, notes: list[str]) -> Cell:
    """With the chemistry, the thermal values and the model's error still to be set."""
    parameters = document.section("Parameterisation")
    whole, extras = parameters.section("Cell"), parameters.section("User-defined", optional=True)
    reference_k = whole.number("Reference temperature [K]", REFERENCE_K, 200, 400)
    area_m2 = whole.number("Electrode area [m2]")
    area_m2 *= whole.number("Number of electrode pairs connected in parallel to make a cell", 1.0)
    anode, cathode = (_Material(parameters, side, reference_k) for side in ("Negative", "Positive"))
    negative, positive = anode.particles.electrode(area_m2), cathode.particles.electrode(area_m2)
    stack = _stack(document, anode, cathode, area_m2, reference_k) if "Electrolyte" in parameters else None
    if stack is None:
        notes.append("it has no electrolyte, so the cell is a single-particle model with no electrolyte resistance")
    if borrowed := [*anode.user_keys, *cathode.user_keys]:
        notes.append(f"a constant `{OCP}` is a placeholder, so these are used: {plain_text(', '.join(borrowed))}")
    if unused := sorted(extras.values.keys() - {CONTACT, "description", *borrowed}):
        notes.append(f"user-defined values are left out: {plain_text(', '.join(unused))[:200]}")

    ohmic = ohmic_of(stack) if stack else Ohmic(resistance_ohm=(0.0,))
    if contact_ohm := extras.number(CONTACT, 0.0, 0, 1e3):
        total_ohm = ohmic.resistance_ohm[0] + contact_ohm
        activation = ohmic.activation_j_per_mol * (1 - contact_ohm / total_ohm)
        ohmic = Ohmic(resistance_ohm=(total_ohm,), activation_j_per_mol=activation)
    v_min, v_max = (whole.number(f"{side} voltage cut-off [V]", None, 0.5, 5) for side in ("Lower", "Upper"))
    if v_min >= v_max:
        raise whole.error("Lower voltage cut-off [V]", "is not below the upper one; correct the two")
    rated_ah = whole.number("Nominal cell capacity [A.h]", None, LEAST_AH, MOST_AH)
    full_n, full_p = anode.window[-1], cathode.window[0]
    cell = Cell(
        version=1,
        name="",
        chemistry="nmc",
        rated_ah=rated_ah,
        v_min=v_min,
        v_max=v_max,
        v_full=min(float(positive.potential_v(full_p) - negative.potential_v(full_n)), v_max),
        lithium_ah=float(full_n * negative.capacity_ah + full_p * positive.capacity_ah),
        soc=tuple(TABLE_SOC.tolist()),
        negative=negative,
        positive=positive,
        sandwich=stack,
        stress=stress_of(stack, rated_ah) if stack else Stress(),
        ohmic=ohmic,
        lag=(electrolyte_lag_of(stack),) if stack else (),
        thermal=generic_cell("nmc", rated_ah).thermal,
    )
    theta_n, theta_p = cell.stoichiometries(TABLE_SOC)
    return replace(
        cell,
        entropy_v_per_k=tuple((cathode.entropy_v_per_k(theta_p) - anode.entropy_v_per_k(theta_n)).tolist()),
        hysteresis=Hysteresis(voltage_v=tuple((anode.half_gap_v(theta_n) + cathode.half_gap_v(theta_p)).tolist())),
    )


class _Material:
    """An electrode's one active material, at 25 °C."""

    def __init__(self, parameters: Fields, side: str, reference_k: float) -> None:
        self.layer = self._fields = fields = parameters.section(f"{side} electrode")
        if "Particle" in fields:
            blend = fields.section("Particle")
            if len(blend.values) != 1:
                raise fields.error(
                    "Particle",
                    f"a blend of {len(blend.values)} materials cannot be imported, as the model has one in each "
                    "electrode; fit the cell from logs, or give its open-circuit curve with --ocv",
                )
            self._fields = fields = blend.section(next(iter(blend.values)))
        low, high = (fields.number(f"{end} stoichiometry", None, 0, 1) for end in ("Minimum", "Maximum"))
        if low >= high:
            raise fields.error("Minimum stoichiometry", "is not below the maximum; correct the two")
        self.window = np.linspace(low, high, 101)
        self._warming_k = REFERENCE_K - reference_k
        self.user_keys: tuple[str, ...] = ()
        self._ocp_fields, self._ocp_keys = self._find_ocp(parameters.section("User-defined", optional=True), side)
        if ENTROPY in fields:
            fields.bounded(ENTROPY, self.window[1:-1], -0.005, 0.005)
        diffusion_j_per_mol, diffusion_factor = _arrhenius(fields, "Diffusivity", reference_k)
        kinetics_j_per_mol, kinetics_factor = _arrhenius(fields, "Reaction rate constant", reference_k)
        # Diffusivity may span decades over the window, and the model has one value.
        diffusivity = np.exp(np.log(fields.bounded("Diffusivity [m2.s-1]", self.window[1:-1])).mean())
        radius_m = fields.number("Particle radius [m]", most=1e-3)
        self.particles = Particles(
            thickness_m=self.layer.number("Thickness [m]", most=1e-2),
            active_fraction=fields.number("Surface area per unit volume [m-1]") * radius_m / 3,
            radius_m=radius_m,
            full_mol_per_m3=fields.number("Maximum concentration [mol.m-3]"),
            diffusivity_m2_per_s=float(diffusivity) * diffusion_factor,
            diffusion_j_per_mol=diffusion_j_per_mol,
            rate_mol_per_m2_s=fields.number("Reaction rate constant [mol.m-2.s-1]") * kinetics_factor,
            kinetics_j_per_mol=kinetics_j_per_mol,
            ocp_v=self._ocp_v,
        )

    def _find_ocp(self, extras: Fields, side: str) -> tuple[Fields, tuple[str, ...]]:
        """Version 0.x has no place for two branches, so files put them under `User-defined` and a constant here."""
        own = self._fields

        def varies(fields: Fields, keys: tuple[str, ...]) -> bool:
            return bool(min(np.ptp(fields.bounded(key, self.window[1:-1], -1, 7)) for key in keys) > 0)

        if all(key in own for key in BRANCHES) and varies(own, BRANCHES):
            return own, BRANCHES
        if varies(own, (OCP,)):
            return own, (OCP,)
        branch = re.compile(rf"(?=.*\b{side}\b)(?=.*\bOCP\b).*\b(de)?lithiation\b", re.IGNORECASE)
        keys = tuple(key for key in extras.values if branch.match(key))
        if len(keys) == 2 and varies(extras, keys):
            self.user_keys = keys
            return extras, keys
        # A flat plateau is a fair model of some materials, but none lies at 0 V.
        if own.curve(OCP, self.window[50]) > 0 and not keys:
            return own, (OCP,)
        raise own.error(
            OCP,
            f"is a constant, which is only a placeholder; give the curve, or both `{side} electrode lithiation {OCP}` "
            f"and `{side} electrode delithiation {OCP}` under `User-defined`",
        )

    def _within(self, theta: Floats) -> Floats:
        return np.clip(theta, self.window[1], self.window[-2])

    def entropy_v_per_k(self, theta: Floats) -> Floats:
        return self._fields.curve(ENTROPY, self._within(theta)) if ENTROPY in self._fields else np.zeros_like(theta)

    def half_gap_v(self, theta: Floats) -> Floats:
        return np.ptp([self._ocp_fields.curve(key, self._within(theta)) for key in self._ocp_keys], axis=0) / 2

    def _ocp_v(self, theta: Floats) -> Floats:
        """Fitted expressions run wild outside the window, so the curve is made to fall from its middle outwards."""
        ocp_v = np.mean([np.clip(self._ocp_fields.curve(key, theta), -1, 6) for key in self._ocp_keys], axis=0)
        ocp_v = np.clip(ocp_v + self._warming_k * self.entropy_v_per_k(theta), -1, 6)
        middle = np.searchsorted(theta, self.window.mean())
        return np.concatenate([np.fmax.accumulate(ocp_v[middle::-1])[:0:-1], np.fmin.accumulate(ocp_v[middle:])])

    def active_layer(self) -> ActiveLayer:
        return ActiveLayer(**asdict(_layer(self.layer)), conductivity_s_per_m=self.layer.number("Conductivity [S.m-1]"))


def _arrhenius(fields: Fields, quantity: str, reference_k: float) -> tuple[float, float]:
    """The activation energy, and the factor that takes the quantity from the file's temperature to 25 °C."""
    j_per_mol = fields.number(f"{quantity} activation energy [J.mol-1]", 0.0, 0, 200e3)
    return j_per_mol, float(np.exp(j_per_mol / GAS_J_PER_MOL_K * (1 / reference_k - 1 / REFERENCE_K)))


def _layer(fields: Fields) -> Layer:
    return Layer(
        thickness_m=fields.number("Thickness [m]", most=1e-2),
        porosity=fields.number("Porosity", most=1),
        transport_efficiency=fields.number("Transport efficiency", most=1),
    )


def _stack(
    document: Fields, anode: _Material, cathode: _Material, area_m2: float, reference_k: float
) -> ElectrodeStack:
    parameters = document.section("Parameterisation")
    liquid = parameters.section("Electrolyte")
    # Version 1 moved the concentration to the state, and made it optional.
    start = document.section("State", optional=True).section("Initial conditions", optional=True)
    salt_mol_per_m3 = liquid.number("Initial concentration [mol.m-3]", 1000.0)
    salt_mol_per_m3 = start.number("Initial electrolyte concentration [mol.m-3]", salt_mol_per_m3)
    conductivity_j_per_mol, conductivity_factor = _arrhenius(liquid, "Conductivity", reference_k)
    diffusion_j_per_mol, diffusion_factor = _arrhenius(liquid, "Diffusivity", reference_k)
    return ElectrodeStack(
        area_m2=area_m2,
        negative=anode.active_layer(),
        separator=_layer(parameters.section("Separator")),
        positive=cathode.active_layer(),
        transference=liquid.number("Cation transference number", None, -1, 0.999),
        salt_mol_per_m3=salt_mol_per_m3,
        conductivity_s_per_m=_over_salt(liquid, "Conductivity [S.m-1]", salt_mol_per_m3, conductivity_factor),
        conductivity_j_per_mol=conductivity_j_per_mol,
        diffusivity_m2_per_s=_over_salt(liquid, "Diffusivity [m2.s-1]", salt_mol_per_m3, diffusion_factor),
        diffusion_j_per_mol=diffusion_j_per_mol,
    )


def _over_salt(liquid: Fields, key: str, salt_mol_per_m3: float, factor: float) -> tuple[float, ...]:
    """Fitted expressions run wild far from the initial concentration, so they are held near their value there."""
    usual = liquid.bounded(key, salt_mol_per_m3).item()
    values = np.nan_to_num(liquid.curve(key, SALT_GRID * salt_mol_per_m3), nan=usual)
    return tuple((factor * np.clip(values, usual / 100, usual * 10)).tolist())


def _thermal(document: Fields, typical: Thermal) -> Thermal:
    whole = document.section("Parameterisation").section("Cell")
    factors = ("Volume [m3]", "Density [kg.m-3]", "Specific heat capacity [J.K-1.kg-1]")
    thermal = typical
    if all(key in whole for key in factors):
        thermal = with_heat_capacity(thermal, float(np.prod([whole.number(key) for key in factors])))
    if (area := "External surface area [m2]") in whole:
        outside = document.section("State", optional=True).section("Thermal environment", optional=True)
        # Zero is how a simulation asks for no cooling, which says nothing about the cell's place in a pack.
        w_per_m2_k = outside.number("Heat transfer coefficient [W.m-2.K-1]", 0.0, 0) or STILL_AIR_W_PER_M2_K
        thermal = replace(thermal, ambient_k_per_w=1 / (w_per_m2_k * whole.number(area)))
    return thermal


def _chemistry(cell: Cell, description: str) -> str:
    """By the nearest generic curve. Those of the oxides are so alike that the description overrules them."""
    soc = np.linspace(0.2, 0.9, 15)
    nearest = min(CHEMISTRIES, key=lambda name: np.abs(generic_cell(name, 1).ocv_v(soc) - cell.ocv_v(soc)).sum())
    named = [name for name, words in CATHODES.items() if re.search(rf"\b({words})", description)]
    return named[0] if len(named) == 1 and nearest != "lfp" else nearest
