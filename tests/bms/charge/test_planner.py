import pytest
from charging import charge_request

pytest.importorskip("casadi")

from bms.cell.load import load_cell
from bms.charge import collocation, planner
from bms.charge.collocation import Cost, optimise
from bms.charge.playback import steady


def test_collocation_finds_the_limit_riding_optimum_from_a_slow_start():
    request = charge_request(to_soc=0.3, isothermal=True)
    slow = steady(request, 3.0)
    found = optimise(request, Cost(1 / slow.duration_s, 0.0), slow)
    assert found.sound
    assert found.duration_s == pytest.approx(steady(request, 10.0).duration_s, rel=0.003)
    assert found.duration_s < 0.6 * slow.duration_s


def test_more_weight_on_ageing_costs_time_and_saves_life_within_the_deadline(monkeypatch):
    monkeypatch.setattr(collocation, "MOST_MESHES", 1)
    monkeypatch.setattr(planner, "PARETO_WEIGHTS", (0.0, 0.6, 1.0))
    changes = {"from_soc": 0.25, "to_soc": 0.5, "max_current_a": 46.0, "plating_margin_v": -0.2, "max_time_s": 300.0}
    fast, balanced, gentle = planner.Planner(charge_request(load_cell("a123-26650"), **changes)).front().values()
    assert fast.duration_s < balanced.duration_s < gentle.duration_s <= 300.0
    assert fast.life_used > balanced.life_used > gentle.life_used
    assert balanced.sound and gentle.sound


def test_a_failed_optimiser_leaves_a_sound_profile_and_says_so(monkeypatch, caplog):
    monkeypatch.setitem(collocation._OPTIONS["ipopt"], "max_iter", 0)
    assert planner.Planner(charge_request(to_soc=0.15)).fastest.sound
    assert "may not be the best" in caplog.text
