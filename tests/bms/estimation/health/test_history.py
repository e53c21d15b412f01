import numpy as np
import pytest

from bms.estimation.health.history import (
    END_OF_LIFE_SOH,
    FIELDS,
    LEAST_POINTS,
    LONGEST_CYCLES,
    POINTS,
    Forecast,
    forecast,
    with_point,
)


def life(cycles, soh, error=0.005):
    history = np.zeros((len(cycles), len(FIELDS)))
    for name, values in {"cycles": cycles, "soh": soh, "soh_error": error}.items():
        history[:, FIELDS.index(name)] = values
    return history


def test_a_long_history_stays_small_and_even_and_keeps_its_ends():
    history = np.empty((0, len(FIELDS)))
    for point in life(np.arange(3000.0), 1.0):
        history = with_point(history, point)
    assert len(history) == POINTS
    assert history[[0, -1], 0].tolist() == [0, 2999]
    assert 0 < np.diff(history[:, 0]).min() <= np.diff(history[:, 0]).max() < 2.5 * 3000 / POINTS


def test_the_later_half_of_life_sets_the_trend():
    cycles = np.linspace(0, 400, 41)
    result = forecast(life(cycles, np.interp(cycles, [0, 100, 400], [1, 0.95, 0.92])))
    assert result.cycles == pytest.approx((0.92 - END_OF_LIFE_SOH) / 1e-4)
    assert 0 < result.low < result.cycles < result.high


def test_bounds_hold_over_noisy_lives():
    rng, cycles, held = np.random.default_rng(0), np.linspace(0, 400, 60), 0
    for rate in rng.uniform(5e-5, 4e-4, 200):
        errors = rng.normal(0, 0.004) + np.cumsum(rng.normal(0, 0.0005, 60))
        result = forecast(life(cycles, 1 - rate * cycles + errors))
        assert 0 <= result.low <= result.cycles <= result.high <= LONGEST_CYCLES * (1 + 1e-12)
        held += result.low <= (1 - END_OF_LIFE_SOH) / rate - 400 <= result.high
    assert held >= 0.95 * 200


@pytest.mark.parametrize("cycles", [[], np.arange(LEAST_POINTS - 1) * 50, np.full(10, 7.0)])
def test_too_little_history_forecasts_nothing(cycles):
    assert forecast(life(cycles, 0.9)) == Forecast(LONGEST_CYCLES, 0, LONGEST_CYCLES)


@pytest.mark.parametrize("rate", [0.0, 1e-4])
def test_without_decline_no_end_is_in_sight(rate):
    cycles = np.linspace(0, 100, 20)
    assert forecast(life(cycles, 0.95 + rate * cycles)).cycles == pytest.approx(LONGEST_CYCLES)


def test_a_cell_past_its_end_has_no_life_left():
    cycles = np.linspace(0, 1000, 20)
    assert forecast(life(cycles, 1 - 3e-4 * cycles)) == (0, 0, 0)
