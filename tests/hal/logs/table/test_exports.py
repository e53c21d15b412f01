"""Made-up logs in the manner of cyclers, BMS apps and home-energy portals."""

import datetime
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hal.errors import InputError
from hal.logs.table import TableOptions, read_table, workbook

# Each is rest, 2 A of discharge and 1 A of charge, a minute apart, at 25 °C.
EXPORTS = {
    "hours, milliamps, kelvin": "time/h\t<I>/mA\tEwe/V\tT/K\n"
    "0\t0\t3.7\t298.15\n0.01666666667\t-2000\t3.6\t298.15\n0.03333333333\t1000\t3.8\t298.15",
    "milliseconds, fahrenheit": "millis,packVoltage_mV,packCurrent_mA,Temp (°F)\n"
    "0,3700,0,77\n60000,3600,2000,77\n120000,3800,-1000,77",
    "sizes alone": "Time,Voltage,Current,Temperature\n0,3700,0,298.15\n60,3600,-2,298.15\n120,3800,1,298.15",
    "units behind values": "Time,Total Voltage,Current,MOS Temp,Battery Temp\n"
    "0,3.7V,0A,40℃,25℃\n60,3.6V,-2A,40℃,25℃\n120,3.8V,1A,40℃,25℃",
    "unsigned with a mode": "Rec,TestTime,Amp-hr,Amps,Volts,MD,Aux #1,Units,Aux #2,Units\n"
    "1,0d 00:00:0,0,0,3.7,R,-2500,C,25,C\n2,0d 00:01:0,1,2,3.6,D,-2500,C,25,C\n3,0d 00:02:0,1,1,3.8,C,-2500,C,25,C",
    "step time only": "Step Type,Relative Time(h:min:s.ms),Cur(mA),Vol(mV),T1\n"
    "Rest,0:00:00.000,0,3700,25\nCC_DChg,0:01:00.000,2000,3600,25\nCCCV_Chg,0:02:00.000,1000,3800,25",
    "minutes shown by the date": "Test Time,Current,Voltage,DPt Time,Temp 1\n"
    "0,0,3.7,1/2/2024 1:00:00 PM,25\n1,-2,3.6,1/2/2024 1:01:00 PM,25\n2,1,3.8,1/2/2024 1:02:00 PM,25",
    "german": "Datum;Uhrzeit;Spannung;Strom;Temperatur\n;;[V];[A];[°C]\n"
    "01.02.24;23:59:00;3,7;0;25\n02.02.24;00:00:00;3,6;-2;25\n02.02.24;00:01:00;3,8;1;25",
    "a column for each direction": "time,voltage,charge current,discharge current,temp\n"
    "0,3.7,0,0,25\n60,3.6,,2,25\n120,3.8,1,,25",
    "devices above names": "timestamp,Solar Charger [1],Solar Charger [1],Battery Monitor [2],Battery Monitor [2],"
    "Battery Monitor [2]\nEurope/Oslo (+01:00),Voltage,Current,Voltage,Current,Battery temperature\n,V,A,V,A,C\n"
    "2024-01-01 10:02:00,9,9,3.8,1,25\n2024-01-01 10:01:00,9,9,3.6,-2,25\n2024-01-01 10:00:00,9,9,3.7,0,25",
    "one reading on each row": "entity_id,state,last_changed\n"
    "sensor.shed_current,0,2024-01-01T10:00:00.000Z\nsensor.shed_current,-2,2024-01-01T10:01:00.000Z\n"
    "sensor.shed_current,1,2024-01-01T10:02:00.000Z\nsensor.shed_temperature,25,2024-01-01T10:00:00.020Z\n"
    "sensor.shed_total_voltage,3.7,2024-01-01T10:00:00.010Z\nsensor.shed_total_voltage,3.6,2024-01-01T10:01:00.010Z\n"
    "sensor.shed_total_voltage,3.8,2024-01-01T10:02:00.010Z",
}


@pytest.mark.parametrize("export", EXPORTS)
def test_exports_arrive_in_the_projects_units(read, export):
    log = read(EXPORTS[export])
    expected = [[0, 60, 120], [0, 2, -1], [3.7, 3.6, 3.8], [25, 25, 25]]
    assert_allclose([log.time_s, log.current_a, log.voltage_v, log.temperature_c], expected)
    assert "current" in read.notes


def test_pack_columns_are_ordered_by_number(read):
    log = read("time_s,current_a,v2,v1,t1,t2,ref_v3\n0,1,3.2,3.1,20,,9\n1,1,66,0,20,22,9\n")
    assert_array_equal(log.cell_voltages_v, [[3.1, 3.2], [0, 66]])
    assert_allclose(log.voltage_v, [6.3, 66])
    assert_array_equal(log.cell_temperatures_c, [[20, np.nan], [20, 22]])
    assert_array_equal(log.temperature_c, [20, 21])


def test_unused_inputs_of_a_board_are_left_out(read):
    log = read("Time,Current,Voltage,Max Cell Voltage,Cell 0,Cell 1,Cell 2\n0,0,6.5,3300,3200,3300,0\n")
    assert_allclose(log.cell_voltages_v, [[3.2, 3.3]])
    assert "'Cell 2'" in read.notes


def test_a_pattern_names_unusual_cell_columns(read):
    log = read("time_s,current_a,voltage_v,Group 1 (mV),Group 2 (mV)\n0,0,6.5,3200,3300\n", cell_columns="Group * (mV)")
    assert_allclose(log.cell_voltages_v, [[3.2, 3.3]])


@pytest.fixture
def book(tmp_path):
    def book(*sheets):
        content = pytest.importorskip("openpyxl").Workbook()
        for hour, name in enumerate(sheets):
            sheet = content.create_sheet(name)
            sheet.append(["Test Time", "current_a", "Voltage(V)"])
            sheet.append([datetime.timedelta(hours=25 + hour), 1, None])
        content.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return book


def test_a_sheet_runs_on_into_its_sequels_but_not_into_statistics(book):
    log = read_table(book("Channel_1", "Channel_1_1", "Statistics_1"))
    assert_array_equal(log.time_s, [90_000, 93_600])
    assert np.isnan(log.voltage_v).all()


def test_two_logs_in_a_workbook_need_the_flag(book):
    path = book("Cell_1", "Cell_2")
    with pytest.raises(InputError, match=r"Cell_1.*Cell_2.*--sheet"):
        read_table(path)
    assert read_table(path, TableOptions(sheet="Cell_2")).time_s == [93_600]


def test_a_huge_workbook_is_refused(book, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 100)
    with pytest.raises(InputError, match="limit"):
        read_table(book("Data"))


def test_a_workbook_without_openpyxl_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"bms-runtime\[xlsx\]"):
        read(b"PK\x03\x04")
