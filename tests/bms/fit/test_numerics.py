import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

from bms.fit.numerics import lagged, natural_spline


def test_the_spline_and_the_lag_are_scipys():
    random = np.random.default_rng(0)
    knots, values = np.cumsum(random.uniform(0.1, 1, 9)), random.normal(size=(9, 3))
    at, heat_w = np.linspace(knots[0], knots[-1], 50), random.normal(size=777)
    np.testing.assert_allclose(natural_spline(knots, values, at), CubicSpline(knots, values, bc_type="natural")(at))
    np.testing.assert_allclose(lagged(heat_w, 0.98), lfilter([0.02], [1, -0.98], heat_w), atol=1e-12)
