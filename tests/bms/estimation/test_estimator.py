import json

import numpy as np
import pytest
from driving import drive, pulses, steps
from msgspec.structs import replace
from numpy.testing import assert_allclose, assert_array_equal
from reference import builtin

from bms import Estimator
from bms.cell.model import CellString
from bms.estimation.estimate import CELL_COLUMNS
from bms.estimation.estimator import COLUMNS, ESTIMATORS
from bms.estimation.side_reactions import Accuracy
from bms.estimation.tuning import default_offset_a, pulse_resistance_ohm
from bms.native import lib
from hal.errors import InputError

CELL = builtin()


def log_of(soc, current_a, dt_s=1.0, cell=CELL, **string):
    return drive(CellString(cell, soc, **string), dt_s, current_a)


def after(log, cell=CELL, **options):
    estimator = Estimator(cell, log.soc.shape[1], **options)
    estimator.run(*log.inputs)
    return estimator


def width(estimate):
    return estimate.soc_hi - estimate.soc_lo


def values(estimate):
    return {name: getattr(estimate, name) for name in COLUMNS}


def assert_tracks(result, soc, within):
    assert np.all((result["soc_lo"] <= soc) & (soc <= result["soc_hi"]))
    assert np.abs(result["soc"] - soc).max() < within


@pytest.mark.parametrize("name", ESTIMATORS)
def test_it_tracks_a_drive_inside_its_bounds(name):
    log = log_of(0.9, pulses(1500, 3.0, 5.0), 2.0)
    assert_tracks(Estimator(CELL, estimator=name).run(*log.inputs), log.soc[:, 0], 0.03)


@pytest.mark.parametrize(("soc", "current_a"), [(0.9, 5.0), (0.6, 2.0), (0.2, -3.0)])
def test_it_starts_under_a_load_that_has_long_been_on(soc, current_a):
    log = log_of(soc, np.full(1800, current_a)).part(slice(600, None))
    result = Estimator(CELL).run(*log.inputs)
    assert result["ready"].all()
    assert_tracks(result, log.soc[:, 0], 0.08)


def test_it_is_not_ready_until_every_cell_is_heard():
    estimator = Estimator(CELL, 2)
    assert not estimator.estimate.ready
    assert not estimator.step(1.0, 0.0, [np.nan, 65.535]).ready
    assert not estimator.step(1.0, 0.0, [3.8, np.nan]).ready
    assert estimator.step(1.0, 0.0, [np.nan, 3.8]).ready


def test_a_cell_that_is_never_heard_does_not_hold_the_pack_back():
    result = Estimator(CELL, 2).run(np.full(60, 10.0), np.zeros(60), np.tile([np.nan, CELL.ocv_v(0.8)], (60, 1)))
    assert (result["ready"][-1], result["soc"][-1]) == pytest.approx((1, 0.8), abs=0.01)


@pytest.mark.parametrize("spike_v", [-0.6, 0.6])
def test_an_outlier_is_refused_and_only_adds_doubt(spike_v):
    log = log_of(0.7, pulses(400, 2.0, 3.0), 2.0)  # slow enough for every row to be fused
    spiked, missing = log.voltages_v.copy(), log.voltages_v.copy()
    spiked[[200, 250, 251]] += spike_v
    missing[[200, 250, 251]] = np.nan
    one, other = (Estimator(CELL).run(*log._replace(voltages_v=volts).inputs) for volts in (spiked, missing))
    assert_allclose(one["soc"][:201], other["soc"][:201], atol=1e-9)
    assert_allclose(one["soc"], other["soc"], atol=1e-3)
    assert_allclose(one["resistance_ohm"], other["resistance_ohm"], rtol=0.01)
    assert one["p_healthy"].min() > 0.9


def test_a_lasting_change_of_voltage_is_believed_in_the_end():
    estimator = after(log_of(0.9, np.zeros(100)))
    assert estimator.run(*log_of(0.3, np.zeros(120)).inputs)["soc"][-1] == pytest.approx(0.3, abs=0.03)


def test_a_wrong_soc0_is_overruled_and_a_right_one_kept():
    assert after(log_of(0.3, np.zeros(3)), soc0=0.9).estimate.soc == pytest.approx(0.3, abs=0.02)
    lfp = builtin("generic-lfp")
    plateau = log_of(0.4, np.zeros(3), cell=lfp)
    given, blind = after(plateau, lfp, soc0=0.4).estimate, after(plateau, lfp).estimate
    assert given.soc == pytest.approx(0.4, abs=0.01)
    assert width(given) < 0.5 * width(blind)


def test_a_gap_counts_no_charge_and_widens_the_bounds():
    estimator = after(log_of(0.7, pulses(300, 2.0, 3.0)))
    before, later = estimator.estimate, estimator.step(10.0 * lib.BMS_GAP_S, 5.0, [np.nan])
    assert (later.soc, later.cycles) == pytest.approx((before.soc, before.cycles), abs=1e-4)
    assert width(later) > 1.5 * width(before)
    assert estimator.step(1.0, 0.0, [CELL.ocv_v(0.2)]).soc == pytest.approx(0.2, abs=0.03)


def test_without_a_current_the_bounds_keep_the_truth():
    log = log_of(0.8, pulses(1500, 1.5, 1.0))
    log.current_a[300:1200] = np.nan
    assert_tracks(Estimator(CELL).run(*log.inputs), log.soc[:, 0], 0.1)


def test_without_voltages_it_counts_charge():
    estimator = after(log_of(0.8, np.zeros(1)))
    before = estimator.estimate
    estimator.run(np.full(36000, 0.1), np.full(36000, 0.02), np.full(36000, np.nan))
    assert before.soc - estimator.estimate.soc == pytest.approx(0.02 / CELL.capacity_ah, rel=1e-3)
    assert width(estimator.estimate) > width(before)


def test_a_full_charge_of_lfp_is_recognised():
    lfp = builtin("generic-lfp")
    string, estimator, current_a, estimates = CellString(lfp, 0.6), Estimator(lfp, soc0=0.45), 0.0, []
    for _ in range(3000):
        string.step(2.0, current_a)
        estimates.append(estimator.step(2.0, current_a, string.voltages_v, 25.0))
        current_a = np.clip(current_a + 3 * (string.voltages_v[0] - 3.55), -2.0, 0.0)
    assert estimates[300].soc < 0.6
    assert estimates[-1].soc > 0.985
    assert estimates[-1].soc_lo < string.soc[0]
    assert width(estimates[-1]) < 0.03


def test_on_the_lfp_plateau_it_asks_for_a_full_charge():
    lfp = builtin("generic-lfp")
    assert after(log_of(0.5, np.zeros(200), 60.0, lfp), lfp).estimate.full_charge_wanted
    assert not after(log_of(1.0, np.zeros(200), 60.0, lfp), lfp).estimate.full_charge_wanted


def test_the_soc_shown_glides_when_the_estimate_jumps():
    result = after(log_of(0.8, np.zeros(100))).run(*log_of(0.4, np.zeros(2000)).inputs)
    assert np.abs(np.diff(result["soc"])).max() > 0.2
    assert np.abs(np.diff(result["soc_shown"])).max() < 0.002
    assert result["soc_shown"][-1] == pytest.approx(result["soc"][-1], abs=1e-4)


@pytest.mark.parametrize("current_a", [0.8, -0.8])
@pytest.mark.parametrize("rows", [60, 500])
def test_energy_and_times(current_a, rows):
    log = log_of(np.full(3, 0.5), np.append(0.0, np.full(rows, current_a)), 10.0)
    estimate, soc = after(log).estimate, log.soc[-1, 0]
    energy_wh = 3 * soc * CELL.capacity_ah * CELL.ocv_v(np.linspace(0, soc, 1000)).mean()
    assert estimate.energy_wh == pytest.approx(energy_wh, rel=0.03)
    times_s, share = (estimate.time_to_empty_s, estimate.time_to_full_s), soc if current_a > 0 else 1 - soc
    assert times_s[current_a < 0] == pytest.approx(3600 * share * CELL.capacity_ah / 0.8, rel=0.03)
    assert times_s[current_a > 0] >= 100 * 3600


def test_the_limiting_cells_set_the_packs_soc():
    soc = np.full(20, 0.55)
    soc[[18, 3]] = 0.3, 0.8
    estimate = after(log_of(soc, np.zeros(20))).estimate
    cells = estimate.cells
    left_ah, room_ah = (cells.soc * cells.capacity_ah)[18], ((1 - cells.soc) * cells.capacity_ah)[3]
    assert np.all((cells.soc_lo < soc) & (soc < cells.soc_hi))
    assert estimate.soc_lo < 0.3 / (0.3 + 0.2) < estimate.soc_hi
    assert (estimate.limiting_cell, estimate.soc) == pytest.approx((19, left_ah / (left_ah + room_ah)))
    assert estimate.usable_capacity_ah == pytest.approx(left_ah + room_ah)
    assert estimate.imbalance_ah == pytest.approx(cells.capacity_ah.min() - left_ah - room_ah)


def test_added_resistance_is_found_in_its_cell():
    estimate = after(log_of([0.7, 0.7], pulses(600, 0.0, 5.0), added_ohm=[0.0, 0.008]))
    resistances_ohm = estimate.estimate.cells.resistance_ohm
    assert_allclose(resistances_ohm - pulse_resistance_ohm(CELL), [0.0, 0.008], atol=0.0008)
    assert estimate.estimate.resistance_ohm == pytest.approx(resistances_ohm.sum())


def in_condition(condition):
    def changed(electrode, diffusivity, rate):
        time_s = electrode.diffusion_time_s / diffusivity
        return replace(electrode, diffusion_time_s=time_s, exchange_a=electrode.exchange_a * rate)

    return replace(
        CELL,
        negative=changed(CELL.negative, condition.diffusivity_n, condition.rate_n),
        positive=changed(CELL.positive, condition.diffusivity_p, condition.rate_p),
    )


@pytest.mark.parametrize("condition", CELL.conditions, ids=lambda condition: condition.name)
def test_the_bank_names_a_simulated_condition(condition):
    estimate = after(log_of(0.8, pulses(1500, 1.5, 5.0), cell=in_condition(condition))).estimate
    assert getattr(estimate, f"p_{condition.name}") > 0.9


def test_a_cells_results_do_not_depend_on_its_place():
    rng = np.random.default_rng(0)
    log = log_of(rng.uniform(0.6, 0.9, 19), pulses(500, 3.0, 4.0), 3.0, lli=rng.uniform(0, 0.1, 19))
    order = rng.permutation(19)
    one = after(log).estimate
    other = after(
        log._replace(voltages_v=log.voltages_v[:, order], temperatures_c=log.temperatures_c[:, order])
    ).estimate
    for name in CELL_COLUMNS:
        assert_allclose(getattr(other.cells, name), getattr(one.cells, name)[order], atol=1e-6, err_msg=name)
    assert order[int(other.weakest_cell) - 1] == one.weakest_cell - 1


def test_a_pack_voltage_or_cells_in_parallel_give_one_cells_result():
    log = log_of(0.8, pulses(500, 3.0, 4.0), 3.0)
    one = after(log).estimate
    sensor = Accuracy(current_error_a=3 * default_offset_a(CELL.capacity_ah))
    pack = Estimator(CELL, 12, parallel=3, pack_voltage_only=True, accuracy=sensor)
    pack.run(log.dt_s, 3 * log.current_a, 12 * log.voltages_v, log.temperatures_c)
    for name, factor in {
        "soc": 1,
        "soc_lo": 1,
        "soh": 1,
        "capacity_ah": 3,
        "resistance_ohm": 4,
        "energy_wh": 36,
    }.items():
        assert getattr(pack.estimate, name) == pytest.approx(factor * getattr(one, name), rel=1e-5), name
    assert pack.estimate.cells.soc == pytest.approx([one.soc] * 12, rel=1e-5)


@pytest.mark.parametrize("sensors", [0, 1, 2, 3])
def test_step_equals_run(sensors):
    log = log_of([0.9, 0.85, 0.88], pulses(300, 3.0, 4.0), 8.0, lli=0.1)
    log.voltages_v[::7, 1] = log.current_a[50] = np.nan
    log = log._replace(temperatures_c=log.temperatures_c[:, :sensors])
    stepped, result = steps(Estimator(CELL, 3), log), Estimator(CELL, 3).run(*log.inputs)
    assert result["soh_window_fit"][-1] != 1
    for name in COLUMNS:
        assert_array_equal([getattr(estimate, name) for estimate in stepped], result[name], err_msg=name)


@pytest.mark.parametrize("broken_c", [np.nan, np.inf, -273.15, 6553.5])
def test_a_broken_temperature_sensor_is_left_out_of_the_mean(broken_c):
    log = log_of([0.7, 0.7], pulses(50, 2.0, 3.0), ambient_c=5.0)
    sound, mixed = (log._replace(temperatures_c=np.tile(row, (50, 1))) for row in ([5.0], [4.0, broken_c, 6.0]))
    found, expected = values(after(mixed).estimate), values(after(sound).estimate)
    by_the_ends = ("charge_", "discharge_", "anode_v", "core_temperature_c")  # the hottest and the coldest set these
    assert all(found[name] == expected[name] for name in found if not name.startswith(by_the_ends))
    assert 0 < found["charge_limit_a"] < expected["charge_limit_a"]


def test_cells_that_are_read_in_turn_are_all_followed():
    rng, current_a = np.random.default_rng(0), pulses(3200, 1.5, 5.0, hold=20)
    log, sick = (
        log_of(rng.uniform(0.7, 0.85, 16), current_a, 0.5),
        log_of(0.8, current_a, 0.5, in_condition(CELL.conditions[1])),
    )
    log.voltages_v[:, 6:8], log.soc[:, 6:8] = sick.voltages_v, sick.soc
    log.voltages_v[np.arange(3200)[:, None] % 16 != np.arange(16)] = np.nan
    cells, sound = after(log).estimate.cells, np.r_[0:6, 8:16]
    assert_allclose(cells.soc[sound], log.soc[-1, sound], atol=0.03)
    assert np.all((cells.soc_lo < log.soc[-1])[sound] & (log.soc[-1] < cells.soc_hi)[sound])
    assert np.all(cells.p_healthy[sound] > 0.9)
    assert np.all(cells.p_aged[6:8] > 0.9)


def test_a_voltage_is_fused_against_the_current_of_its_own_moment():
    string, estimator = CellString(CELL, 0.7), Estimator(CELL)
    estimator.step(0.0, 0.0, string.voltages_v)
    for moment_a in np.random.default_rng(0).uniform(-5, 5, 300):
        string.step(1.0, 1.0)
        string.step(0.0, moment_a)
        estimate = estimator.step(1.0, 1.0, string.voltages_v, string.temperatures_c, voltage_currents_a=[moment_a])
    assert estimate.voltage_error_v == pytest.approx(0.0, abs=0.002)
    assert estimate.soc == pytest.approx(string.soc[0], abs=0.005)


def restored(first, resume, **options):
    again = Estimator(CELL, first.series, **options)
    again.restore(json.loads(json.dumps(first.snapshot(), allow_nan=False)), resume=resume)
    return again


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_resumed_snapshot_carries_on_exactly(name):
    log = log_of([0.9, 0.8], pulses(420, 3.0, 4.0), 5.0, lli=0.1)
    first = after(log.part(slice(400)), estimator=name)
    second = restored(first, True, estimator=name)
    assert values(second.estimate) == values(first.estimate)
    # Short of the next window fit, since the open window is not stored.
    rest = log.part(slice(400, None))._replace(current_a=np.zeros(20))
    assert values(steps(second, rest)[-1]) == values(steps(first, rest)[-1])


def test_a_restored_soc_must_be_confirmed_by_the_voltage():
    log = log_of(0.95, np.append(pulses(1000, 3.0, 4.0), np.full(600, -2.0)), 4.0, lli=0.15, added_ohm=0.005)
    first = after(log)
    before = first.estimate
    assert before.soh < 0.95
    for soc, within in [(log.soc[-1, 0], 0.02), (0.9, 0.04)]:
        again = restored(first, False)
        assert not again.estimate.ready
        estimate = again.step(0.1, 0.0, CellString(CELL, soc, lli=0.15).voltages_v)
        assert estimate.ready
        assert estimate.soc == pytest.approx(soc, abs=within)
        assert (estimate.soh, estimate.resistance_ohm) == pytest.approx((before.soh, before.resistance_ohm), rel=0.005)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "version"),
        ({"series": 2}, "another pack"),
        ({"chemistry": "lfp"}, "another pack"),
        ({"rated_ah": 10.0}, "another pack"),
        ({"version": 1}, "damaged"),
        ({"cycles": np.nan}, "damaged.*cycles"),
        ({"running_s": np.inf}, "damaged.*running_s"),
        ({"cells": []}, "damaged.*cells"),
        ({"current_offset_error_a": None}, "damaged.*current_offset_error_a"),
        ({"latched": [{"time_s": 0, "fault": "flooded", "cell": 0, "evidence": 1}]}, "unknown fault"),
        ({"history": [{}]}, "damaged"),
    ],
)
def test_a_wrong_snapshot_is_refused_and_changes_nothing(change, message):
    estimator = after(log_of(0.7, np.zeros(3)))
    before = estimator.snapshot()
    with pytest.raises(InputError, match=message):
        estimator.restore(Estimator(CELL).snapshot() | change)
    assert estimator.snapshot() == before


@pytest.mark.parametrize(
    "options",
    [{"series": 0}, {"series": 513}, {"parallel": 0}, {"soc0": 80}, {"soc0": np.nan}, {"estimator": "ukf"}],
    ids=str,
)
def test_wrong_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Estimator(CELL, **options)


@pytest.mark.parametrize("cell", ["lg-m50", CELL], ids=["by name", "as an object"])
@pytest.mark.parametrize("capacity_ah", [0.0, -5.0, np.nan])
def test_an_impossible_capacity_is_named(cell, capacity_ah):
    with pytest.raises(InputError, match="capacity"):
        Estimator(cell, capacity_ah=capacity_ah)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.step(-1.0, 0.0, [3.7, 3.7]), "dt_s"),
        (lambda e: e.step(np.nan, 0.0, [3.7, 3.7]), "dt_s"),
        (lambda e: e.step(np.inf, 0.0, [3.7, 3.7]), "dt_s"),
        (lambda e: e.step(1.0, 0.0, 3.7), "voltages_v"),
        (lambda e: e.step(1.0, 0.0, [3.7, 3.7], voltage_currents_a=[0.0] * 3), "voltage_currents_a"),
        (lambda e: e.run([1.0, np.nan], [0.0, 0.0], np.full((2, 2), 3.7)), "dt_s"),
        (lambda e: e.run([1.0, 1.0], [0.0], np.full((2, 2), 3.7)), "one current"),
        (lambda e: e.run([1.0, 1.0], [0.0, 0.0], np.full((2, 3), 3.7)), "2 voltages"),
        (lambda e: e.run([1.0, 1.0, 1.0], [0.0, 0.0, 0.0], np.full((2, 3), 3.7)), "2 voltages"),
        (lambda e: e.run([1.0, 1.0], [0.0, 0.0], np.full((2, 2), 3.7), [25.0]), "temperatures_c"),
    ],
)
def test_wrong_arguments_are_named_and_change_nothing(call, message):
    estimator = Estimator(CELL, 2)
    before = estimator.snapshot()
    with pytest.raises(InputError, match=message):
        call(estimator)
    assert estimator.snapshot() == before


def test_an_empty_log_gives_empty_columns():
    assert {name: len(column) for name, column in Estimator(CELL).run([], [], []).items()} == dict.fromkeys(COLUMNS, 0)
