import numpy as np
import pytest

from bms.cell.load import load_cell
from bms.cell.model import Simulation
from bms.fit.parameters import Parameters
from bms.fit.problem import Problem
from bms.fit.segments import Segment
from bms.fit.template import with_spare_elements


def made_segment(cell, random, soc, surface_c, counted):
    """Uneven steps, both signs of current, and readings that are missing or far off."""
    dt_s = np.r_[0.0, random.uniform(0.5, 20, 149)]
    current_a = np.repeat(random.uniform(-1.0, 2.0, 15), 10) * cell.rated_ah
    surfaces_c = surface_c + np.linspace(0, 6, 150)
    voltage_v = Simulation(cell, soc).run(dt_s, current_a, surfaces_c)[0] + random.normal(0, 0.01, 150)
    voltage_v[20:150:17] = np.nan
    return Segment("made", dt_s, current_a, voltage_v, surfaces_c, True, soc if counted else None)


@pytest.fixture(params=["generic-nmc", "generic-lfp", "lg-m50"])
def case(request):
    random, cell = np.random.default_rng(0), with_spare_elements(load_cell(request.param, 5.0))
    segments = [made_segment(cell, random, 0.97, 0.0, True), made_segment(cell, random, 0.6, 30.0, False)]
    problem = Problem(Parameters(cell), segments, None)
    return problem, random.normal(0, 0.3, problem.size), random


def test_the_jacobian_is_that_of_central_differences(case):
    problem, values, random = case
    free = random.permutation(problem.size)
    steps = 1e-6 * np.eye(problem.size)[free]
    expected = np.array([problem.residuals(values + step) - problem.residuals(values - step) for step in steps]) / 2e-6
    jacobian = problem.jacobian(values, free)
    found = np.array([jacobian.pull(unit) for unit in np.eye(expected.shape[1])]).T
    data = slice(-problem.size - len(problem.from_full))
    assert np.all(np.linalg.norm(found - expected, axis=1) <= 0.01 * np.linalg.norm(expected[:, data], axis=1) + 1e-4)
    assert jacobian.information == pytest.approx(found @ found.T, rel=1e-9, abs=1e-6)


def test_a_few_unknowns_get_their_part_of_the_whole_jacobian(case):
    problem, values, _ = case
    few, whole = [problem.size - 2, 7, problem.parameters.size, 0], problem.jacobian(values, range(problem.size))
    assert problem.jacobian(values, few).information == pytest.approx(whole.information[np.ix_(few, few)], rel=1e-6)


def test_the_cell_file_compiles_to_the_model_that_was_fitted(case):
    problem, values, _ = case
    compiled = problem.cell(values).model.array.view(float)
    assert compiled == pytest.approx(problem.model(values).array.view(float), rel=1e-9, abs=1e-12)
