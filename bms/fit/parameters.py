"""The unknowns of a cell, as deviations from a template whose prior is a standard normal distribution."""

from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from bms.cell.file import THETA_GRID, Cell, Electrode, Hysteresis, Lag, Ohmic
from bms.cell.physics import falling
from bms.fit.numerics import natural_spline
from bms.native import Floats

SOC_KNOTS = np.array([0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.45, 0.6, 0.8, 0.9, 1.0])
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
        self._potentials_v = {name: getattr(template, name).potential_v(THETA_GRID) for name in ELECTRODES}

    def _add(self, name: str, group: str, basis: float | Floats) -> None:
        basis = np.atleast_2d(basis)
        self.unknowns[name] = Unknown(group, basis, slice(self.size, self.size + basis.shape[1]))
        self.size += basis.shape[1]

    def indices(self, *names: str) -> list[int]:
        """Of the unknowns that have one of these names or groups."""
        chosen = [unknown for name, unknown in self.unknowns.items() if name in names or unknown.group in names]
        return [index for unknown in chosen for index in range(unknown.place.start, unknown.place.stop)]

    def cell(self, values: Floats) -> Cell:
        template = self.template
        deviation = {name: unknown.basis @ values[unknown.place] for name, unknown in self.unknowns.items()}

        def factor(*names: str) -> float:
            return float(np.exp(sum(deviation[name][0] for name in names)))

        def activation(name: str, j_per_mol: float) -> float:
            return float(np.clip(j_per_mol + deviation[name][0] + deviation["coldness"][0], 0.0, MOST_J_PER_MOL))

        def table(name: str, base: tuple[float, ...], scale: float) -> tuple[float, ...]:
            shape = np.exp(deviation[f"{name}.level"] + deviation[f"{name}.shape"])
            return tuple((template.over_soc(base, SOC_KNOTS) * scale * shape).tolist())

        def element(name: str, base: Ohmic) -> dict:
            return {
                "resistance_ohm": table(name, base.resistance_ohm, factor("resistance")),
                "activation_j_per_mol": activation(f"{name}.activation", base.activation_j_per_mol),
            }

        def electrode(name: str, base: Electrode) -> Electrode:
            return Electrode(
                capacity_ah=base.capacity_ah * factor("size", f"{name}.capacity"),
                diffusion_time_s=base.diffusion_time_s * factor(f"{name}.diffusion"),
                diffusion_j_per_mol=activation(f"{name}.diffusion_activation", base.diffusion_j_per_mol),
                exchange_a=base.exchange_a / factor("resistance", f"{name}.kinetics"),
                kinetics_j_per_mol=activation(f"{name}.kinetics_activation", base.kinetics_j_per_mol),
                stoichiometry=_THETA_POINTS,
                ocp_v=tuple(falling(self._potentials_v[name] + deviation[f"{name}.curve"]).tolist()),
            )

        negative, positive = electrode("negative", template.negative), electrode("positive", template.positive)
        # Lithium follows the cathode so that the full end stays where it is, whatever the balance.
        full = template.model.c[0].fresh
        in_anode_ah = min(
            full.theta_n_full * template.negative.capacity_ah * factor("size"), 0.99 * negative.capacity_ah
        )
        loops, (share, quick, slow) = template.hysteresis, np.exp(deviation["hysteresis.loops"]).tolist()
        return replace(
            template,
            soc=tuple(SOC_KNOTS.tolist()),
            lithium_ah=in_anode_ah + full.theta_p_full * positive.capacity_ah,
            entropy_v_per_k=tuple(
                (template.over_soc(template.entropy_v_per_k, SOC_KNOTS) + deviation["entropy"]).tolist()
            ),
            negative=negative,
            positive=positive,
            ohmic=Ohmic(**element("ohmic", template.ohmic)),
            lag=tuple(
                Lag(time_s=lag.time_s * factor(f"{name}.time"), **element(name, lag))
                for name, lag in zip(LAGS, template.lag, strict=False)
            ),
            hysteresis=Hysteresis(
                voltage_v=table("hysteresis", loops.voltage_v, 1.0),
                activation_j_per_mol=max(
                    loops.activation_j_per_mol + float(deviation["hysteresis.activation"][0]), 0.0
                ),
                quick_share=loops.quick_share * share / (1 + loops.quick_share * (share - 1)),
                quick_width=loops.quick_width * quick,
                slow_width=loops.slow_width * slow,
            ),
            error=replace(template.error, ocv_v=tuple(template.over_soc(template.error.ocv_v, SOC_KNOTS).tolist())),
        )


_THETA_POINTS = tuple(THETA_GRID.tolist())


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
