"""The cell model in plain NumPy, from a cell file's values, for the kernels to be checked against."""

import re
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from msgspec.structs import replace
from scipy import constants, optimize

from bms.cell.file import SOC_GRID, THETA_GRID, Hysteresis, Lag, Ohmic
from bms.cell.load import load_cell

KERNELS = Path(__file__).resolve().parents[2] / "kernels"
FARADAY = constants.value("Faraday constant")


@cache
def defines(file):
    """The numbers that a C file names: its `#define`s and its constant arrays."""
    text = (KERNELS / file).read_text()
    numbers = re.findall(r"^#define (\w+) \(?(-?[\d.]+(?:e-?\d+)?)\)?\s*(?:/\*.*)?$", text, re.MULTILINE)
    arrays = re.findall(r"^static const double (\w+)\[\w+\] = \{([\d., ]+)\};", text, re.MULTILINE)
    return SimpleNamespace(
        **{name: float(number) for name, number in numbers},
        **{name: np.array(items.split(","), dtype=float) for name, items in arrays},
    )


@cache
def builtin(name="lg-m50"):
    return load_cell(name, 5.0)


@cache
def rich_cell():
    """The LG M50 with every optional term in use."""
    return replace(
        builtin(),
        soc=(0.0, 0.15, 0.4, 1.0),
        entropy_v_per_k=(-3e-4, -1e-4, 1e-4, 5e-5),
        ohmic=Ohmic(resistance_ohm=(0.009, 0.006, 0.004, 0.005), activation_j_per_mol=13e3),
        lag=(
            Lag(time_s=3.0, resistance_ohm=(0.002,), activation_j_per_mol=30e3),
            Lag(time_s=30.0, resistance_ohm=(0.01, 0.008, 0.006, 0.007), activation_j_per_mol=17e3),
            Lag(time_s=400.0, resistance_ohm=(0.003, 0.002, 0.001, 0.001), activation_j_per_mol=9e3),
        ),
        hysteresis=Hysteresis(voltage_v=(0.02, 0.012, 0.008, 0.004), activation_j_per_mol=8e3),
    )


def slowdown(j_per_mol, at_c):
    """Arrhenius, from 25 °C."""
    return np.exp(j_per_mol / constants.R * (1 / (at_c + 273.15) - 1 / 298.15))


def ocp_v(electrode, theta):
    beyond = theta - np.clip(theta, 0, 1)
    return np.interp(theta, THETA_GRID, _table(electrode)) - defines("model/equations.h").EXHAUSTED_V * beyond


@cache
def _table(electrode):
    return electrode.potential_v(THETA_GRID)


def slope_v(electrode, theta, span):
    return (ocp_v(electrode, theta + span) - ocp_v(electrode, theta - span)) / (2 * span)


def over_soc(table, soc):
    return np.interp(soc, SOC_GRID, table)


def overpotential_v(electrode, current_a, theta, at_c, surface_left=1.0):
    """Butler-Volmer, i = 2 i0 sinh(F η / 2RT), with i0 in proportion to sqrt(θ (1 - θ)) and to the surface."""
    exchange_a = electrode.exchange_a * surface_left / slowdown(electrode.kinetics_j_per_mol, at_c)
    exchange_a = exchange_a * np.sqrt(theta * (1 - theta)) / 0.5
    return 2 * constants.R * (at_c + 273.15) / FARADAY * np.arcsinh(current_a / (2 * exchange_a))


def ohmic_v(cell, current_a, soc, at_c):
    return cell.over_soc(cell.ohmic.resistance_ohm, soc) * slowdown(cell.ohmic.activation_j_per_mol, at_c) * current_a


def prompt_v(cell, current_a, soc, surface_n, surface_p, at_c, left_n=1.0, left_p=1.0):
    return (
        overpotential_v(cell.negative, current_a, surface_n, at_c, left_n)
        + overpotential_v(cell.positive, current_a, surface_p, at_c, left_p)
        + ohmic_v(cell, current_a, soc, at_c)
    )


def lagged_v(cell, lag_a, soc):
    return sum(cell.over_soc(lag.resistance_ohm, soc) * lag_a[index] for index, lag in enumerate(cell.lag))


def resting_shift_v(cell, soc, branch, at_c):
    hysteresis_v = cell.over_soc(cell.hysteresis.voltage_v, soc) * branch
    return hysteresis_v + cell.over_soc(cell.entropy_v_per_k, soc) * (at_c - 25)


def windows(cell, negative=1.0, positive=1.0, lithium=1.0):
    """The stoichiometries at the voltage limits, for amounts given over the file's."""
    negative_ah, positive_ah = negative * cell.negative.capacity_ah, positive * cell.positive.capacity_ah
    lithium_ah = lithium * cell.lithium_ah

    def theta_p(theta_n):
        return (lithium_ah - theta_n * negative_ah) / positive_ah

    def theta_n_at(limit_v):
        def excess_v(theta_n):
            return ocp_v(cell.positive, theta_p(theta_n)) - ocp_v(cell.negative, theta_n) - limit_v

        low, high = max(0, (lithium_ah - positive_ah) / negative_ah), min(1, lithium_ah / negative_ah)
        if excess_v(low) > 0 or excess_v(high) < 0:
            return low if excess_v(low) > 0 else high
        return optimize.brentq(excess_v, low, high, xtol=1e-14)

    empty, full = theta_n_at(cell.v_min), theta_n_at(cell.v_full or cell.v_max)
    return SimpleNamespace(
        negative_ah=negative_ah,
        positive_ah=positive_ah,
        lithium_ah=lithium_ah,
        capacity_ah=(full - empty) * negative_ah,
        theta_n_empty=empty,
        theta_n_full=full,
        theta_p_empty=theta_p(empty),
        theta_p_full=theta_p(full),
    )


def thetas(window, soc):
    return (
        window.theta_n_empty + soc * (window.theta_n_full - window.theta_n_empty),
        window.theta_p_empty + soc * (window.theta_p_full - window.theta_p_empty),
    )


def kalman(mean, covariance, by, noise, innovation):
    """One scalar measurement, in Joseph's form."""
    gain = covariance @ by / (by @ covariance @ by + noise)
    kept = np.eye(len(mean)) - np.outer(gain, by)
    return mean + gain * innovation, kept @ covariance @ kept.T + noise * np.outer(gain, gain)


def jacobian(function, at, step=1e-6):
    """By central differences. The last axis runs over `at`."""
    at = np.asarray(at, dtype=float)
    moves = step * np.eye(len(at))
    return np.stack([(np.asarray(function(at + move)) - function(at - move)) / (2 * step) for move in moves], axis=-1)


def random_covariance(rng, errors):
    """With these standard deviations, and every pair correlated."""
    factor = rng.normal(size=(len(errors), 2 * len(errors)))
    factor *= (np.asarray(errors) / np.linalg.norm(factor, axis=1))[:, None]
    return factor @ factor.T
