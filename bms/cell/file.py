"""The cell file: its keys and their limits. docs/reference/cell-file.md explains each key."""

import json
import operator
import textwrap
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import msgspec
import numpy as np
from msgspec import Meta
from msgspec.structs import replace
from numpy.typing import ArrayLike

from bms import toml_file
from bms.cell.electrode_stack import ElectrodeStack, SideReaction
from bms.constants import GAS_J_PER_MOL_K
from bms.native import Floats, Structs, ffi, lib
from bms.toml_table import Activation, Fraction, Positive, Table
from hal.errors import InputError

VERSION = 1
CHEMISTRIES = ("nmc", "nca", "lco", "lmo", "lfp")
SOC_GRID = np.linspace(0.0, 1.0, lib.BMS_SOC_POINTS)
THETA_GRID = np.linspace(0.0, 1.0, lib.BMS_OCP_POINTS)
LEAST_AH, MOST_AH = 1e-4, 1e6

Ratio = Annotated[float, Meta(ge=1e-3, le=1e3)]
Celsius = Annotated[float, Meta(ge=-50, le=100)]
OverSoc = Annotated[tuple[Annotated[float, Meta(ge=0, le=1e4)], ...], Meta(min_length=1)]


class Electrode(Table, frozen=True, kw_only=True):
    capacity_ah: Positive
    diffusion_time_s: Positive
    diffusion_j_per_mol: Activation = 0.0
    exchange_a: Positive
    kinetics_j_per_mol: Activation = 0.0
    stoichiometry: tuple[Fraction, ...]
    ocp_v: tuple[Annotated[float, Meta(ge=-1, le=7)], ...]

    def __post_init__(self) -> None:
        if len(self.stoichiometry) != len(self.ocp_v):
            raise ValueError("`stoichiometry` and `ocp_v` differ in length; give one potential for each point")
        _check_axis("stoichiometry", self.stoichiometry)

    def potential_v(self, theta: ArrayLike) -> Floats:
        return np.interp(np.asarray(theta), self.stoichiometry, self.ocp_v)


class Ohmic(Table, frozen=True, kw_only=True):
    resistance_ohm: OverSoc
    activation_j_per_mol: Activation = 0.0


class Lag(Ohmic, frozen=True, kw_only=True):
    time_s: Positive


class Hysteresis(Table, frozen=True, kw_only=True):
    voltage_v: OverSoc = (0.0,)
    activation_j_per_mol: Activation = 0.0
    quick_share: Fraction = 0.3
    quick_width: Positive = 0.02
    slow_width: Positive = 0.12


class Thermal(Table, frozen=True, kw_only=True):
    core_j_per_k: Positive
    surface_j_per_k: Positive
    core_k_per_w: Positive
    ambient_k_per_w: Positive


class Stress(Table, frozen=True, kw_only=True):
    """What the current limits need to know of the inside. The defaults are cautious, for a cell never taken apart."""

    anode_share: Annotated[float, Meta(ge=0, le=2)] = 0.62
    anode_lead: Fraction = 0.13
    plating_margin_v: Annotated[float, Meta(ge=0, le=0.2)] = 0.025
    depletion_c: Positive = 20.0
    salt_time_s: Positive = 30.0


class ModelError(Table, frozen=True, kw_only=True):
    """How wrong the rest of the file may be, as standard deviations. It tunes the filters."""

    ocv_v: OverSoc = (0.015,)
    floor_v: Annotated[float, Meta(ge=1e-5, le=1)] = 0.002
    fast: Fraction = 0.1
    polarisation: Fraction = 0.2
    resistance: Annotated[float, Meta(ge=1e-3, le=10)] = 0.3
    capacity: Annotated[float, Meta(ge=1e-4, le=0.5)] = 0.02
    from_c: Celsius = 20.0
    to_c: Celsius = 30.0


class Condition(Table, frozen=True, kw_only=True):
    """Ratios on the cell's own diffusivities and rate constants."""

    name: Annotated[str, Meta(pattern=r"^[a-z][a-z0-9_]{0,23}$")]
    diffusivity_n: Ratio = 1.0
    diffusivity_p: Ratio = 1.0
    rate_n: Ratio = 1.0
    rate_p: Ratio = 1.0

    @property
    def ratios(self) -> tuple[float, float, float, float]:
        return self.diffusivity_n, self.diffusivity_p, self.rate_n, self.rate_p


# Rahman 2015, table 5.2, over his healthy cell.
STANDARD_CONDITIONS = (
    Condition(name="healthy"),
    Condition(name="aged", diffusivity_n=1 / 8, diffusivity_p=1.5, rate_n=1 / 8, rate_p=0.9983),
    Condition(name="over_discharged", diffusivity_n=1 / 5, diffusivity_p=0.5, rate_n=1 / 5, rate_p=0.5013),
    Condition(name="over_charged", diffusivity_n=1 / 6, diffusivity_p=0.5, rate_n=0.1666, rate_p=0.5013),
)


class Cell(Table, frozen=True, kw_only=True, dict=True):
    """One cell, or a group in parallel. Immutable."""

    version: Literal[1]
    name: str
    source: str = ""
    chemistry: Literal["nmc", "nca", "lco", "lmo", "lfp"]
    rated_ah: Annotated[float, Meta(ge=LEAST_AH, le=MOST_AH)]
    v_min: Annotated[float, Meta(ge=0.5, le=5)]
    v_max: Annotated[float, Meta(ge=0.5, le=5)]
    v_full: Annotated[float, Meta(ge=0.5, le=5)] | None = None
    lithium_ah: Positive
    soc: tuple[Fraction, ...] = (0.0, 1.0)
    entropy_v_per_k: Annotated[tuple[Annotated[float, Meta(ge=-0.01, le=0.01)], ...], Meta(min_length=1)] = (0.0,)
    ohmic: Ohmic
    lag: Annotated[tuple[Lag, ...], Meta(max_length=lib.BMS_LAGS)] = ()
    hysteresis: Hysteresis = Hysteresis()
    thermal: Thermal
    stress: Stress = Stress()
    error: ModelError = ModelError()
    condition: tuple[Condition, ...] = ()
    side_reaction: SideReaction | None = None
    sandwich: ElectrodeStack | None = None  # named after its table in the file
    negative: Electrode
    positive: Electrode

    def __post_init__(self) -> None:
        _check_axis("soc", self.soc)
        tables = {"ohmic.resistance_ohm": self.ohmic.resistance_ohm, "hysteresis.voltage_v": self.hysteresis.voltage_v}
        tables |= {f"lag[{index}].resistance_ohm": lag.resistance_ohm for index, lag in enumerate(self.lag)}
        for key, values in (
            tables | {"error.ocv_v": self.error.ocv_v, "entropy_v_per_k": self.entropy_v_per_k}
        ).items():
            if len(values) not in (1, len(self.soc)):
                raise ValueError(
                    f"{key}: has {len(values)} values; give one, or one for each of {len(self.soc)} in `soc`"
                )
        if self.v_min >= self.v_max:
            raise ValueError("v_min: is not below `v_max`; correct the two limits")
        if self.v_full is not None and not self.v_min < self.v_full <= self.v_max:
            raise ValueError("v_full: is not between `v_min` and `v_max`; correct or remove it")
        if self.lithium_ah >= self.negative.capacity_ah + self.positive.capacity_ah:
            raise ValueError("lithium_ah: is more than the two electrodes can hold; lower it")
        if len(self.conditions) > lib.BMS_MAX_CONDITIONS or "unknown" in (c.name for c in self.condition):
            spare = lib.BMS_MAX_CONDITIONS - len(STANDARD_CONDITIONS)
            raise ValueError(f"condition: give at most {spare} of your own, and none named `unknown`")

    @classmethod
    def from_toml(cls, text: str, origin: str) -> Self:
        cell = toml_file.parse(text, cls, origin, VERSION)
        if not 0.3 <= cell.capacity_ah / cell.rated_ah <= 3.0:
            raise InputError(
                f"{origin}: rated_ah: the electrodes hold {cell.capacity_ah:.4g} Ah between {cell.v_min:g} and "
                f"{cell.v_max:g} V, far from the rated {cell.rated_ah:g} Ah; check the limits and the capacities"
            )
        return cell

    def to_toml(self) -> str:
        return _toml(msgspec.to_builtins(self))

    def rounded(self) -> Self:
        """To six digits, for a file that people read."""
        text = json.dumps(msgspec.to_builtins(self, enc_hook=float))
        return msgspec.convert(json.loads(text, parse_float=lambda number: float(f"{float(number):.6g}")), type(self))

    @property
    def conditions(self) -> tuple[Condition, ...]:
        """The standard conditions and then the file's own, which replace those of the same name."""
        return tuple({condition.name: condition for condition in STANDARD_CONDITIONS + self.condition}.values())

    @cached_property
    def model(self) -> Structs:
        """The cell as the kernels take it."""
        compiled = Structs("bms_model")
        model, c_model = compiled.array[0], compiled.c[0]
        for name, electrode in (("negative", self.negative), ("positive", self.positive)):
            model[name]["ocp_v"] = electrode.potential_v(THETA_GRID)
            model[name]["diffusion_time_s"] = electrode.diffusion_time_s
            model[name]["diffusion_k"] = electrode.diffusion_j_per_mol / GAS_J_PER_MOL_K
            model[name]["exchange_a"] = electrode.exchange_a
            model[name]["kinetics_k"] = electrode.kinetics_j_per_mol / GAS_J_PER_MOL_K
            model["fresh"][f"{name}_ah"] = electrode.capacity_ah
        c_model.fresh.lithium_ah, c_model.v_min, c_model.v_max = self.lithium_ah, self.v_min, self.v_max
        c_model.v_full = self.v_full or self.v_max
        lib.bms_balance_solve(compiled.c, ffi.addressof(c_model.fresh))

        model["ohmic_ohm"] = self.over_soc(self.ohmic.resistance_ohm)
        model["ohmic_k"] = self.ohmic.activation_j_per_mol / GAS_J_PER_MOL_K
        model["lag_time_s"] = 1.0
        for index, lag in enumerate(self.lag):
            model["lag_time_s"][index] = lag.time_s
            model["lag_ohm"][index] = self.over_soc(lag.resistance_ohm)
            model["lag_k"][index] = lag.activation_j_per_mol / GAS_J_PER_MOL_K
        model["entropy_v_per_k"] = self.over_soc(self.entropy_v_per_k)
        loops = self.hysteresis
        model["hysteresis_v"] = self.over_soc(loops.voltage_v)
        model["hysteresis_k"] = loops.activation_j_per_mol / GAS_J_PER_MOL_K
        model["loop_width_ah"] = np.array([loops.quick_width, loops.slow_width]) * c_model.fresh.capacity_ah
        model["loop_share"] = loops.quick_share, 1.0 - loops.quick_share
        c_model.anode_share, c_model.salt_time_s = self.stress.anode_share, self.stress.salt_time_s
        c_model.anode_lead_per_a = self.stress.anode_lead / self.rated_ah
        c_model.depletion_a = self.stress.depletion_c * self.rated_ah
        c_model.thermal = msgspec.structs.asdict(self.thermal)
        return compiled

    @property
    def capacity_ah(self) -> float:
        """Between the two voltage limits, at rest."""
        return self.model.c[0].fresh.capacity_ah

    def stoichiometries(self, soc: ArrayLike) -> tuple[Floats, Floats]:
        """Of the negative and the positive electrode."""
        fresh, soc = self.model.c[0].fresh, np.asarray(soc, dtype=float)
        return (
            fresh.theta_n_empty + soc * (fresh.theta_n_full - fresh.theta_n_empty),
            fresh.theta_p_empty + soc * (fresh.theta_p_full - fresh.theta_p_empty),
        )

    def ocv_v(self, soc: ArrayLike) -> Floats:
        """Midway between the two branches of the hysteresis."""
        theta_n, theta_p = self.stoichiometries(soc)
        return self.positive.potential_v(theta_p) - self.negative.potential_v(theta_n)

    def over_soc(self, values: tuple[float, ...], soc: Floats = SOC_GRID) -> Floats:
        return np.interp(soc, self.soc, np.broadcast_to(values, len(self.soc)))

    def worn(self, lli: float, lam_n: float, lam_p: float) -> Self:
        """With these shares of its lithium and of each electrode lost."""
        negative = replace(self.negative, capacity_ah=self.negative.capacity_ah * (1 - lam_n))
        positive = replace(self.positive, capacity_ah=self.positive.capacity_ah * (1 - lam_p))
        lithium_ah = min(self.lithium_ah * (1 - lli), 0.999 * (negative.capacity_ah + positive.capacity_ah))
        return replace(self, lithium_ah=lithium_ah, negative=negative, positive=positive)

    def scaled(self, factor: float) -> Self:
        """The same as `factor` of these cells in parallel."""
        if factor == 1:
            return self

        def wider(electrode: Electrode) -> Electrode:
            return replace(
                electrode, capacity_ah=electrode.capacity_ah * factor, exchange_a=electrode.exchange_a * factor
            )

        def shared(element: Any) -> Any:
            return replace(element, resistance_ohm=tuple(ohm / factor for ohm in element.resistance_ohm))

        heat = self.thermal
        return replace(
            self,
            rated_ah=self.rated_ah * factor,
            lithium_ah=self.lithium_ah * factor,
            negative=wider(self.negative),
            positive=wider(self.positive),
            ohmic=shared(self.ohmic),
            lag=tuple(map(shared, self.lag)),
            sandwich=self.sandwich and replace(self.sandwich, area_m2=self.sandwich.area_m2 * factor),
            thermal=Thermal(
                core_j_per_k=heat.core_j_per_k * factor,
                surface_j_per_k=heat.surface_j_per_k * factor,
                core_k_per_w=heat.core_k_per_w / factor,
                ambient_k_per_w=heat.ambient_k_per_w / factor,
            ),
        )


def _check_axis(key: str, points: tuple[float, ...]) -> None:
    if len(points) < 2 or points[0] != 0 or points[-1] != 1 or any(map(operator.ge, points, points[1:])):
        raise ValueError(f"`{key}` must rise from 0 to 1; sort its points and include both ends")


def _toml(document: dict[str, Any], prefix: str = "") -> str:
    """Writes long arrays as filled lines, where TOML libraries give each number a line of its own."""
    keys, tables = [], []
    for key, value in document.items():
        if isinstance(value, dict):
            tables.append(f"\n[{prefix}{key}]\n{_toml(value, f'{prefix}{key}.')}")
        elif isinstance(value, list | tuple) and all(isinstance(item, dict) for item in value):
            tables.extend(f"\n[[{prefix}{key}]]\n{_toml(item, f'{prefix}{key}.')}" for item in value)
        elif value is not None:
            text = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
            if isinstance(value, list | tuple) and len(text) > 90:
                lines = textwrap.fill(text[1:-1], 116, break_on_hyphens=False)
                text = f"[\n{textwrap.indent(lines, '    ')},\n]"
            keys.append(f"{key} = {text}\n")
    return "".join(keys + tables)
