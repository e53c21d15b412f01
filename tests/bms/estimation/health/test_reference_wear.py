"""Health on the reference logs."""

import numpy as np
import pytest

from bms import Estimator
from hal.logs.table import read_table


def replayed(path, cell, capacity_ah=None):
    """The estimate before the log, every column during it, and the estimate after it."""
    log = read_table(path.with_name(f"{path.name}.csv.gz"))
    voltages_v = log.cell_voltages_v if log.cell_voltages_v.size else log.voltage_v[:, None]
    estimator = Estimator(cell, voltages_v.shape[1], capacity_ah=capacity_ah)
    before = estimator.estimate
    columns = estimator.run(np.diff(log.time_s, prepend=log.time_s[0]), log.current_a, voltages_v, log.temperature_c)
    return before, columns, estimator.estimate


def test_a_fresh_cell_stays_fresh(data):
    _, columns, _ = replayed(data / "m50-dfn" / "fresh_cycles", "lg-m50")
    for mode in ("lli", "lam_n", "lam_p"):
        assert np.abs(columns[mode]).max() < 0.015, mode


@pytest.mark.parametrize("name", ["us06_0c", "hwfet_n10c", "mixed2_n20c"])
def test_cold_is_not_taken_for_wear(data, name):
    _, columns, _ = replayed(data / "panasonic_18650pf" / name, "generic-nca", 2.9)
    assert columns["soh"].min() > 0.97


def test_added_resistance_is_recovered(data):
    before, _, after = replayed(data / "m50-dfn" / "aged_shallow", "lg-m50")
    assert after.resistance_ohm - before.resistance_ohm == pytest.approx(0.008, rel=0.1)


@pytest.mark.parametrize("rate", ["0p3c", "1p0c", "2p0c", "2p75c"])
def test_the_leaf_packs_first_group_limits_it(data, rate):
    _, _, after = replayed(data / "nissan_leaf_pack" / f"pack_{rate}", "generic-lmo", 65)
    assert after.limiting_cell == 1
    assert after.imbalance_ah > 1
