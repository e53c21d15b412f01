"""Logs whose columns disagree with each other, with their names or with physics."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hal.errors import InputError
from hal.logs.table import text

TIME_S = np.arange(24) * 10.0
CURRENT_A = np.repeat([0.0, 2, 0, -1], 6)
VOLTAGE_V = 3.7 - 0.03 * CURRENT_A
OUT_AH, IN_AH = (np.cumsum(np.maximum(sign * CURRENT_A, 0)) / 360 for sign in (1, -1))
MODES = np.repeat(["rest", "discharge CC", "rest", "charge CC"], 6)


def stamps(time_s=TIME_S):
    return [f"{datetime(2025, 3, 14) + timedelta(seconds=each):%Y-%m-%d %H:%M:%S}" for each in time_s]


def log_of(names, *columns):
    return names + "\n" + "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


# The first two names, their columns, a further name and column, and what the notes say.
MENDED = {
    "ms labelled s": ("Time (s),Amps", TIME_S * 1e3, CURRENT_A, "Timestamp", stamps(), "holds ms and not s"),
    "spreadsheet dates": ("Time (s),Amps", TIME_S * 1e3, CURRENT_A, "Date", 45730 + TIME_S / 86400, "holds ms"),
    "seconds since 1970": ("Time (s),Amps", TIME_S / 60, CURRENT_A, "epoch", 1.7e9 + TIME_S, "holds min"),
    "us by a counter": ("timestamp,current_a", TIME_S * 1e6, CURRENT_A, "discharged_mah", OUT_AH * 1e3, "holds us"),
    "mA by a counter": ("Time (s),Current", TIME_S, CURRENT_A * 100, "Capacity (mAh)", OUT_AH * 100, "holds mA"),
    "ns since 1970": ("time,Amps", 1.7e18 + TIME_S * 1e9, CURRENT_A, "n", TIME_S, "in ns"),
    "unit in front": ("ms_today,Amps", TIME_S * 1e3, CURRENT_A, "n", TIME_S, "in ms"),
    "unit in capitals": ("TimeUS,Curr", TIME_S * 1e6, CURRENT_A, "n", TIME_S, "in us"),
    "mAmps": ("Time,mAmps", TIME_S, CURRENT_A * 1e3, "mAmp-hr", OUT_AH * 1e3, "in mA"),
    "summer time": ("Test (Sec),Amps", TIME_S, CURRENT_A, "DPt Time", stamps(TIME_S + 3600 * (TIME_S > 90)), "Test"),
    "two times": ("time/h,Amps", np.round(TIME_S / 3600, 7), CURRENT_A, "time/s", TIME_S, "agree"),
    "two currents": ("Time,I/A", TIME_S, CURRENT_A, "I/mA", CURRENT_A * 1e3, "agree"),
    "own name against modes": ("time_s,current_A", TIME_S, -CURRENT_A, "step_name", MODES, "despite"),
}


@pytest.mark.parametrize("case", MENDED)
def test_the_better_source_is_believed_and_named(read, case):
    names, time, current, other, values, note = MENDED[case]
    log = read(log_of(f"{names},{other},Volts", time, current, values, VOLTAGE_V))
    assert_allclose(log.time_s - log.time_s[0], TIME_S)
    assert_allclose(log.current_a, CURRENT_A / (10 if case == "mA by a counter" else 1))
    assert note in read.notes


def test_counters_outweigh_the_projects_own_name(read):
    names = "time_s,current_a,voltage_v,discharge_capacity_Ah,charge_capacity_Ah"
    assert_array_equal(read(log_of(names, TIME_S, -CURRENT_A, VOLTAGE_V, OUT_AH, IN_AH)).current_a, CURRENT_A)


REFUSED = {
    "clocks": ("Time (s),Amps,Timestamp", TIME_S / 10, stamps(), "'Timestamp' runs 10 times", {"time_unit": "s"}),
    "counter": ("Time (s),Amps,Ah", TIME_S, OUT_AH / 1e3, "'Ah' counts 0.001 times", {"current_unit": "A"}),
    "either unit": ("Time,Current,Ah", TIME_S, OUT_AH / 1e3, "--current-unit.*--time-unit", {"current_unit": "A"}),
    "rate": ("Time,Amps,n", TIME_S * 100, TIME_S, "1000 s apart", {"time_unit": "ms"}),
    "charge": ("Time (s),Amps,n", TIME_S * 1e6, TIME_S, "Ah flow between", {"time_unit": "us"}),
    "two times": ("time/s,Amps,time/h", TIME_S, TIME_S, "the time may be", {"time_column": "1"}),
    "fahrenheit": ("Time,Amps,Temp", TIME_S, [77] * 24, "Fahrenheit", {"temperature_unit": "F"}),
    "modes": ("time_s,current_a,Mode", TIME_S, np.roll(MODES, 12), "but charge by the mode", {"positive": "discharge"}),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_conflict_is_named_and_a_flag_settles_it(read, case):
    names, time, values, message, options = REFUSED[case]
    content = log_of(f"{names},Volts", time, CURRENT_A, values, VOLTAGE_V)
    with pytest.raises(InputError, match=message):
        read(content)
    assert_array_equal(read(content, **options).current_a, CURRENT_A)


def test_a_slow_logger_and_a_battery_that_heats_up_are_believed(read):
    log = read(log_of("Time,Amps,Volts,Temp", TIME_S * 90, CURRENT_A, VOLTAGE_V, 25 + TIME_S / 3))
    assert_allclose([log.time_s, log.temperature_c], [TIME_S * 90, 25 + TIME_S / 3])


def test_a_coarse_wall_clock_leaves_fast_rows_alone(read):
    time_s = np.arange(24) / 4
    log = read(log_of("Test (Sec),Amps,Volts,DPt Time", time_s, CURRENT_A, VOLTAGE_V, stamps(time_s)))
    assert_array_equal(log.time_s, time_s)


def test_noise_needs_no_sign(read):
    assert_array_equal(read("Time,Amps,Volts\n0,-1E-06,3.7\n1,2E-06,3.7\n").current_a, [-1e-6, 2e-6])
    assert "only noise" in read.notes


@pytest.mark.parametrize("block_rows", [2, 3, 4, 100])
@pytest.mark.parametrize("restarts", [None, "join"])
def test_stray_zeros_add_no_time(read, monkeypatch, block_rows, restarts):
    monkeypatch.setattr(text, "CHUNK_ROWS", block_rows)
    content = log_of("time_s,current_a,voltage_v", [0, 10, 0, 20, 500, 0, 0, 510], [1] * 8, [3.7] * 8)
    assert_array_equal(read(content, time_restarts=restarts).time_s, [0, 10, 10, 20, 500, 500, 500, 510])
    assert "row 4 is a stray zero" in read.notes
