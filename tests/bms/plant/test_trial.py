"""Whole virtual packs, with their busbars, balancers and chargers."""

from types import SimpleNamespace

import numpy as np
import pytest

from bms import Runtime
from bms.pack.file import load_pack
from bms.plant.build import make_virtual_pack
from bms.plant.trial import Trial
from hal.errors import InputError
from hal.interface import Quantity
from hal.virtual.sensor import DAY_S, SensorSpec

EXACT = {quantity.value: SensorSpec() for quantity in Quantity}
REST = {"profile": "rest"}


def bench(series=4, **virtual):
    """Like NMC cells of 20 Ah behind exact sensors."""
    pack = load_pack("virtual-16s")
    pack.series = series
    return Trial(pack, **{"step_s": 10, "soc_spread": 0, "capacity_spread": 0, "load": REST, **EXACT, **virtual})


def course(trial, duration_s):
    """The true current, the mean cell's reading and the true SOC."""
    rows = [(trial.current_a, each.cells_v.mean(), trial.cells.pack_soc) for each in trial.run(duration_s)]
    return np.array(rows).T


def test_busbars_and_a_link_show_in_the_readings_by_ohms_law_and_leave_the_cells_alone():
    load = {"profile": "steps", "steps": [{"duration_s": 1000, "current_a": 10}]}
    plain, wired = bench(400, load=load), bench(400, load=load, busbar_ohm=1e-4, link=[{"cell": 3, "ohm": 0.002}])
    (*_, before), (*_, after) = plain.run(100), wired.run(100)
    joints_ohm = (before.cells_v - after.cells_v) / 10
    busbars_ohm = np.delete(joints_ohm, 2)
    assert (busbars_ohm.mean(), busbars_ohm.std()) == pytest.approx((1e-4, 0.25e-4), rel=0.1)
    assert joints_ohm[2] == pytest.approx(0.0021, abs=0.75e-4)
    assert after.pack_voltage_v == pytest.approx(after.cells_v.sum())
    assert np.array_equal(plain.cells.temperatures_c, wired.cells.temperatures_c)


def moved_ah(trial, shifts, duration_s):
    """Out of each cell, from a start with its SOC so shifted."""
    for index, shift in enumerate(shifts):
        trial.cells.shift_soc(index, shift)
    start_soc = trial.cells.soc
    assert {each.current_a for each in trial.run(duration_s + 10)} == {0}
    return (start_soc - trial.cells.soc) * trial.cells.capacity_ah


@pytest.mark.parametrize("model", ["spme", "dfn"])
def test_a_passive_balancer_bleeds_the_cells_that_are_high_and_above_its_start(model):
    trial = bench(soc=0.5, model=model, balancer={"kind": "passive", "current_a": 0.1, "start_v": 3.9})
    assert moved_ah(trial, [0.3, 0.05, 0, 0.25], 1800) == pytest.approx([0.05, 0, 0, 0.05], abs=1e-3)


def test_an_active_balancer_moves_energy_from_the_highest_cell_to_the_lowest():
    trial = bench(soc=0.6, balancer={"kind": "active", "current_a": 1, "start_v": 3, "efficiency": 0.8})
    out_ah, cells_v = moved_ah(trial, [0, 0.2, 0, -0.2], 360), trial.cells.voltages_v
    assert out_ah == pytest.approx([0, 0.1, 0, -0.08 * cells_v[1] / cells_v[3]], rel=0.005)


@pytest.mark.parametrize("kind", ["passive", "active"])
def test_a_balancer_stops_at_its_difference(kind):
    trial = bench(soc=0.6, balancer={"kind": kind, "current_a": 0.2, "start_v": 3, "difference_v": 0.02})
    moved_ah(trial, [0, 0.04, 0, 0], 20_000)
    assert np.ptp(trial.cells.voltages_v) == pytest.approx(0.02, abs=0.001)


@pytest.mark.parametrize(("step_s", "ambient_c"), [(1, 25), (10, 25), (10, -10)])
def test_a_taper_holds_the_voltage_down_to_its_tail(step_s, ambient_c):
    charger = {"charge_cell_v": 4.1, "tail_c_rate": 0.05}
    trial = bench(1, soc=0.7, step_s=step_s, ambient_c=ambient_c, load={"profile": "charge"}, charger=charger)
    current_a, cell_v, _ = course(trial, 3600 if ambient_c > 0 else 12_000)
    taper = (np.arange(len(cell_v)) > np.argmax(cell_v >= 4.099)) & (current_a < 0)
    assert cell_v[taper] == pytest.approx(4.1, abs=0.01)
    assert np.median(cell_v[taper]) == pytest.approx(4.1, abs=0.002)
    assert np.all(np.diff(current_a[taper][3:]) > 0)
    assert current_a[taper][-1] == pytest.approx(-0.05 * trial.cells.capacity_ah[0], rel=0.05)
    assert current_a[-1] == 0


def test_without_a_taper_the_charge_ends_at_full_current_and_a_cycle_turns_there():
    trial = bench(1, soc=0.3, load={"profile": "cycle", "soc_min": 0.3}, charger={"charge_cell_v": 3.9})
    current_a, cell_v, soc = course(trial, 12_000)
    ends = np.flatnonzero((current_a[:-1] < 0) & (current_a[1:] > 0))
    assert len(ends) >= 2 and soc.max() < 0.7
    assert current_a[ends] == pytest.approx(-0.5 * trial.cells.capacity_ah[0])
    assert cell_v[ends] == pytest.approx(3.9, abs=0.003)


def test_a_float_refills_to_its_own_voltage_only():
    steps = [{"duration_s": s, "current_a": a} for s, a in ((3000, -10), (1500, 4), (20_000, -10))]
    charger = {"charge_cell_v": 4.1, "tail_c_rate": 0.05, "float_cell_v": 4.05, "restart_drop_v": 0.3}
    current_a, cell_v, _ = course(bench(1, load={"profile": "steps", "steps": steps}, charger=charger), 9000)
    assert current_a[450:].min() < -1
    assert cell_v[-100:] == pytest.approx(4.05, abs=0.001)


def test_the_home_takes_its_houses_power_at_night_and_its_cells_follow_the_air():
    site = {"start_h": 21, "daily_swing_k": 0, "start_day": 20}
    trial = Trial("virtual-home", step_s=10, site=site, house={"appliances_per_day": 0})
    current_a, cell_v, _ = course(trial, 7200)
    assert np.median(current_a * 16 * cell_v) == pytest.approx(350, rel=0.002)
    assert trial.cells.temperatures_c == pytest.approx(18 - 6, abs=0.1)


def test_the_home_fills_on_summer_days_and_runs_down_in_winter():
    days = {"step_s": 10, "sun": {"cloudiness": 0.1}}
    soc = course(Trial("virtual-home", **days), 1.3 * DAY_S)[2]
    assert soc[:3000].max() > 0.98 and soc[3000:8640].min() < 0.8 and soc[8640:].max() > 0.98
    soc = course(Trial("virtual-home", **days, soc=0.3, site={"start_day": 355}), DAY_S)[2]
    assert soc.max() < 0.8 and soc.min() == pytest.approx(0.1, abs=0.002)


def test_a_trial_gives_the_sources_readings_and_goes_on_where_it_stopped():
    pack = load_pack("virtual-home")
    source, trial = make_virtual_pack(pack)[0], Trial(pack)
    for readings in [*trial.run(100), *trial.run(100)]:
        assert np.array_equal(np.hstack(readings[1:]), np.hstack([s.values for s in source.read(readings.time_s)]))
    assert readings.time_s == 195


def test_settings_merge_into_a_copy_of_the_pack():
    pack = load_pack("virtual-home")
    changed = Trial(pack, seed=np.int64(7), balancer=None, charger={"tail_c_rate": None}).pack.virtual
    assert (changed.seed, changed.balancer, changed.charger.tail_c_rate) == (7, None, None)
    assert changed.charger.charge_cell_v == 3.45
    assert pack == load_pack("virtual-home")


def test_the_load_obeys_the_limits_that_it_is_told():
    trial, limits = bench(load={"profile": "charge", "obeys_limits": True}), SimpleNamespace(discharge_limit_a=9)
    currents_a = []
    for limits.charge_limit_a, readings in zip([3, 2, 1], trial.run(30), strict=True):
        currents_a.append(readings.current_a)
        trial.obey(limits)
    assert currents_a == [0, -3, -2]
    with pytest.raises(InputError, match="obeys_limits: is false"):
        bench().obey(limits)


@pytest.mark.parametrize(
    ("virtual", "message"),
    [
        ({"link": [{"cell": 17, "ohm": 0.001}]}, r"link\[0\].cell: is 17; give 1 to 16"),
        ({"balancer": {"kind": "passive", "efficiency": 0.9}}, "remove `efficiency`"),
        ({"charger": {"float_cell_v": 3.5}}, "above `charge_cell_v`"),
        ({"charger": {"charge_cell_v": 55.2}}, "charger.charge_cell_v: expected"),
        ({"load": REST}, "are for a home"),
        ({"load": {"trip_s": 60}}, "`trip_s` and `parked_s` go together"),
        ({"load": {"profile": "charge", "charge_c_rate": 1}}, "has no `charge_c_rate`"),
        ({"cells": {"glitch": 0}}, "`glitches_per_day` go together"),
        ({"sun": {"clowdiness": 1}}, "did you mean `cloudiness`"),
        ({"soc": object()}, "cannot be a setting"),
    ],
)
def test_a_wrong_setting_is_named(virtual, message):
    with pytest.raises(InputError, match=message):
        Trial("virtual-home", **virtual)


def test_the_home_charges_in_closed_loop_with_the_runtime():
    trial = Trial("virtual-home", load={"obeys_limits": True})
    runtime, start_soc = Runtime(trial.pack), trial.cells.pack_soc
    for readings in trial.run(1800):
        trial.obey(runtime.tick(*readings).estimate)
    runtime.close()
    assert trial.cells.pack_soc > start_soc + 0.03
