"""The long trials, cut down."""

import numpy as np

from bms import Estimator
from bms.cell.load import load_cell
from tools.trials import health_bounds, lfp_drift, life_forecast
from tools.trials.trial_pack import DEEP, SHALLOW, Sensors, TrialPack, unlike


def test_the_trial_pack_differs_from_its_file_and_keeps_to_its_use():
    cell, random = load_cell("generic-lfp", 100), np.random.default_rng(0)
    other, soc = unlike(cell, random, 0.01, 0.5), np.linspace(0.2, 0.9, 50)
    assert 0.003 < np.sqrt(np.mean((other.ocv_v(soc) - cell.ocv_v(soc)) ** 2)) < 0.03
    stretches = TrialPack(other, 2, random).feed(Estimator(cell, 2), SHALLOW, Sensors(), 1)
    true_soc = np.concatenate([stretch.true_soc for stretch in stretches])
    assert 0.29 < true_soc.min() < 0.46
    assert 0.59 < true_soc.max() < 0.81


def test_on_the_lfp_plateau_the_bounds_hold_and_counting_is_beaten():
    figures = lfp_drift.trial(0, days=6, series=2)
    assert figures.inside >= 0.9
    assert figures.rmse < 0.5 * figures.counting_rmse


def test_the_bounds_of_health_hold_and_say_something():
    inside, width, _ = np.mean([health_bounds.trial(seed, "lg-m50", DEEP, 1.0) for seed in range(10)], axis=0)
    assert inside.min() >= 0.9
    assert width.max() < 0.1


def test_the_forecast_brackets_the_life_of_an_ageing_cell():
    checks = life_forecast.trial(1, "lg-m50", 1.0, 100)
    assert np.mean([check.low <= check.true_left <= check.high for check in checks]) >= 0.9
    late = checks[3 * len(checks) // 4]
    assert late.true_left / 2 < late.left < 2 * late.true_left
