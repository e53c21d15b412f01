import numpy as np
import pytest
from made_logs import drive, made_log
from msgspec.structs import replace

from bms.cell.load import load_cell
from bms.cell.model import Simulation
from bms.estimation.tuning import pulse_resistance_ohm
from bms.fit import parameters as groups
from bms.fit.cell_fit import fit_cell
from bms.fit.segments import cut

TEMPLATE = load_cell("generic-nmc", 5.0)


def fit(log):
    return fit_cell(TEMPLATE, cut({"log": log}, TEMPLATE, []))


def test_a_different_cell_is_recovered_from_a_log_that_starts_under_load_with_an_offset():
    truth = replace(load_cell("lg-m50").scaled(0.9), rated_ah=5.0)
    rest = np.zeros(60)
    charge = [drive(500, -0.5, seed=1), np.full(330, -0.16)]
    discharge = [drive(600, 0.5, seed=2), np.full(300, 0.098)]
    c_rates = np.concatenate([np.ones(20), drive(380, 0.5), rest, *charge, rest, *discharge, rest])
    log, soc = made_log(truth, 0.72, c_rates, offset_a=0.02, skip=20)
    found = fit(log)

    assert found.offsets_a[0] == pytest.approx(0.02, abs=0.003)
    assert found.traces[0].soc[0] == pytest.approx(soc[0], abs=0.01)
    assert found.cell.capacity_ah == pytest.approx(truth.capacity_ah, rel=0.015)
    assert pulse_resistance_ohm(found.cell) == pytest.approx(pulse_resistance_ohm(truth), rel=0.06)

    def unseen_error_v(cell):
        current_a = 5 * drive(300, 0.6, seed=5)
        voltages_v = [Simulation(each, 0.8).run(10.0, current_a, 25.0)[0] for each in (cell, truth)]
        return np.sqrt(np.mean(np.diff(voltages_v, axis=0) ** 2))

    assert unseen_error_v(found.cell) < 0.015 < 0.03 < unseen_error_v(TEMPLATE)


def test_what_a_slow_discharge_cannot_show_keeps_its_default_exactly():
    truth = load_cell("lg-m50")
    found = fit(made_log(truth, 1.0, np.full(240, 0.05), step_s=305.0)[0])
    cell, typical = found.cell, TEMPLATE.rounded()

    assert found.defaults.keys() == groups.TESTS.keys() - {groups.CAPACITY, groups.CURVE}
    assert cell.capacity_ah == pytest.approx(truth.capacity_ah, rel=0.02)
    assert (cell.thermal, found.thermal_fitted) == (typical.thermal, False)
    for own, default in zip((cell.ohmic, *cell.lag), (typical.ohmic, *typical.lag), strict=True):
        assert replace(own, resistance_ohm=default.resistance_ohm) == default
        assert cell.over_soc(own.resistance_ohm) == pytest.approx(typical.over_soc(default.resistance_ohm), rel=1e-5)
    assert replace(cell.hysteresis, voltage_v=typical.hysteresis.voltage_v) == typical.hysteresis
    assert cell.over_soc(cell.hysteresis.voltage_v) == pytest.approx(
        typical.over_soc(typical.hysteresis.voltage_v), rel=1e-5
    )
    for own, default in ((cell.negative, typical.negative), (cell.positive, typical.positive)):
        curve = {key: getattr(default, key) for key in ("capacity_ah", "stoichiometry", "ocp_v")}
        assert replace(own, **curve) == default


def test_an_offset_that_adds_up_to_almost_no_charge_is_not_claimed():
    truth = load_cell("lg-m50")
    assert fit(made_log(truth, 0.95, drive(500, 0.6), offset_a=0.02)[0]).offsets_a == [0.0]


def test_steady_currents_leave_the_errors_under_a_changing_load_at_their_defaults():
    c_rates = np.repeat([0.0, 1.0, 0.0, 0.3], [10, 200, 60, 300])
    found = fit(made_log(load_cell("lg-m50"), 1.0, c_rates)[0])
    assert groups.RESISTANCE not in found.defaults
    assert (found.cell.error.fast, found.cell.error.polarisation) == (TEMPLATE.error.fast, TEMPLATE.error.polarisation)
