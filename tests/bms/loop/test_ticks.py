import math

import numpy as np
import pytest

from bms.loop.ticks import Assembler, log_ticks
from hal.interface import MAX_CHANNELS, Quantity, Sample


def current(time_s, current_a):
    return Sample(time_s, Quantity.CURRENT_A, [current_a])


def cells(time_s, values, first=0):
    return Sample(time_s, Quantity.CELLS_V, values, first)


def assembler(cell_count=2):
    return Assembler(cell_count, current_timeout_s=5, voltage_timeout_s=60)


@pytest.mark.parametrize("period_s", [0.01, 0.1, 7.0])
def test_all_the_charge_is_counted_at_any_period(period_s):
    generator = np.random.default_rng(1)
    times_s = np.cumsum(generator.exponential(0.03, 500))
    currents_a = np.append(generator.normal(10, 50, 499), 0.0)
    ticks = log_ticks(map(current, times_s, currents_a), Assembler(1, 100, 100), period_s)
    assert sum(tick.current_a * tick.dt_s for tick in ticks) == pytest.approx(currents_a[:-1] @ np.diff(times_s))


def test_a_voltage_is_used_once_with_the_current_of_its_own_moment():
    ticks = assembler()
    ticks.tick(0)
    ticks.add([current(0, 10), cells(0.1, [3.6]), cells(0.799, [3.4], 1), current(0.8, 100)])
    tick = ticks.tick(1)
    assert tick.current_a == pytest.approx(28)
    assert (list(tick.voltages_v.new()), list(tick.voltage_currents_a)) == ([3.6, 3.4], [10, 100])
    later = ticks.tick(2)
    assert np.isnan(later.voltages_v.new()).all()
    assert (later.pack_voltage_v, later.complete) == (7.0, True)
    assert list(later.cells_v.ages_s) == pytest.approx([1.9, 1.201])


def test_missing_is_never_zero():
    ticks = assembler()
    first = ticks.tick(0)
    assert np.isnan([first.current_a, first.current_age_s, first.pack_voltage_v, *first.cells_v.values]).all()
    ticks.add([current(0, 10), cells(0, [3.6, 3.6]), current(0.5, math.nan), cells(0.5, [math.nan, 3.7])])
    assert ticks.tick(5).current_a == 10
    silent = ticks.tick(6)
    assert math.isnan(silent.current_a)
    assert (silent.current_age_s, list(silent.cells_v.values), silent.complete) == (6, [3.6, 3.7], False)
    np.testing.assert_equal(ticks.tick(60.2).cells_v.values, [np.nan, 3.7])


def test_cells_beyond_the_pack_are_left_out():
    ticks = assembler()
    ticks.add([cells(0, [3.1, 3.2, 3.3]), cells(0, [3.9], 7)])
    assert list(ticks.tick(0).cells_v.values) == [3.1, 3.2]


def test_without_cells_the_pack_voltage_is_fused():
    ticks = assembler(0)
    ticks.add([current(0, 3), Sample(0, Quantity.PACK_V, [48.0])])
    tick = ticks.tick(0)
    assert (list(tick.voltages_v.new()), list(tick.voltage_currents_a), tick.current_a) == ([48], [3], 3)


def test_years_of_silence_are_one_tick_of_unknown_current():
    ticks = list(log_ticks([current(0, 5), current(1e9, 5)], assembler(), 10))
    longest = max(ticks, key=lambda tick: tick.dt_s)
    assert len(ticks) < 20
    assert math.isnan(longest.current_a)
    assert sum(tick.dt_s for tick in ticks) == 1e9


def test_a_burst_of_currents_is_kept_whole():
    ticks = assembler()
    ticks.tick(0)
    for start in range(0, 1000, 100):
        ticks.add(current(number / 1000, number) for number in range(start, start + 100))
    assert ticks.tick(1).current_a == pytest.approx(499.5)


def test_a_tick_is_not_changed_by_later_ones():
    ticks = assembler()
    ticks.add([current(0, 1), cells(0, [3.1, 3.2])])
    shown = repr(first := ticks.tick(0))
    ticks.add([current(1, 2), cells(1, [3.5]), Sample(1, Quantity.TEMPERATURES_C, np.full(600, 20.0))])
    assert len(ticks.tick(1).temperatures_c.values) == MAX_CHANNELS
    assert repr(first) == shown
