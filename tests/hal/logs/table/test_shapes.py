"""Made-up logs that are not one plain row for each sample, or whose names mislead."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hal.errors import InputError
from hal.logs.table import text

SAMPLES = [(0, 0, 3.7), (1, -2, 3.6), (2, 1, 3.8)]  # minute, current and voltage


def rows(form):
    return "".join(form.format(m=m, s=60 * m, t=f"2025-01-01T10:0{m}:00Z", i=i, v=v) + "\n" for m, i, v in SAMPLES)


FLUX = "#datatype,string,long,dateTime:RFC3339,double,string,string\n,result,table,_time,_value,_field,_measurement\n"
SHAPES = {
    "influx": FLUX + rows(",,0,{t},{i},current,shed") + "\n" + FLUX + rows(",,1,{t},{v},voltage,shed"),
    "names and values": "time,name,value,unit\n"
    + rows("1700000{s:03}000,current,{i}000,mA\n1700000{s:03}000,voltage,{v},V"),
    "layers": "Cycle Index,Chg. Cap.(Ah)\n,Step Index,Step Type,End Voltage(V)\n,,DataPoint,Total Time,Current(A),"
    "Voltage(V),V1(V)\n1,0.2,1,Rest,3.7\n" + rows(",,{m},00:0{m}:00,{i},{v},0\n,2,CC DChg,00:02:00,9,9"),
    "quoted lines": '[Data]\n"Run Time (s),Current (A),Potential (V)"\n' + rows('"{s},{i},{v}"'),
    "names that start with a digit": "Time,Pack Amps,Pack Volts,12v Bat Amps,12v Bat Volts\n"
    + rows("{s},{i},{v},1,13"),
    "a time zone for a name": ",Solar Charger,Solar Charger,Battery Monitor,Battery Monitor\n"
    "Europe/Oslo (+01:00),Voltage,Current,Voltage,Current\n,V,A,V,A\n" + rows("{t},9,9,{v},{i}"),
    "motor controller": "ms_today;input_voltage;temp_motor;current_motor;current_in;d_axis_current;q_axis_voltage\n"
    + rows("{s}000;{v};50;9;{i};9;9"),
    "changing prefixes": "Time,Current,Voltage\n0,0 mA,3.7 V\n60,-2 A,3600 mV\n120,1000 mA,3.8 V\n",
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_same_rows(read, shape):
    log = read(SHAPES[shape])
    assert_allclose([log.time_s, log.current_a, log.voltage_v], [[0, 60, 120], [0, 2, -1], [3.7, 3.6, 3.8]])
    assert np.isnan(log.temperature_c).all() and not log.cell_voltages_v.size


def test_series_of_one_name_are_not_mixed(read):
    content = FLUX + rows(",,0,{t},{i},current,a\n,,1,{t},7,current,b\n,,2,{t},{v},voltage,a")
    with pytest.raises(InputError, match=r"'a current'.*'b current'"):
        read(content)
    assert_array_equal(read(content, current_column="a current").current_a, [0, 2, -1])


def test_a_fast_history_keeps_every_reading(read):
    log = read("time,name,value\n" + rows("1700000000.{m},current,{i}\n1700000000.{m},voltage,{v}"))
    assert_array_equal(log.current_a, [0, 2, -1])


def test_a_unit_of_something_else_is_refused(read):
    with pytest.raises(InputError, match=r"row 3.*'2 V'"):
        read("Time,Current,Voltage\n0,1 A,3.7\n1,2 V,3.6\n")


@pytest.mark.parametrize("names", ["CP1,CP2", "voltage_cell_v[0],voltage_cell_v[1]"])
def test_only_a_cell_pair_loses_its_minus_sign(read, names):
    log = read(f"time_s,current_a,voltage_v,{names}\n0,0,8,-4000,4010\n")
    assert_allclose(log.cell_voltages_v, [[4 if "CP" in names else -4, 4.01]])


@pytest.mark.parametrize("block_rows", [6, 100])
def test_alternate_rows_are_paired_but_an_outage_stays_blank(read, monkeypatch, block_rows):
    monkeypatch.setattr(text, "CHUNK_ROWS", block_rows)
    log = read("time,Current,Voltage\n" + rows("{s},,{v}\n{s}.02,{i},") + "180,,3.8\n900,,3.8\n")
    assert_array_equal(log.current_a, [0, 0, 2, 2, -1, -1, -1, np.nan])
    assert_array_equal(log.voltage_v, [3.7, 3.7, 3.6, 3.6, 3.8, 3.8, 3.8, 3.8])
    assert "separate rows" in read.notes
