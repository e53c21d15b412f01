import numpy as np
import pytest

from bms.commands.fit import SEARCHES
from bms.fit.search import GLOBAL_SEARCHES

BEST = np.array([1.0, -1.0])


def rastrigin(point):
    return float(np.sum((point - BEST) ** 2 + 3 * (1 - np.cos(2 * np.pi * (point - BEST)))))


@pytest.mark.parametrize("name", SEARCHES[1:])
def test_it_leaves_a_local_minimum_for_the_global_one_and_follows_its_seed(name):
    first, again, other = (GLOBAL_SEARCHES[name](rastrigin, np.array([-2.0, 2.0]), 2.5, seed) for seed in (0, 0, 1))
    assert first == pytest.approx(BEST, abs=0.02)
    assert other == pytest.approx(BEST, abs=0.02)
    assert first.tolist() == again.tolist() != other.tolist()
