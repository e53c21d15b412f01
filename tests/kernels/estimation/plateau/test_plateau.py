"""The SOC on a flat curve. The estimator has only `generic-lfp`, and the plants have another cell's curve."""

import functools
from typing import NamedTuple

import numpy as np
import pytest

from bms.cell.load import load_cell
from bms.estimation.estimator import Estimator
from bms.estimation.side_reactions import Accuracy
from bms.pack.file import load_pack
from bms.plant.trial import Trial

AH, STEP_S, DAY_S = 280.0, 10.0, 86400
BOARD = Accuracy(current_error_a=0.4, current_gain_error=0.02)


class Log(NamedTuple):
    current_a: np.ndarray
    cells_v: np.ndarray
    sensor_c: np.ndarray
    soc: np.ndarray

    def rows(self, first=None, last=None):
        return Log(*(column[first:last] for column in self))


def record(days, **virtual):
    pack = load_pack("virtual-home")
    trial = Trial(pack, **{"cell": "a123-26650", "step_s": STEP_S, "link": [], **virtual})
    rows = [(r.current_a, r.cells_v, r.temperatures_c[0], trial.cells.pack_soc) for r in trial.run(days * DAY_S)]
    return Log(*map(np.array, zip(*rows, strict=True)))


def replay(log, estimator=None, **options):
    estimator = estimator or Estimator("generic-lfp", 16, capacity_ah=AH, accuracy=BOARD, **options)
    voltages_v = log.cells_v.sum(axis=1) if options.get("pack_voltage_only") else log.cells_v
    return estimator.run(np.full(len(log.soc), STEP_S), log.current_a, voltages_v, log.sensor_c), estimator


def corrections(estimator):
    return [event for event in estimator.faults.take_events() if event.is_note]


@functools.cache
def summer():
    return record(2.4)


def hold(estimator, hours, current_a, cell_v):
    rows = round(hours * 60)
    return estimator.run(np.full(rows, 60.0), np.full(rows, current_a), np.full(rows, cell_v), np.full(rows, 25.0))


def soh_of(capacity_scale):
    return capacity_scale * load_cell("a123-26650", AH).capacity_ah / load_cell("generic-lfp", AH).capacity_ah


def one_cell(**options):
    return Estimator("generic-lfp", capacity_ah=AH, **options)


@pytest.mark.parametrize("seed", range(6))
def test_after_a_full_charge_the_error_is_small_whatever_came_before(seed):
    random = np.random.default_rng(seed)
    offset_a = random.choice([0.0, random.uniform(-1.2, 1.2)])
    log = record(
        2.4,
        seed=seed,
        soc=random.uniform(0.15, 0.9),
        capacity_scale=random.uniform(0.9, 1.05),
        resistance_scale=random.uniform(0.7, 2.0),
        sun={"peak_w": 8000.0, "cloudiness": random.uniform(0.0, 0.5)},
        charger={"charge_cell_v": random.uniform(3.45, 3.55), "tail_c_rate": [None, 0.02][seed % 2]},
        current={"offset": offset_a, "scale": random.uniform(0.98, 1.02), "dead_band": 0.0},
    )
    out, _ = replay(log, soc0=[None, random.uniform(0, 1)][seed // 2 % 2], pack_voltage_only=seed % 3 == 0)
    full = np.flatnonzero(log.soc > 0.975)
    soon_after = np.unique(full[full < len(log.soc) - 180] + 180)
    assert len(soon_after)
    assert np.abs(out["soc"] - log.soc)[soon_after].max() < 0.035
    inside = (out["soc_lo"] - 0.01 <= log.soc) & (log.soc <= out["soc_hi"] + 0.01)
    assert inside[soon_after[0] :].mean() > 0.95
    # It lies between no offset and the true one, give or take 0.002C.
    assert min(offset_a, 0) - 0.55 < out["current_offset_a"].min()
    assert out["current_offset_a"].max() < max(offset_a, 0) + 0.55


@pytest.mark.parametrize("offset_a", [-2.0, 1.5])
def test_the_misclosure_between_full_charges_gives_the_offset(offset_a):
    log = summer()
    assert np.sum(np.diff((log.soc > 0.97).astype(int)) > 0) >= 3
    out, _ = replay(log._replace(current_a=log.current_a + offset_a))
    assert out["current_offset_a"][-1] == pytest.approx(offset_a + 0.15, abs=0.5)


@pytest.mark.parametrize("soc0", [0.05, 0.3, 0.95])
def test_a_wrong_start_is_laid_on_neither_the_sensor_nor_the_capacity(soc0):
    out, _ = replay(summer(), soc0=soc0)
    assert np.abs(out["current_offset_a"]).max() < 0.6
    assert np.abs(out["soh"] - soh_of(1.0)).max() < 0.05
    assert out["imbalance_ah"].max() < 0.02 * AH
    assert out["soc"][-1] == pytest.approx(summer().soc[-1], abs=0.025)


def test_a_cloud_is_no_full_charge():
    log = record(0.1, soc=0.6, resistance_scale=2.0, sun={"peak_w": 7000.0, "cloudiness": 0.6}, site={"start_h": 11.0})
    out, estimator = replay(log.rows(last=np.argmax(np.append(log.soc, 1) > 0.85)), soc0=0.6)
    assert np.abs(out["soc"] - log.soc[: len(out["soc"])]).max() < 0.05
    assert estimator.snapshot()["full_at_s"] is None


def test_a_full_charge_holds_through_relaxation_and_weeks_of_standby():
    estimator = one_cell(soc0=0.7)
    hold(estimator, 0.3, -30.0, 3.365)
    assert hold(estimator, 0.1, -10.0, 3.47)["soc"][-1] > 0.985
    hold(estimator, 2, 0.0, 3.37)
    out = hold(estimator, 21 * 24, 0.0, 3.33)
    assert out["soc"].min() > 0.97
    assert np.abs(out["current_offset_a"]).max() < 0.1
    assert np.ptp(out["soh"]) < 0.001
    assert [event.cause.split("since ")[1] for event in corrections(estimator)] == ["the pack was found full"]


def test_a_float_current_that_goes_on_for_days_leaves_it_full():
    estimator = one_cell()
    out = hold(estimator, 10 * 24, -0.5, 3.42)
    assert out["soc"][10:].min() > 0.97
    assert np.abs(out["current_offset_a"]).max() < 0.6
    assert not out["full_charge_wanted"].any()


def test_one_high_reading_is_no_full_charge():
    estimator = one_cell(soc0=0.8)
    hold(estimator, 1, -5.0, 3.35)
    hold(estimator, 1 / 60, -5.0, 3.5)
    assert hold(estimator, 0.1, -5.0, 3.35)["soc"][-1] < 0.85


def test_a_contradiction_is_laid_on_the_soc_alone():
    estimator = one_cell(soc0=0.85)
    hold(estimator, 5, 0.0, 3.33)
    out = hold(estimator, 2, 0.0, 3.12)
    assert out["soc_lo"][15:].max() < 0.1
    assert out["soc"][-1] < 0.1
    assert np.abs(out["current_offset_a"]).max() < 0.05
    assert np.abs(out["soh"] - 1).max() < 0.005
    assert "near empty" in corrections(estimator)[0].cause


def test_a_worn_pack_is_found_empty_and_its_capacity_learnt():
    log = record(
        1.6, capacity_scale=0.8, soc=0.9, house={"base_w": 900.0}, sun={"peak_w": 9000.0}, load={"soc_min": 0.03}
    )
    out, _ = replay(log)
    assert log.soc.min() < 0.05
    assert np.abs(out["soc"] - log.soc)[log.soc < 0.06].max() < 0.04
    true_soh = soh_of(0.8)
    assert out["soh"][-1] == pytest.approx(true_soh, abs=0.05)
    assert out["soh_lo"][-1] < true_soh < out["soh_hi"][-1]


def test_the_boards_soc_seeds_a_first_start_only():
    seeded, blind = one_cell(), one_cell()
    first = seeded.step(1.0, 0.0, [3.29], 25.0, board_soc=0.3).soc
    assert first < blind.step(1.0, 0.0, [3.29], 25.0).soc - 0.1
    assert seeded.step(1.0, 0.0, [3.29], 25.0, board_soc=0.9).soc == pytest.approx(first, abs=0.01)


def test_the_owners_soc_is_taken_at_once_and_logged():
    estimator = one_cell(soc0=0.5)
    hold(estimator, 1, 0.0, 3.295)
    estimator.set_soc(0.4)
    assert hold(estimator, 6, 0.0, 3.295)["soc_shown"] == pytest.approx(0.4, abs=0.015)
    (event,) = corrections(estimator)
    assert "by hand" in event.cause
    assert event.evidence == pytest.approx(-0.1, abs=0.01)
    assert not event.as_dict()["raised"]


def test_a_better_sensor_keeps_the_bounds_narrower():
    def width(error_a):
        out = hold(one_cell(soc0=0.9, accuracy=Accuracy(current_error_a=error_a)), 12, 0.5, 3.325)
        return (out["soc_hi"] - out["soc_lo"])[-1]

    assert width(0.02) < 0.6 * width(0.8)
