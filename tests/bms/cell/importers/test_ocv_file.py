import numpy as np
import openpyxl
import pytest
from running import bms

from bms.cell.importers.ocv_file import read_ocv
from bms.cell.load import load_cell
from hal.errors import InputError
from hal.logs.table import TableOptions

SOC = np.array([0, 0.1, 0.3, 0.5, 0.7, 0.9, 1])
OCV_V = np.array([2.8, 3.2, 3.27, 3.29, 3.32, 3.335, 3.45])


def table(header, row, order=1):
    return "\n".join([header, *(row(soc, volts) for soc, volts in zip(SOC[::order], OCV_V[::order], strict=True))])


PLAIN = table("soc,ocv_v", "{},{}".format)


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "ocv.csv").write_text(text, encoding)
    return read_ocv(tmp_path / "ocv.csv", TableOptions(**options), [])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        table("soc,ocv_v,hysteresis_v", "{},{},".format) + "\n0.4,n/a,",
        table("", "{} {}".format),
        table("Voltage (mV)\tState of Charge (%)", lambda soc, volts: f"{1000 * volts:.0f}\t{100 * soc:g}", -1),
        table("Zelle 1\n\nSoC;Spannung [V]", lambda soc, volts: f"{100 * soc:g} %;{volts} V".replace(".", ",")),
        table("DOD,Capacity,OCV\n%,Ah,V", lambda soc, volts: f"{100 - 100 * soc:g},{soc},{volts}") + "\n\nend,,",
        table("ref_soc,SOC,OCV(SOC)", "0.5,{},{}".format),
    ],
)
def test_forms_of_one_table_read_alike(text, encoding, tmp_path):
    found = read(tmp_path, text, encoding)
    assert (found.soc, found.ocv_v, found.hysteresis_v) == (pytest.approx(SOC), pytest.approx(OCV_V), None)


def test_a_workbook_is_read(tmp_path):
    book = openpyxl.Workbook()
    for row in [("SOC", "OCV"), *zip(SOC, OCV_V, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "ocv.xlsx")
    assert read_ocv(tmp_path / "ocv.xlsx", TableOptions(), []).ocv_v == pytest.approx(OCV_V)


@pytest.mark.parametrize(
    "text",
    [
        table("soc,charge_v,discharge_v", lambda soc, volts: f"{soc},{volts + 0.02},{volts - 0.02}"),
        table("soc,ocv_v,Hysteresis (mV)", "{},{},20".format),
    ],
)
def test_hysteresis_is_half_the_gap(text, tmp_path):
    found = read(tmp_path, text)
    assert (found.ocv_v, found.hysteresis_v) == (pytest.approx(OCV_V), pytest.approx(0.02))


def test_one_of_several_curves_must_be_chosen(tmp_path):
    text = table("soc,OCV 0C,OCV 25C", lambda soc, volts: f"{soc},{volts - 0.1},{volts}")
    with pytest.raises(InputError, match="--voltage-column"):
        read(tmp_path, text)
    assert read(tmp_path, text, voltage_column="OCV 25C").ocv_v == pytest.approx(OCV_V)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLAIN.replace("3.29", "3.19"), "row 5: the voltage falls"),
        (PLAIN.replace("3.29", "3.2x"), "row 5: '3.2x' is not a number"),
        (PLAIN.replace("3.29", "32.9"), "row 5: 32.9 V is not one cell's"),
        (PLAIN + "\n0.5,3.35", "two different voltages"),
        (PLAIN.replace("soc", "ref_soc"), "no columns of SOC"),
        (PLAIN.replace("soc", "dod"), "voltage falls"),
        ("soc,ocv\n0,3\n1,4", "fewer than 5"),
        (table("soc,ocv", lambda soc, volts: f"{5 * soc},{volts}"), "covers only SOC 0% to 5%"),
    ],
)
def test_wrong_tables_are_named(text, words, tmp_path):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text)


@pytest.mark.parametrize("rows", [slice(None), slice(1, -1)])
def test_the_cell_has_the_tables_curve_even_if_that_stops_short(rows, tmp_path):
    np.savetxt(tmp_path / "ocv.txt", np.column_stack([SOC, 4 * OCV_V])[rows])
    flags = ("--ocv", tmp_path / "ocv.txt", "--series", 4, "--capacity", 280, "--out", tmp_path / "cell.toml")
    assert bms("fit", *flags, "--chemistry", "nmc") == 2
    assert bms("fit", *flags, "--chemistry", "lfp") == 0
    cell = load_cell(tmp_path / "cell.toml")
    assert cell.ocv_v(SOC[rows]) == pytest.approx(OCV_V[rows], abs=0.002)
    assert cell.capacity_ah == pytest.approx(280, rel=0.005)


def test_a_measured_table_with_hysteresis(data, tmp_path):
    path, out = data / "lg_m50_warwick" / "ocv_25c.csv", tmp_path / "cell.toml"
    assert bms("fit", "--ocv", path, "--chemistry", "nmc", "--capacity", 5, "--out", out) == 0
    cell, (soc, ocv_v, hysteresis_v) = load_cell(out), np.loadtxt(path, delimiter=",", skiprows=1).T
    assert cell.ocv_v(soc) == pytest.approx(ocv_v, abs=0.003)
    assert cell.over_soc(cell.hysteresis.voltage_v, soc[::5]) == pytest.approx(hysteresis_v[::5].clip(0), abs=1e-5)
