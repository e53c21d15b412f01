import numpy as np
import pytest

from bms.cell.load import load_cell
from bms.cell.model import CellString
from bms.fit.segments import Segment
from bms.fit.thermal import fit_thermal

TRUTH = load_cell("lg-m50")
TYPICAL = load_cell("generic-nmc", 8.0).thermal


@pytest.fixture(scope="module")
def heated():
    string, current_a, rows = CellString(TRUTH, [0.9]), np.repeat([0.0, 7.0, 0.0, -4.0, 0.0], 150), []
    for amps in current_a:
        string.step(10.0, amps)
        rows.append((string.voltages_v[0], string.temperatures_c[0], string.soc[0]))
    voltage_v, surface_c, soc = np.array(rows).T
    return current_a, voltage_v, surface_c, current_a * (TRUTH.ocv_v(soc) - voltage_v)


def fitted(current_a, voltage_v, surface_c, heat_w):
    segment = Segment("log", np.full(len(heat_w), 10.0), current_a, voltage_v, surface_c, True)
    return fit_thermal(TYPICAL, [segment], [heat_w])


def test_cooling_and_heat_capacity_are_recovered(heated):
    found, true = fitted(*heated), TRUTH.thermal
    assert found.ambient_k_per_w == pytest.approx(true.ambient_k_per_w, rel=0.03)
    # The surface shows one time constant, in which the core's resistance adds a tenth.
    assert found.core_j_per_k + found.surface_j_per_k == pytest.approx(
        true.core_j_per_k + true.surface_j_per_k, rel=0.15
    )


def test_a_temperature_that_the_heat_does_not_explain_gives_no_fit(heated):
    current_a, voltage_v, _, heat_w = heated
    assert fitted(current_a, voltage_v, 25 + 3 * np.sin(np.arange(len(heat_w)) / 10), heat_w) is None
