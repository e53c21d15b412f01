import numpy as np
import pytest
from charging import charge_request
from msgspec.structs import replace

from bms.cell.load import load_cell
from bms.charge.ageing import C_RATES, FACTORS, life_per_s
from bms.charge.playback import fastest_cc_cv, steady
from bms.charge.request import CONSTRAINTS

M50 = load_cell("lg-m50")
NO_PLATING = {"plating_margin_v": -0.2}
SHORT_OF_SALT = replace(M50, stress=replace(M50.stress, depletion_c=1.0))


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("current", {"max_current_a": 3.0}),
        ("anode potential", {"isothermal": True}),
        ("voltage", {"max_voltage_v": 3.75, **NO_PLATING}),
        ("core temperature", {"max_core_c": 27.0}),
        ("electrolyte depletion", {"cell": SHORT_OF_SALT, **NO_PLATING}),
    ],
)
def test_each_constraint_cuts_the_current_and_is_named(name, changes):
    profile = steady(charge_request(to_soc=0.3, **changes), 100.0)
    assert profile.sound
    assert CONSTRAINTS[next(iter(profile.limited_by))].name == name
    assert profile.charge_a[1:] @ np.diff(profile.time_s) == pytest.approx(profile.request.charge_as)


def test_the_fastest_cc_cv_is_sound_and_a_faster_one_is_not():
    request = charge_request(to_soc=0.4)
    best = fastest_cc_cv(request)
    assert best.sound
    assert not steady(request, 1.005 * best.charge_a.max(), voltage_only=True).sound


@pytest.mark.parametrize(("c_rate", "factor"), list(zip(C_RATES, FACTORS, strict=True)))
def test_a_whole_life_of_throughput_loses_a_fifth_of_the_capacity(c_rate, factor):
    discharged_ah = c_rate * 2.3 / 3600 / life_per_s(c_rate, 35.0) / 2
    lost_percent = factor * np.exp(-(31700 - 370.3 * c_rate) / (8.314462618 * 308.15)) * discharged_ah**0.55
    assert lost_percent == pytest.approx(20.0)


@pytest.mark.parametrize(("c_rate", "minutes"), [(5, 6.04), (10, 5.24), (15, 5.20)])
def test_the_a123_takes_the_published_cc_cv_times(c_rate, minutes):
    request = charge_request(load_cell("a123-26650"), from_soc=0.25, to_soc=0.75, max_current_a=46.0, **NO_PLATING)
    assert steady(request, 2.3 * c_rate).duration_s / 60 == pytest.approx(minutes, rel=0.01)
