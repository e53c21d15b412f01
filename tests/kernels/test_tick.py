import numpy as np
import pytest
from kernel_inputs import LANES, SPAN, Tick, readings
from reference import builtin

from bms.native import doubles, ffi, lib


def paced(heard, dt_s, interval_s):
    """For each run: its tick, its span, and the time that each reading stands for."""
    tick, pace = Tick(builtin(), SPAN | {"dt_s": dt_s}), ffi.new("bms_pace *")
    for index, present in enumerate(heard):
        span, stands_for_s = ffi.new("bms_span *"), np.zeros(LANES)
        block = readings(builtin(), np.where(present, 3.7, np.nan), 0.0)
        if lib.bms_pace_due(pace, tick.c, block, interval_s, span, doubles(stands_for_s)):
            yield index, span, stands_for_s


def test_an_estimator_that_runs_seldom_misses_nothing():
    runs = list(paced(np.ones((20, LANES)), 1.0, 4.95))
    assert [index for index, _, _ in runs] == [4, 9, 14, 19]
    for _, span, stands_for_s in runs:
        assert {name: getattr(span, name) / 5 for name in SPAN} == pytest.approx(SPAN | {"dt_s": 1.0})
        assert np.all(stands_for_s == 5)


def test_it_waits_for_a_reading():
    heard = np.zeros((12, LANES))
    heard[11, 2] = 1
    ((index, span, stands_for_s),) = paced(heard, 1.0, 4.95)
    assert (index, span.dt_s, stands_for_s[2], stands_for_s.sum()) == (11, 12, 12, 12)


@pytest.mark.parametrize("interval_s", [0.95, 4.95])
def test_cells_that_are_read_in_turn_are_all_heard(interval_s):
    heard_s = sum(stands_for_s for _, _, stands_for_s in paced(np.tile(np.eye(LANES), (20, 1)), 0.5, interval_s))
    assert heard_s.min() > 0.9 * 20 * LANES * 0.5
