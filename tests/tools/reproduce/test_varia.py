"""Varia's sensitivities against what least squares on the open-circuit curve predicts."""

import math

import numpy as np
import pytest

from tools.reproduce import varia
from tools.reproduce.varia_event import REST_S, by_kernel, by_product, discharge

CELL = varia.thesis_cell()


def test_the_kernel_follows_a_wrong_start_and_a_voltage_bias_as_the_linear_fit_does():
    event = discharge(CELL, CELL, varia.PEAK_A)
    assert by_kernel(event) == pytest.approx(CELL.capacity_ah, rel=0.003)
    depth = event.current_a[REST_S:].cumsum() / 3600 / CELL.capacity_ah
    slope_v = (CELL.ocv_v(0.955 - depth) - CELL.ocv_v(0.945 - depth)) / 0.01
    by_capacity_v = slope_v * depth
    for upset, error_v in ((varia.START, -0.02 * slope_v), (varia.VOLTAGE_BIAS, varia.VOLTAGE_BIAS.size)):
        rise, fall = (varia.change_percent(by_kernel, event, upset, share) for share in (0.5, -0.5))
        assert rise - fall == pytest.approx(100 * np.sum(by_capacity_v * error_v) / np.sum(by_capacity_v**2), rel=0.1)


def test_only_the_product_refuses_a_shallow_event():
    shallow, deep = (discharge(CELL, CELL, 40.0, bottom=soc) for soc in (0.8, 0.45))
    assert math.isnan(by_product(shallow))
    assert (by_kernel(shallow), by_product(deep)) == pytest.approx((CELL.capacity_ah,) * 2, rel=0.02)
