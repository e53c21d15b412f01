"""The unknowns of a cell, as deviations from a template whose prior is a standard normal distribution."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec.structs import replace

from bms.cell.file import SOC_GRID, THETA_GRID, Cell, Electrode, Hysteresis, Lag, Ohmic
from bms.cell.physics import falling
from bms.constants import GAS_J_PER_MOL_K
from bms.fit.numerics import natural_spline
from bms.native import Floats, Structs, ffi, lib

SOC_KNOTS = np.array([0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.45, 0.6, 0.8, 0.9, 1.0])
_KNOTS_ON_GRID = np.rint(SOC_KNOTS * (len(SOC_GRID) - 1)).astype(int)  # Every knot is a point of the grid.
_KNOTS_TO_GRID = np.array([np.interp(SOC_GRID, SOC_KNOTS, unit) for unit in np.eye(len(SOC_KNOTS))])
CURVE_KNOTS = 24
MOST_J_PER_MOL = 150e3
ELECTRODES = ("negative", "positive")
LAGS = ("lag_0", "lag_1", "lag_2")

# What the summary calls each group of unknowns, and the test that shows it.
CAPACITY = "capacity"
CURVE = "open-circuit curve and electrode balance"
RESISTANCE = "resistance"
RESISTANCE_OVER_SOC = "resistance over SOC"
KINETICS = "kinetics"
RELAXATION = "lags and diffusion"
HYSTERESIS = "hysteresis"
TEMPERATURE = "temperature dependence"
TESTS = {
    CAPACITY: "a discharge from full to the lower voltage limit",
    CURVE: "a C/20 discharge from full to empty",
    RESISTANCE: "pulses of 0.5C or more, or a drive log",
    RESISTANCE_OVER_SOC: "pulses at every tenth of SOC, or a drive from full to empty",
    KINETICS: "pulses of several sizes, up to the largest current in use",
    RELAXATION: "ten-minute loads, each followed by an hour's rest",
    HYSTERESIS: "a slow charge as well as a slow discharge",
    TEMPERATURE: "pulses or a drive at 15 K or more from the other logs",
}


@dataclass(frozen=True)
class Unknown:
    group: str
    basis: Floats  # from standard normal values to deviations
    place: slice


class Parameters:
    """Turns a vector of `size` values into a cell. All zeros gives the template.

    With `held_ends`, the curve and the shape of the hysteresis stay the template's near empty and near full.
    """

    def __init__(self, template: Cell, *, held_ends: bool = False) -> None:
        self.template = template
        self.unknowns: dict[str, Unknown] = {}
        self.size = 0
        self._add("size", CAPACITY, 0.2)
        self._add("resistance", RESISTANCE, 0.8)
        self._add("coldness", TEMPERATURE, 12e3)
        for name, window in zip(ELECTRODES, template.stoichiometries([0.0, 1.0]), strict=True):
            self._add(f"{name}.capacity", CURVE, 0.12 if name == "negative" else 0.06)
            basis = _curve_basis(getattr(template, name), np.sort(window))
            soc = (THETA_GRID - window[0]) / (window[1] - window[0])
            self._add(f"{name}.curve", CURVE, basis * between_ends(soc)[:, None] if held_ends else basis)
            self._add(f"{name}.diffusion", RELAXATION, 1.0)
            self._add(f"{name}.diffusion_activation", TEMPERATURE, 12e3)
            self._add(f"{name}.kinetics", KINETICS, 1.0)
            self._add(f"{name}.kinetics_activation", TEMPERATURE, 12e3)
        for name in ("ohmic", *LAGS):
            self._add(f"{name}.level", RESISTANCE if name == "ohmic" else RELAXATION, 0.5 if name == "ohmic" else 1.0)
            self._add(f"{name}.shape", RESISTANCE_OVER_SOC, _table_basis(0.2 if name == "ohmic" else 0.4))
            self._add(f"{name}.activation", TEMPERATURE, 12e3)
        for name in LAGS:
            self._add(f"{name}.time", RELAXATION, 0.7)
        self._add("hysteresis.level", HYSTERESIS, 0.7)
        basis = _table_basis(0.25)
        self._add("hysteresis.shape", HYSTERESIS, basis * between_ends(SOC_KNOTS)[:, None] if held_ends else basis)
        self._add("hysteresis.loops", HYSTERESIS, np.diag([0.8, 0.6, 0.15]))
        self._add("hysteresis.activation", TEMPERATURE, 15e3)
        self._add("entropy", TEMPERATURE, np.linalg.cholesky(_smooth_prior(SOC_KNOTS, 0.2, 0.3)).astype(float) * 1.5e-4)

    def _add(self, name: str, group: str, basis: float | Floats) -> None:
        basis = np.atleast_2d(basis)
        self.unknowns[name] = Unknown(group, basis, slice(self.size, self.size + basis.shape[1]))
        self.size += basis.shape[1]

    def indices(self, *names: str) -> list[int]:
        """Of the unknowns that have one of these names or groups."""
        chosen = [unknown for name, unknown in self.unknowns.items() if name in names or unknown.group in names]
        return [index for unknown in chosen for index in range(unknown.place.start, unknown.place.stop)]

    def models(self, values: Floats) -> Structs:
        """What the kernels take, for each row of `values`."""
        deviation = {name: values[:, unknown.place] @ unknown.basis.T for name, unknown in self.unknowns.items()}
        models, base = Structs("bms_model", len(values)), self.template.model.array[0]
        made = models.array
        made.view(np.uint8).reshape(len(values), -1)[:] = self.template.model.array.view(np.uint8)

        def factor(*names: str) -> Floats:
            return np.exp(sum(deviation[name][:, 0] for name in names))

        def activation_k(name: str, base_k: float) -> Floats:
            added_k = (deviation[name] + deviation["coldness"])[:, 0] / GAS_J_PER_MOL_K
            return np.clip(base_k + added_k, 0.0, MOST_J_PER_MOL / GAS_J_PER_MOL_K)

        def table(name: str, base_table: Floats, log_scale: Floats | float) -> Floats:
            shape = np.exp(deviation[f"{name}.level"] + deviation[f"{name}.shape"] + log_scale)
            return base_table[_KNOTS_ON_GRID] * shape @ _KNOTS_TO_GRID

        fresh = made["fresh"]
        for name in ELECTRODES:
            electrode = made[name]
            fresh[f"{name}_ah"] *= factor("size", f"{name}.capacity")
            electrode["diffusion_time_s"] *= factor(f"{name}.diffusion")
            electrode["diffusion_k"] = activation_k(f"{name}.diffusion_activation", base[name]["diffusion_k"])
            electrode["exchange_a"] /= factor("resistance", f"{name}.kinetics")
            electrode["kinetics_k"] = activation_k(f"{name}.kinetics_activation", base[name]["kinetics_k"])
            electrode["ocp_v"] = falling(base[name]["ocp_v"] + deviation[f"{name}.curve"])
        # Lithium follows the cathode so that the full end stays where it is, whatever the balance.
        in_anode_ah = base["fresh"]["theta_n_full"] * base["fresh"]["negative_ah"] * factor("size")
        in_cathode_ah = base["fresh"]["theta_p_full"] * fresh["positive_ah"]
        fresh["lithium_ah"] = np.minimum(in_anode_ah, 0.99 * fresh["negative_ah"]) + in_cathode_ah
        for model in models.c:
            lib.bms_balance_solve(ffi.addressof(model), ffi.addressof(model.fresh))

        made["ohmic_ohm"] = table("ohmic", base["ohmic_ohm"], deviation["resistance"])
        made["ohmic_k"] = activation_k("ohmic.activation", base["ohmic_k"])
        for index, name in enumerate(LAGS):
            made["lag_time_s"][:, index] *= factor(f"{name}.time")
            made["lag_ohm"][:, index] = table(name, base["lag_ohm"][index], deviation["resistance"])
            made["lag_k"][:, index] = activation_k(f"{name}.activation", base["lag_k"][index])
        made["entropy_v_per_k"] = (base["entropy_v_per_k"][_KNOTS_ON_GRID] + deviation["entropy"]) @ _KNOTS_TO_GRID
        made["hysteresis_v"] = table("hysteresis", base["hysteresis_v"], 0.0)
        added_k = deviation["hysteresis.activation"][:, 0] / GAS_J_PER_MOL_K
        made["hysteresis_k"] = np.maximum(base["hysteresis_k"] + added_k, 0.0)
        loops = np.exp(deviation["hysteresis.loops"])
        made["loop_share"][:, 0] *= loops[:, 0]
        made["loop_share"] /= made["loop_share"].sum(axis=1, keepdims=True)
        made["loop_width_ah"] *= loops[:, 1:] * fresh["capacity_ah"][:, None] / base["fresh"]["capacity_ah"]
        return models

    def cell(self, values: Floats) -> Cell:
        """The cell file that compiles to the model of these values."""
        template, models = self.template, self.models(values[None])
        model = models.c[0]

        def table(on_grid: Any) -> tuple[float, ...]:
            return tuple(on_grid[index] for index in _KNOTS_ON_GRID.tolist())

        def element(ohm: Any, activation_k: float) -> dict[str, Any]:
            return {"resistance_ohm": table(ohm), "activation_j_per_mol": activation_k * GAS_J_PER_MOL_K}

        def electrode(made: Any, capacity_ah: float) -> Electrode:
            return Electrode(
                capacity_ah=capacity_ah,
                diffusion_time_s=made.diffusion_time_s,
                diffusion_j_per_mol=made.diffusion_k * GAS_J_PER_MOL_K,
                exchange_a=made.exchange_a,
                kinetics_j_per_mol=made.kinetics_k * GAS_J_PER_MOL_K,
                stoichiometry=tuple(THETA_GRID.tolist()),
                ocp_v=tuple(made.ocp_v),
            )

        return replace(
            template,
            soc=tuple(SOC_KNOTS.tolist()),
            lithium_ah=model.fresh.lithium_ah,
            entropy_v_per_k=table(model.entropy_v_per_k),
            negative=electrode(model.negative, model.fresh.negative_ah),
            positive=electrode(model.positive, model.fresh.positive_ah),
            ohmic=Ohmic(**element(model.ohmic_ohm, model.ohmic_k)),
            lag=tuple(
                Lag(time_s=model.lag_time_s[index], **element(model.lag_ohm[index], model.lag_k[index]))
                for index in range(len(template.lag))
            ),
            hysteresis=Hysteresis(
                voltage_v=table(model.hysteresis_v),
                activation_j_per_mol=model.hysteresis_k * GAS_J_PER_MOL_K,
                quick_share=model.loop_share[0],
                quick_width=model.loop_width_ah[0] / model.fresh.capacity_ah,
                slow_width=model.loop_width_ah[1] / model.fresh.capacity_ah,
            ),
            error=replace(template.error, ocv_v=tuple(template.over_soc(template.error.ocv_v, SOC_KNOTS).tolist())),
        )


def between_ends(soc: Floats) -> Floats:
    """1 in the middle of the range, falling to 0 at either knee."""
    return np.interp(soc, (0.1, 0.2, 0.85, 0.95), (0.0, 1.0, 1.0, 0.0))


def _smooth_prior(position: Floats, length: float, rough_share: float) -> Floats:
    """The correlation of a curve that is mostly smooth over `length`."""
    distance = np.abs(position[:, None] - position)
    return (1 - rough_share) * np.exp(-0.5 * (distance / length) ** 2) + rough_share * np.exp(-3 * distance / length)


def _table_basis(error: float) -> Floats:
    # Resistance and hysteresis change most near empty.
    amplitude = error * (1 + 2 * np.exp(-SOC_KNOTS / 0.12))
    variances, shapes = np.linalg.eigh(amplitude[:, None] * _smooth_prior(SOC_KNOTS**0.7, 0.2, 0.1) * amplitude)
    return shapes[:, -7:] * np.sqrt(variances[-7:])


def _curve_basis(electrode: Electrode, window: Floats) -> Floats:
    """A spline whose knots crowd, and whose prior widens, where the template's curve is steep."""
    low, high = window + np.array([-0.04, 0.04]) * (window[1] - window[0])
    theta = np.linspace(max(low, 0.0), min(high, 1.0), 400)
    potential_v = electrode.potential_v(theta)
    slope_v = np.minimum(np.abs(np.gradient(potential_v, theta)) * (window[1] - window[0]), 30.0)
    arc = np.cumsum(1.0 + np.sqrt(slope_v))
    position = (arc - arc[0]) / (arc[-1] - arc[0])
    knots = np.linspace(0.0, 1.0, CURVE_KNOTS)
    amplitude_v = 0.004 + 0.03 * np.interp(knots, position, np.minimum(slope_v, 5.0))
    root = np.linalg.cholesky(_smooth_prior(knots, 0.12, 0.25))
    return natural_spline(knots, amplitude_v[:, None] * root, np.interp(THETA_GRID, theta, position))
