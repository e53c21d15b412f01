"""The papers' cells against what the papers say of them."""

import numpy as np
import pytest

from bms.cell.load import load_cell
from bms.cell.model import Simulation
from bms.cell.physics import FARADAY_C_PER_MOL


def hours_until(cell, soc, current_a, limit_v):
    voltage_v, _ = Simulation(cell, soc, "dfn", ageing=0.0).run(np.full(900, 10.0), current_a, 25.0)
    return np.argmax(np.sign(current_a) * (limit_v - voltage_v) > 0) / 360


@pytest.mark.parametrize(("soc", "current_a", "limit_v"), [(1.0, 2.5, 2.0), (0.0, -2.5, 3.6)])
def test_zhous_lfp_takes_an_hour_between_his_limits_at_1c(soc, current_a, limit_v):
    assert hours_until(load_cell("zhou-lfp"), soc, current_a, limit_v) == pytest.approx(1.0, abs=0.05)


def test_zhous_lmo_has_his_window_voltages_and_lithium():
    cell = load_cell("zhou-lmo")
    assert cell.stoichiometries([0, 1])[0] == pytest.approx([0.126, 0.676], abs=0.002)  # section 5.4.1
    assert cell.ocv_v([0, 1]) == pytest.approx([3.38, 3.89], abs=0.005)  # section 5.4.2
    assert cell.lithium_ah * 3600 / FARADAY_C_PER_MOL == pytest.approx(0.57, abs=0.005)  # table 5.2


def test_zhous_side_reaction_follows_his_tafel_law():
    cell = load_cell("zhou-lfp")
    simulation = Simulation(cell, 0.5, "dfn")
    simulation.run(np.ones(5), 0.0, 25.0)
    surface_m2 = 3 * 0.381 / 3.5961e-6 * 2.8853e-5 * 0.3108
    below_v = 0.4 - cell.negative.potential_v(cell.stoichiometries(0.5)[0])
    expected_a = 1.5e-6 * surface_m2 * np.exp(0.5 * 96487 / (8.314 * 298.15) * below_v)
    assert simulation.dfn.side_current_a[0] == pytest.approx(expected_a, rel=0.01)


def test_rahmans_lco_is_full_in_his_initial_state():
    assert np.array(load_cell("rahman-lco").stoichiometries(1.0)) == pytest.approx([0.8551, 0.4955], abs=0.001)


@pytest.mark.parametrize(("a_per_m2", "hours"), [(15, 2.0), (30, 1.0), (60, 0.5)])
def test_rahmans_lco_lasts_as_long_as_in_his_section_3_9(a_per_m2, hours):
    cell = load_cell("rahman-lco")
    assert hours_until(cell, 1.0, a_per_m2 * cell.sandwich.area_m2, cell.v_min) == pytest.approx(hours, rel=0.04)
