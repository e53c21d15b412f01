"""Lopetegi's experiment, cut down to three cycles of a short drive."""

import numpy as np
import pytest

from bms.cell.model import CellString
from tools.reproduce import drives, lopetegi


def test_the_worn_cell_is_the_virtual_packs():
    cell = lopetegi.papers_cell()
    expected_ah = CellString(cell, 1.0, **lopetegi.WEAR).capacity_ah[0]
    assert cell.worn(**lopetegi.WEAR).capacity_ah == pytest.approx(expected_ah)


def test_the_stand_in_has_the_schedules_size_and_says_what_it_is(monkeypatch, tmp_path):
    monkeypatch.setattr(drives, "SCHEDULES", tmp_path)
    current_a, name = drives.urban_drive()
    assert (len(current_a), current_a.mean(), current_a.max()) == pytest.approx((1370, 0.6, 8.1))
    assert current_a.cumsum().min() >= 0
    assert -4.5 < current_a.min() < -2  # It brakes, and no harder than the schedule.
    assert "stand-in" in name


def test_the_papers_method_closes_in_on_the_wear():
    cell = lopetegi.papers_cell()
    log = lopetegi.cycled(cell.worn(**lopetegi.WEAR), np.repeat([3.0, 0.0, 2.0, -1.0], 20), 3)
    found = lopetegi.estimated(cell, log, "interconnected-spkf")
    for name, lost in lopetegi.WEAR.items():
        assert abs(found[name][-1] - lost) < 0.5 * abs(found[name][0] - lost)
    assert found["soc"][0] - log.soc[0] == pytest.approx(-0.1, abs=0.02)
    assert lopetegi.rms((found["soc"] - log.soc)[log.cycle == 3]) < 0.02
