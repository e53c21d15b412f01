import numpy as np
import pytest

from bms.outputs.report.thinning import BUCKETS, Thinned, thinned


def fed(x, y, cuts):
    curve = Thinned()
    for part_x, part_y in zip(np.split(x, cuts), np.split(y, cuts), strict=True):
        curve.add(part_x, part_y)
        assert len(curve.x) <= 4 * (BUCKETS + 1)
    return curve


@pytest.mark.parametrize("seed", range(5))
def test_any_feeding_keeps_the_same_points_and_every_local_peak(seed):
    random = np.random.default_rng(seed)
    x = 1e9 + np.cumsum(random.choice([0, 0.1, 1, 30], 30_000))
    y = np.where(random.random(len(x)) < 0.1, np.nan, random.normal(size=len(x)).round(2))
    curve = fed(x, y, np.sort(random.integers(0, len(x), 40)))
    assert np.array_equal(curve.stretches()[0], thinned(x, y)[0])
    assert set(zip(curve.x, curve.y, strict=True)) <= set(zip(x, y, strict=True))
    reach = 2 * np.ptp(x) / BUCKETS
    for row in random.choice(np.flatnonzero(np.isfinite(y)), 300):
        near = curve.y[np.abs(curve.x - x[row]) <= reach]
        assert near.min() <= y[row] <= near.max()


def test_it_breaks_at_a_gap_and_not_where_points_were_dropped():
    x = np.concatenate([np.arange(100_000.0), 150_000 + np.arange(100_000.0), [300_000]])
    stretches = fed(x, np.sin(x), [10, 120_000]).stretches(gap=5)
    assert [(part[0, 0], part[-1, 0]) for part in stretches] == [(0, 99_999), (150_000, 249_999), (300_000, 300_000)]


def test_nothing_finite_is_nothing():
    assert thinned(np.arange(3.0), np.array([np.nan, np.inf, -np.inf])) == []
