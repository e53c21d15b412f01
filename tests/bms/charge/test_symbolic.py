import numpy as np
import pytest
from charging import charge_request
from msgspec.structs import replace
from numpy.testing import assert_allclose

ca = pytest.importorskip("casadi")

from bms.cell.load import load_cell  # noqa: E402
from bms.cell.model import CellString, Simulation  # noqa: E402
from bms.charge.playback import play  # noqa: E402
from bms.charge.request import Inside  # noqa: E402
from bms.charge.symbolic import cell_equations  # noqa: E402


def integrated(request, charge_a, time_s):
    equations = cell_equations(request)
    state = ca.MX.sym("state", equations.size1_in(0))
    problem = {"x": state, "ode": equations(state, charge_a)[0]}
    states = ca.integrator("run", "cvodes", problem, 0.0, time_s.tolist())(x0=0)["xf"]
    return Inside(*np.array(equations.map(len(time_s))(states, charge_a)[1]))


def with_every_term():
    cell = load_cell("generic-lfp", 5.0)
    hysteresis = replace(cell.hysteresis, activation_j_per_mol=20e3)
    return replace(cell, hysteresis=hysteresis, entropy_v_per_k=(-4e-4, -2e-4, 1e-4, 3e-4))


@pytest.mark.parametrize("cell", [load_cell("lg-m50"), with_every_term()], ids=["m50", "lfp"])
@pytest.mark.parametrize("ambient_c", [5.0, 35.0])
def test_the_equations_follow_a_cell_that_heats_itself(cell, ambient_c):
    string, rows = CellString(cell, 0.5, ambient_c=ambient_c), []
    for _ in range(60):
        for _ in range(10):
            string.step(1.0, -5.0)
        rows.append(np.concatenate([string.soc, string.voltages_v, string.anodes_v, string.core_temperatures_c]))
    inside = integrated(charge_request(cell, from_soc=0.5, ambient_c=ambient_c), 5.0, 10.0 * np.arange(1, 61))
    for ours, kernels, within in zip(inside, np.array(rows).T, (1e-5, 1e-3, 5e-4, 0.03), strict=False):
        assert_allclose(ours, kernels, atol=within, rtol=0)
    assert inside.core_c[-1] > ambient_c + 1


def test_the_isothermal_equations_follow_a_simulation():
    cell, anode_v = load_cell("lg-m50"), np.empty(300)
    cooled = replace(cell, thermal=replace(cell.thermal, core_k_per_w=1e-6))
    voltage_v, _ = Simulation(cooled, 0.1).run(np.full(300, 5.0), -5.0, 25.0, anode_v)
    inside = integrated(charge_request(isothermal=True), 5.0, 5.0 * np.arange(1, 301))
    assert_allclose(inside.voltage_v, voltage_v, atol=1e-3, rtol=0)
    assert_allclose(inside.anode_v, anode_v, atol=5e-4, rtol=0)


def test_the_optimiser_and_the_check_see_the_same_surfaces_and_salt():
    request = charge_request(to_soc=0.2, ambient_c=15.0)
    played = play(request, lambda _: 4.0)
    inside = integrated(request, 4.0, played.time_s[1:])
    for name in ("surface_n", "surface_p", "depletion"):
        assert_allclose(getattr(inside, name), getattr(played.inside, name)[1:], atol=2e-4, rtol=0)
