import numpy as np
import pytest
from numpy.polynomial import Polynomial
from reference import defines

from bms.native import ffi, lib

C = defines("estimation/health/awtls.c")


def fit_of(pairs, kept=1.0):
    """Without a prior."""
    fit = ffi.new("bms_awtls *", {"scale": C.Y_SCALE})
    for pair in pairs:
        lib.bms_awtls_add(fit, *pair, kept)
    return fit


def started(error=0.1):
    fit = ffi.new("bms_awtls *")
    lib.bms_awtls_reset(fit, error)
    return fit


def reference(pairs, kept):
    """Lopetegi's (25) is top / (1 + q²)², which is least at a root of a quartic. Returns slope, variance and merit."""
    q = Polynomial([0, 1])
    top, bottom = Polynomial([0]), 1 + q**2
    for x, x_variance, y, y_variance in pairs:
        top = kept * top + (C.Y_SCALE * y - q * x) ** 2 * (q**2 / x_variance + 1 / (C.Y_SCALE**2 * y_variance))
    quartic = (top.deriv() * bottom - 4 * q * top).cutdeg(4)
    roots = [root.real for root in quartic.roots() if abs(root.imag) < 1e-9 and root.real > 0]
    best = min(roots, key=lambda root: top(root) / bottom(root) ** 2)
    curvature = quartic.deriv()(best) / bottom(best) ** 3
    return best / C.Y_SCALE, 2 / curvature / C.Y_SCALE**2, top(best) / bottom(best) ** 2


def noisy_pairs(rng, slope, count, x_error, y_error):
    x = rng.uniform(0.25, 0.8, count) * rng.choice([-1, 1], count)
    seen_x, seen_y = x + rng.normal(0, x_error, count), slope * x + rng.normal(0, y_error, count)
    return np.column_stack([seen_x, np.full(count, x_error**2), seen_y, np.full(count, y_error**2)])


@pytest.mark.parametrize("kept", [1.0, C.KEPT_EACH_WINDOW])
@pytest.mark.parametrize("errors", [(0.01, 0.003), (0.025, 0.001), (0.002, 0.01)])
@pytest.mark.parametrize("slope", [0.35, 0.6, 0.85, 1.0, 1.5])
def test_slope_variance_and_misfit_equal_the_quartics(slope, errors, kept):
    pairs = noisy_pairs(np.random.default_rng(0), slope, 12, *errors)
    fit, (best, variance, merit) = fit_of(pairs, kept), reference(pairs, kept)
    assert fit.slope == pytest.approx(best, rel=1e-6)
    assert fit.variance == pytest.approx(variance, rel=1e-4)
    assert fit.misfit == pytest.approx(merit / (np.sum(kept ** np.arange(12)) - 1), rel=1e-6)


def test_variance_and_misfit_are_true_where_the_errors_have_the_assumed_ratio():
    rng = np.random.default_rng(1)
    fits = [fit_of(noisy_pairs(rng, 0.85, 8, 0.012, 0.012 / C.Y_SCALE)) for _ in range(600)]
    deviations = np.array([(fit.slope - 0.85) / np.sqrt(fit.variance) for fit in fits])
    assert deviations.mean() == pytest.approx(0, abs=0.15)
    assert deviations.std() == pytest.approx(1, abs=0.1)
    assert np.mean([fit.misfit for fit in fits]) == pytest.approx(1, abs=0.1)


def test_understated_errors_show_in_the_misfit():
    pairs = noisy_pairs(np.random.default_rng(2), 0.9, 40, 0.03, 0.01) * [1, 1 / 25, 1, 1 / 25]
    assert fit_of(pairs).misfit > 10


@pytest.mark.parametrize("error", [0.02, 0.1])
def test_it_starts_with_the_given_error(error):
    fit = started(error)
    assert (fit.slope, np.sqrt(fit.variance)) == pytest.approx((1, error), rel=1e-4)


def test_a_window_closes_when_wide_and_observable():
    fit, twin, sure, unsure = started(), started(), (0.5 * C.OBSERVABLE_THETA) ** 2, (2 * C.OBSERVABLE_THETA) ** 2
    charge = 0.6 * C.LEAST_WINDOW
    assert not lib.bms_awtls_follow(fit, 0.4, 1e-6, 0.1, sure)
    assert not lib.bms_awtls_follow(fit, charge, 1e-6, 0.3, sure)
    assert not lib.bms_awtls_follow(fit, charge, 1e-6, 0.5, unsure)
    assert lib.bms_awtls_follow(fit, charge, 1e-6, 0.65, sure)
    lib.bms_awtls_add(twin, 0.55, 2 * sure, 3 * charge, 3e-6 + (3 * charge * C.GAIN_ERROR) ** 2, C.KEPT_EACH_WINDOW)
    assert (fit.slope, fit.variance) == pytest.approx((twin.slope, twin.variance), rel=1e-5)
    assert (fit.anchor_theta, fit.charge) == (0.65, 0)


def test_windows_close_on_a_swing_that_is_centred_on_the_first_point():
    fit = ffi.new("bms_awtls *")
    lib.bms_awtls_reset(fit, 0.1)
    charge = 0.2 * np.sin(np.linspace(0, 20 * np.pi, 1000))
    for step, theta in zip(np.diff(charge, prepend=0), 0.5 + charge / 0.8, strict=True):
        lib.bms_awtls_follow(fit, step, 1e-10, theta, 1e-5)
    assert fit.slope == pytest.approx(0.8, abs=0.005)
