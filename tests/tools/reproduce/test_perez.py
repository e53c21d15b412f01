"""Parts of the reproduction of Perez 2016."""

from dataclasses import replace

import numpy as np
import pytest

from bms.cell.load import load_cell
from bms.charge.playback import steady
from tools.reproduce import perez, perez_charge, perez_governor
from tools.trials.governor_gains import VoltageOnly, drive
from tools.trials.interval_sweep import PULSES_C, cycle


def test_both_governors_keep_a_dfn_from_plating_in_pulses_that_would():
    cell = load_cell("lg-m50")
    traces = perez_governor.pulses(cell, -3 * cell.rated_ah, 0.8)
    assert traces.pop("ungoverned").anode_v.min() < -0.05
    for trace in traces.values():
        assert 0 < trace.anode_v.min() < 0.04
        assert trace.soc[-1] > 0.805


def test_the_voltage_only_rule_is_cc_cv():
    trace = drive(perez_governor.CELL, np.full(400, -8.0), 0.85, VoltageOnly(2.5, 4.2))
    held = trace.current_a > -8.0
    assert 100 < held.sum() < 350
    assert trace.voltage_v[held] == pytest.approx(4.2, abs=0.002)


def test_the_governors_keep_the_salt():
    cell = perez_governor.CELL
    traces = perez_governor.pulses(cell, 7 * perez_governor.ONE_C_A, 0.6)
    assert traces.pop("ungoverned").least_salt.min() < 0.01
    assert all(trace.least_salt.min() > 0.1 for trace in traces.values())


def test_the_starting_state_ranks_last_only_in_a_long_run():
    assert list(perez.ranking(cycle(PULSES_C, cell_name="a123-26650")))[1] == "δ"
    assert "".join(perez.ranking(perez.long_pulses())) == perez.PRINTED_ORDER


@pytest.mark.parametrize(("limit_v", "printed_min"), [(3.575, 5.86), (3.55, 6.69)])
def test_the_cell_predicts_charge_times_that_it_was_not_fitted_to(limit_v, printed_min):
    profile = steady(replace(perez_charge.REQUEST, max_voltage_v=limit_v), 46.0)
    assert profile.duration_s / 60 == pytest.approx(printed_min, rel=0.02)
