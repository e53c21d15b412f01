"""The limits, by applying them to a simulated cell."""

import numpy as np
import pytest
from driving import drive
from reference import builtin

from bms import Estimator, InputError
from bms.cell.model import CellString
from bms.safety.limits import REASONS, Limits

CELL = builtin()
AMPLE = {"charge_a": 50.0, "discharge_a": 100.0}
PULSES_A = np.tile(np.repeat([5.0, 0.0, -5.0, 0.0], 2), 1500)  # which show the resistance


def settled(soc, ambient_c=25.0, string=None, earlier_a=(), **limits):
    string = string or CellString(CELL, soc, ambient_c=ambient_c)
    estimator = Estimator(CELL, len(string.soc), limits=Limits(**AMPLE | limits))
    estimator.run(*drive(string, 1.0, np.r_[earlier_a, np.zeros(300)], noise_v=0.0).inputs)
    return string, estimator


def reason(estimate, name):
    return REASONS[int(getattr(estimate, f"{name}_reason"))]


@pytest.mark.parametrize("horizon_s", [2, 10, 30])
@pytest.mark.parametrize("soc", [0.3, 0.7, 0.99])
@pytest.mark.parametrize("ambient_c", [8.0, 25.0])
def test_a_charge_at_the_limit_keeps_every_constraint_and_comes_near_one(soc, horizon_s, ambient_c):
    string, estimator = settled(soc, ambient_c, earlier_a=PULSES_A if soc < 0.9 else ())
    limit_a, margins_v = getattr(estimator.estimate, f"charge_{horizon_s}s_a"), []
    for _ in range(4 * horizon_s):
        string.step(0.25, -limit_a)
        margins_v.append((string.anodes_v[0] - CELL.stress.plating_margin_v, CELL.v_max - string.voltages_v[0]))
    assert 0 <= np.min(margins_v) < 0.03


def test_the_charge_limit_is_lower_until_the_resistance_is_learnt():
    assert settled(0.3)[1].estimate.charge_limit_a < 0.8 * settled(0.3, earlier_a=PULSES_A)[1].estimate.charge_limit_a


def test_a_discharge_at_the_limit_ends_near_the_lower_voltage_with_the_stated_power():
    string, estimator = settled(0.12)
    estimate = estimator.estimate
    string.step(10.0, estimate.discharge_10s_a)
    assert reason(estimate, "discharge_10s") in ("voltage", "stoichiometry")
    assert CELL.v_min <= string.voltages_v[0] < 2.9
    assert estimate.discharge_10s_w <= estimate.discharge_10s_a * string.voltages_v[0] < 1.2 * estimate.discharge_10s_w


def test_longer_horizons_allow_less_and_the_linear_governor_is_close():
    exact, linear = (settled(0.7, earlier_a=PULSES_A, governor=name)[1].estimate for name in ("nonlinear", "linear"))
    assert exact.charge_2s_a > exact.charge_10s_a > exact.charge_30s_a == exact.charge_limit_a
    assert linear.charge_limit_a == pytest.approx(exact.charge_limit_a, rel=0.2)


@pytest.mark.parametrize(
    ("soc", "ambient_c", "limits", "why", "current_a"),
    [
        (0.3, 25.0, {"charge_a": 2.0}, "current", 2.0),
        (0.3, -2.0, {}, "temperature", 0.0),
        (0.3, 45.0, {"core_max_c": 44.0}, "temperature", 0.0),
        (0.8, 25.0, {"soc_max": 0.8}, "soc", 0.0),
        (0.3, 25.0, {"profile_soc": (0.0, 1.0), "profile_a": (0.0, 1.0)}, "profile", 0.3),
    ],
)
def test_each_rule_names_itself(soc, ambient_c, limits, why, current_a):
    estimate = settled(soc, ambient_c, **limits)[1].estimate
    assert (reason(estimate, "charge_30s"), estimate.charge_limit_a) == (why, pytest.approx(current_a, abs=0.01))


def test_the_fullest_cell_and_the_emptiest_set_the_limits():
    soc = np.full(40, 0.5)
    soc[[22, 37]] = 0.995, 0.05
    estimate = settled(None, string=CellString(CELL, soc))[1].estimate
    assert (estimate.charge_30s_cell, estimate.discharge_30s_cell) == (23, 38)
    assert reason(estimate, "charge_30s") == "voltage"


def test_limits_start_at_zero_fall_at_once_and_rise_slowly():
    assert Estimator(CELL).estimate.discharge_limit_a == 0
    string, estimator = settled(0.5)
    full_a = estimator.estimate.discharge_limit_a
    lost = estimator.step(0.1, np.nan, string.voltages_v)
    assert (lost.charge_limit_a, lost.discharge_limit_a, reason(lost, "discharge_30s")) == (0, 0, "fault")
    rising_a = [estimator.step(1.0, 0.0, string.voltages_v).discharge_limit_a for _ in range(90)]
    assert 0 < rising_a[0] < 0.2 * full_a
    assert rising_a[-1] == pytest.approx(full_a, rel=0.03)


def test_wide_bounds_do_not_bar_an_lfp_cell_from_charging():
    cell = builtin("generic-lfp")
    estimator = Estimator(cell)
    estimator.run(*drive(CellString(cell, 0.85), 1.0, np.zeros(300)).inputs)
    assert estimator.estimate.soc_hi > 0.95
    assert estimator.estimate.charge_limit_a > 0.3 * cell.rated_ah


def test_the_makers_voltage_is_passed_only_on_request():
    with pytest.raises(InputError, match="allow_beyond_rated_voltage"):
        Estimator(CELL, limits=Limits(charge_v=4.25))
    usual = settled(1.0)[1].estimate
    raised = settled(1.0, charge_v=4.25, allow_beyond_rated_voltage=True)[1].estimate
    assert usual.charge_limit_a == 0 < raised.charge_limit_a


def generic_at_rest(voltage_v, temperatures_c, name="generic-lfp", **limits):
    estimator = Estimator(name, capacity_ah=100.0, limits=Limits(**limits))
    return [estimator.step(1.0, 0.0, [voltage_v], temperatures_c) for _ in range(90)][-1]


@pytest.mark.parametrize("governor", ["nonlinear", "linear"])
@pytest.mark.parametrize(
    ("temperatures_c", "limits", "charge_a"),
    [
        ([3.0, 12.0], {}, 9.2),
        ([25.0], {}, 100.0),
        ([40.0, 49.0], {}, 60.0),
        ([10.0], {"charge_by_temperature": ((0.0, 0.0), (20.0, 0.2))}, 10.0),
        ([25.0], {"core_max_c": 26.0}, 20.0),
    ],
)
def test_a_generic_cell_is_limited_by_the_table_and_the_thermometers(temperatures_c, limits, charge_a, governor):
    estimate = generic_at_rest(3.3, temperatures_c, governor=governor, **limits)
    assert estimate.charge_limit_a == pytest.approx(charge_a, rel=0.01)


def test_the_model_takes_away_only_its_share_unless_a_plating_margin_is_stated():
    def limit_a(**limits):
        return generic_at_rest(3.34, [25.0], **limits).charge_limit_a

    assert limit_a(plating_margin_v=0.025) == limit_a(model_trust=1.0) < 70
    assert limit_a(model_trust=0.2) == pytest.approx(80, rel=0.01)


def test_a_table_must_rise():
    with pytest.raises(ValueError, match="coldest first"):
        Limits(discharge_by_temperature=((10.0, 1.0), (0.0, 0.5)))


def test_a_generic_file_lets_a_power_cell_fly_within_its_rating():
    """A LiPo of 5 Ah and 4 mΩ, rated 25C, hovers at 10C down to 30 %."""
    cell = builtin("generic-lco").scaled(5 / builtin("generic-lco").rated_ah)
    time_s = np.arange(305.0)
    current_a = np.where(time_s < 60, 0.0, 50.0)
    soc = 0.98 - np.cumsum(current_a) / 3600 / 5
    log = np.ones(305), current_a, cell.ocv_v(soc) - 0.004 * current_a, 25 + 20 * (0.98 - soc)
    limits_a = Estimator(cell, limits=Limits(discharge_a=125.0)).run(*log)["discharge_limit_a"]
    assert limits_a[60:].min() > 50
