"""Zhou's chapter 5 and Rahman's experiments, cut down."""

import numpy as np
import pytest

from bms.cell.load import load_cell
from tools.reproduce import rahman, rahman_swarm, zhou_lithium


def test_a_filter_that_is_told_the_anode_finds_the_lithium_within_a_per_cent():
    error_pct = zhou_lithium.errors_pct(zhou_lithium.Trial())
    assert error_pct[0] == pytest.approx(-10)
    assert np.abs(error_pct[zhou_lithium.SETTLED]).max() < 1


def test_the_bank_finds_the_aged_stretch_of_rahmans_drive_and_the_healthy_ones():
    probability = rahman.probabilities(rahman.urban_course(5000))
    assert probability[:, [999, 2499, 4999]].argmax(axis=0).tolist() == [0, 1, 0]


def test_small_swarms_meet_rahmans_limit_with_unlike_parameters(monkeypatch):
    monkeypatch.setattr(rahman_swarm, "SEEDS", 3)
    cell = load_cell("rahman-lco")
    ratios = rahman_swarm.small_swarms(cell, cell.conditions[1])
    assert (ratios.max(axis=0) / ratios.min(axis=0)).max() > 2
