from types import SimpleNamespace

import numpy as np
import pytest

from bms.commands.fit import SEARCHES
from bms.fit.jacobian import Block, Jacobian
from bms.fit.search import GLOBAL_SEARCHES, descend

BEST = np.array([1.0, -1.0])


def rastrigin(point):
    return float(np.sum((point - BEST) ** 2 + 3 * (1 - np.cos(2 * np.pi * (point - BEST)))))


@pytest.mark.parametrize("name", SEARCHES[1:])
def test_it_leaves_a_local_minimum_for_the_global_one_and_follows_its_seed(name):
    first, again, other = (GLOBAL_SEARCHES[name](rastrigin, np.array([-2.0, 2.0]), 2.5, seed) for seed in (0, 0, 1))
    assert first == pytest.approx(BEST, abs=0.02)
    assert other == pytest.approx(BEST, abs=0.02)
    assert first.tolist() == again.tolist() != other.tolist()


@pytest.mark.parametrize("scale", [1.0, 1e2, 1e4])
def test_descent_finds_a_step_however_steep_the_cost(scale):
    # From this far out, an undamped step on an arctangent lands further out still.
    def residuals(values):
        return scale * np.arctan(20 * (values - 1))

    def jacobian(values, free):
        slopes = np.diag(20 * scale / (1 + (20 * (values - 1)) ** 2))
        return Jacobian([Block(slopes, np.array(free), np.array(free))], 1)

    problem = SimpleNamespace(residuals=residuals, jacobian=jacobian)
    assert descend(problem, np.array([0.5]), [0], 12) == pytest.approx([1], abs=1e-3)
