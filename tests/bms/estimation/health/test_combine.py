import itertools

import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from reference import random_covariance
from scipy.stats import multivariate_normal

from bms.estimation.health import combine
from bms.estimation.health.combine import Gaussian, credence, intersect, widened
from bms.estimation.health.window_fit import WEAR_COVARIANCE

FLOOR = combine.ONLINE_FLOOR**2 * np.eye(3)


def gaussians(rng, cells):
    covariances = [random_covariance(rng, 10 ** rng.uniform(-2, -0.7, 3)) for _ in range(cells)]
    return Gaussian(rng.uniform(0.8, 1, (cells, 3)), np.array(covariances))


def one(mean, error):
    return Gaussian(np.full((1, 3), mean), error**2 * np.eye(3)[None])


def test_intersection_equals_the_textbook_form_at_the_best_weights():
    rng = np.random.default_rng(0)
    window, *online = inputs = [gaussians(rng, 12) for _ in range(3)]
    result, chosen = intersect(window, online), set()
    for cell in range(12):
        parts = [inv(window.covariance[cell]), *(inv(each.covariance[cell] + FLOOR) for each in online)]
        informations = {
            (1 - a - b, a, b): (1 - a - b) * parts[0] + a * parts[1] + b * parts[2]
            for a, b in itertools.product(combine.ONLINE_SHARES, repeat=2)
        }
        weights = max(informations, key=lambda weights: np.linalg.det(informations[weights]))
        pull = sum(weight * part @ each.mean[cell] for weight, part, each in zip(weights, parts, inputs, strict=True))
        assert min(weights) >= 0
        assert_allclose(result.covariance[cell], inv(informations[weights]), rtol=1e-8)
        assert_allclose(result.mean[cell], np.linalg.solve(informations[weights], pull), rtol=1e-8)
        chosen.add(weights)
    assert len(chosen) > 2


def test_the_same_estimate_three_times_is_no_surer():
    window = gaussians(np.random.default_rng(1), 4)
    assert_allclose(intersect(window, [window, window]).covariance, window.covariance, rtol=1e-8)


def test_intersection_holds_when_the_errors_are_fully_correlated():
    rng = np.random.default_rng(2)
    covariances, shared = gaussians(rng, 3).covariance, rng.normal(size=(4000, 3))
    window, *online = (Gaussian(1 + shared @ np.linalg.cholesky(c).T, np.tile(c, (4000, 1, 1))) for c in covariances)
    result = intersect(window, online)
    assert np.linalg.eigvals(inv(result.covariance[0]) @ np.cov(result.mean.T)).real.max() < 1.05


def test_bounds_widen_with_wear_and_with_what_is_unseen():
    assert_allclose(widened(one(1.0, 0.01), 1.0).covariance, one(1.0, 0.01).covariance)
    results = [one(0.9, 0.01), widened(one(0.9, 0.01), 0.0), widened(one(0.9, 0.01), 0.5), widened(one(0.8, 0.01), 0.5)]
    for narrow, wide in itertools.pairwise(results):
        assert np.linalg.eigvalsh(wide.covariance - narrow.covariance).min() > 0
    assert np.all(results[2].mean == 0.9)


@pytest.mark.parametrize("measured", [1.0, 0.95, 0.92, 0.8])
def test_credence_is_the_posterior_probability_of_wear(measured, monkeypatch):
    """Savage and Dickey's ratio is exact for a file without error."""
    noise, data, fresh = random_covariance(np.random.default_rng(3), [0.03] * 3), np.full(3, measured), np.ones(3)
    gain = WEAR_COVARIANCE @ inv(WEAR_COVARIANCE + noise)
    found = Gaussian((fresh + gain @ (data - fresh))[None], (WEAR_COVARIANCE - gain @ WEAR_COVARIANCE)[None])
    worn = combine.WORN_ODDS * multivariate_normal(fresh, WEAR_COVARIANCE + noise).pdf(data)
    expected = worn / (worn + multivariate_normal(fresh, noise).pdf(data))
    monkeypatch.setattr(combine, "FRESH_ERROR", 1e-7)
    assert credence(found, WEAR_COVARIANCE, 1.0)[0] == pytest.approx(expected)


def test_slight_wear_is_believed_only_when_measured_over_the_whole_range():
    assert credence(one(0.99, 0.002), WEAR_COVARIANCE, 0.5)[0] < 0.05
    assert 0.95 < credence(one(0.99, 0.002), WEAR_COVARIANCE, 0.0)[0] <= 1
