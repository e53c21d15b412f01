import math

import pytest

from bms.virtual.sharing import share


@pytest.mark.parametrize("total_a", [-80.0, 0.0, 150.0])
def test_two_sources_behind_resistors_follow_the_closed_form(total_a):
    (first_v, first_ohm), (second_v, second_ohm) = (53.2, 0.010), (52.9, 0.025)
    voltages = [lambda a: first_v - first_ohm * a, lambda a: second_v - second_ohm * a]
    currents_a, bus_v = share(voltages, total_a, [0.0, 0.0], [1.0, 0.001], 1e-9)
    first_a = (first_v - second_v + second_ohm * total_a) / (first_ohm + second_ohm)
    assert currents_a == pytest.approx([first_a, total_a - first_a], abs=1e-6)
    assert bus_v == pytest.approx(first_v - first_ohm * first_a)


def test_it_settles_where_one_string_is_in_a_knee_and_another_saturates():
    voltages = [
        lambda a: 54 - 0.001 * a + 10 / (1 + math.exp(min(a / 2 + 10, 50))),
        lambda a: 54 - math.asinh(a),
        lambda a: 53 - a / 99,
    ]
    currents_a, bus_v = share(voltages, -300.0, [0.0] * 3, [1e-4] * 3, 1e-6)
    assert sum(currents_a) == pytest.approx(-300)
    assert [voltage(a) for voltage, a in zip(voltages, currents_a, strict=True)] == pytest.approx([bus_v] * 3, abs=1e-5)
