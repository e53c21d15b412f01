"""Real exports and logs, checked against columns that the reader does not take its numbers from."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hal.logs.table import read_table

# The tester's own counters, each with the factor that makes its growth amp-hours of discharge.
ARBIN = {"Discharge_Capacity(Ah)": 1, "Charge_Capacity(Ah)": -1}
COUNTERS = {
    "arbin_classic.head.csv": ARBIN,
    "arbin_workbook.xlsx": ARBIN,
    "basytec.txt": {"Ah[Ah]": -1},
    "biologic.head.txt": {"Q discharge/mA.h": 1e-3, "Q charge/mA.h": -1e-3},
    "biologic_no_header.mpt": {"(Q-Qo)/mA.h": -1e-3},
    "bitrode_module.head.csv": {"Amp-Hours": -1},
    "digatron_hg2.csv": {"Capacity": -1},
    "maccor.csv": {"Capacity": -1},
    "neware.head.csv": {"DChg. Cap.(Ah)": 1, "Chg. Cap.(Ah)": -1},
    "novonix.csv": {"Capacity (Ah)": -1},
}


def records(path, name):
    """The rows below the header that has that name."""
    if path.suffix == ".xlsx":
        rows = list(pytest.importorskip("openpyxl").load_workbook(path).worksheets[1].values)
    else:
        lines = path.read_text("latin-1").splitlines()
        rows = [line.split("," if path.suffix == ".csv" else "\t") for line in lines]
    start = max(at for at, row in enumerate(rows) if name in row)
    return [dict(zip(rows[start], row, strict=False)) for row in rows[start + 1 :] if row[0] != ""]


def counted_ah(log):
    return np.concatenate([[0], np.cumsum(log.current_a[1:] * np.diff(log.time_s))]) / 3600


@pytest.mark.parametrize("name", COUNTERS)
def test_counted_charge_follows_the_testers_counter(data, name):
    log = read_table(data / "raw" / name)
    rows = records(data / "raw" / name, next(iter(COUNTERS[name])))
    tester_ah = np.array([sum(float(row[key]) * factor for key, factor in COUNTERS[name].items()) for row in rows])
    assert_allclose(counted_ah(log), tester_ah - tester_ah[0], atol=0.03 * np.abs(tester_ah).max())
    assert 2.9 < log.voltage_v[0] / max(log.cell_voltages_v.shape[1], 1) < 4.3
    assert np.isnan(log.temperature_c[0]) or 20 < log.temperature_c[0] < 30


def test_the_one_loaded_interval_of_the_short_arbin_export(data):
    log = read_table(data / "raw" / "arbin_new.csv")
    charged_ah = [float(row["Charge Capacity (Ah)"]) for row in records(data / "raw" / "arbin_new.csv", "Current (A)")]
    assert np.diff(counted_ah(log))[-1] == pytest.approx(-np.diff(charged_ah)[-1], rel=0.01)


def test_unsigned_maccor_current_follows_its_counter_in_each_step(data):
    log = read_table(data / "raw" / "maccor.head.txt")
    rows = records(data / "raw" / "maccor.head.txt", "Amp-hr")
    growth_ah = np.diff([float(row["Amp-hr"]) for row in rows]).clip(0)
    direction = np.array([{"D": 1, "C": -1}.get(row["State"], 0) for row in rows[1:]])
    assert_allclose(counted_ah(log)[1:], np.cumsum(growth_ah * direction), atol=0.005)
    assert np.isnan(log.temperature_c).all()  # its sensors are unplugged


def test_every_clean_log_keeps_its_rows_and_its_sign(data):
    checked = 0
    for path in sorted(data.glob("*/*.csv.gz")):
        with gzip.open(path, "rt") as file:
            if not file.readline().startswith("time_s,current_a,"):
                continue
            current_a = [float(line.split(",", 2)[1] or "nan") for line in file]
        notes = []
        assert_array_equal(read_table(path, notes=notes).current_a, current_a, err_msg=str(path))
        assert not any("--positive" in note for note in notes), path
        checked += 1
    assert checked
