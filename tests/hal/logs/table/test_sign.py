import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hal.errors import InputError
from hal.logs.table import text

PULSES_A = np.tile(np.repeat([0.0, 2, 0, -1], 5), 5)


def log_of(logged, true_a, name="Current", modes=None):
    voltage_v = 3.7 - 0.03 * true_a - 1e-3 * np.cumsum(true_a)
    rows = zip(range(len(logged)), logged, voltage_v, modes or [""] * len(logged), strict=True)
    return f"time_s,{name},voltage_v,mode\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("true_a", [PULSES_A, np.full(50, 2.0), np.full(50, -2.0)], ids=["steps", "down", "up"])
def test_the_voltage_shows_the_sign(read, true_a, sign):
    assert_array_equal(read(log_of(sign * true_a, true_a)).current_a, true_a)


def test_the_projects_name_yields_only_to_many_steps_or_the_flag(read):
    assert_array_equal(read(log_of(-PULSES_A, PULSES_A, "current_a")).current_a, PULSES_A)
    assert "despite the column's name" in read.notes
    few_a = PULSES_A[:20]
    assert_array_equal(read(log_of(-few_a, few_a, "current_a")).current_a, -few_a)
    assert "suggests that positive current is charge" in read.notes
    assert_array_equal(read(log_of(-PULSES_A, PULSES_A, "current_a"), positive="discharge").current_a, -PULSES_A)


def test_a_flat_voltage_needs_the_flag(read):
    with pytest.raises(InputError, match="--positive"):
        read(log_of(np.ones(20), np.zeros(20)))


def test_unsigned_current_without_a_mode_is_refused(read):
    with pytest.raises(InputError, match=r"no sign.*--mode-column"):
        read(log_of(np.abs(PULSES_A), PULSES_A))


def test_unsigned_current_is_noticed_however_late_it_turns(read, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_ROWS", 20)
    true_a = np.repeat([2.0, -1, 1], [100, 10, 1])
    log = read(log_of(np.abs(true_a), true_a, modes=["Discharge"] * 100 + ["Charge"] * 10 + ["Pulse"]))
    assert_array_equal(log.current_a, [*true_a[:-1], np.nan])
    assert "row 112 names no direction" in read.notes


def test_regeneration_inside_a_discharge_step_keeps_its_sign(read):
    assert_array_equal(read(log_of(-PULSES_A, PULSES_A, modes=["DCH"] * 100)).current_a, PULSES_A)


def test_without_a_voltage_the_assumption_is_stated(read):
    assert read("Time [s],Current [A]\n0,2\n", need_voltage=False).current_a == [2]
    assert "by assumption" in read.notes
