"""Makes one result of several estimates that all saw the same data."""

from typing import NamedTuple

import numpy as np

from bms.native import Floats

ONLINE_SHARES = (0.0, 0.1, 0.25, 0.5)
ONLINE_FLOOR = 0.04  # the online methods keep no account of a model error that repeats in every cycle
EXTRAPOLATION = 0.3
MODE_ERROR = 0.05
FLAT_RELIEF, CLEAR_RELIEF = 6.0, 12.0
FRESH_ERROR = 0.015
MEASURED_ERROR = 0.025
WELL_SEEN = 0.15
WORN_ODDS = 0.03  # before any data, that a cell differs from its file by more than the file's own error


class Gaussian(NamedTuple):
    """One for each cell."""

    mean: Floats
    covariance: Floats


def intersect(window: Gaussian, online: list[Gaussian]) -> Gaussian:
    """Covariance intersection (Julier and Uhlmann 1997), which holds whatever the correlation between the inputs.

    The weights sum to 1, so shared data is never counted twice. Each cell takes those that leave it the least variance.
    """
    size = window.mean.shape[1]
    inputs = [window, *(Gaussian(mean, covariance + ONLINE_FLOOR**2 * np.eye(size)) for mean, covariance in online)]
    informations = np.array([np.linalg.inv(covariance) for _, covariance in inputs])
    pulls = informations @ np.array([mean for mean, _ in inputs])[..., None]
    shares = np.stack(np.meshgrid(*[ONLINE_SHARES] * len(online)), axis=-1).reshape(-1, len(online))
    weights = np.column_stack([1 - shares.sum(axis=1), shares])
    mixed = np.tensordot(weights, informations, 1)
    best = np.linalg.det(mixed).argmax(axis=0), np.arange(len(window.mean))
    covariance = np.linalg.inv(mixed[best])
    return Gaussian((covariance @ np.tensordot(weights, pulls, 1)[best])[..., 0], covariance)


def widened(found: Gaussian, unseen: float) -> Gaussian:
    """Wear also changes the curves' shapes, which the model does not. That matters most where no window has been."""
    loss = np.abs(1.0 - found.mean).mean(axis=1)
    shared, own = (EXTRAPOLATION * loss * unseen) ** 2, (loss * (MODE_ERROR + 0.5 * EXTRAPOLATION * unseen)) ** 2
    return Gaussian(found.mean, found.covariance + shared[:, None, None] + own[:, None, None] * np.eye(3))


def legibility(relief: float) -> float:
    """From 0 to 1. On a plateau any small error of the curve looks like wear, so a fit there means little."""
    return float(np.clip((relief - FLAT_RELIEF) / (CLEAR_RELIEF - FLAT_RELIEF), 0.0, 1.0))


def credence(found: Gaussian, wide_prior: Floats, unseen: float) -> Floats:
    """How far to go over to what was found, from 0 to 1.

    Wear must either be clear or have been measured over nearly the whole range. The first is the odds of `wide_prior`,
    under which `found` was made, against a cell that is as its file says (the Savage-Dickey ratio).
    """
    narrow = FRESH_ERROR**2 * (np.ones((3, 3)) + 0.2 * np.eye(3))
    away, spread = found.mean - 1.0, found.covariance + narrow
    surprise = np.sum(away * np.linalg.solve(spread, away[..., None])[..., 0], axis=1)
    volume = np.linalg.slogdet(spread)[1] - np.linalg.slogdet(wide_prior + narrow)[1]
    clear = 0.5 + 0.5 * np.tanh(0.5 * np.log(WORN_ODDS) + 0.25 * (surprise + volume))
    measured = np.clip(1 - unseen / WELL_SEEN, 0, 1) / (1 + found.covariance.mean(axis=(1, 2)) / MEASURED_ERROR**2)
    return np.maximum(clear, measured)
