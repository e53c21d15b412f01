import numpy as np

from tools.reproduce.zhou_side import LFP, LMO, charge, error_of, two_step_errors


def test_rcsi_is_exact_when_ideal_and_collapses_at_one_point_of_soc():
    trial = charge(LFP, 10)
    truth = trial.truth()
    ideal, wrong = (error_of(trial.estimate("rcsi", truth["voltage_v"], wrong_by=by), truth) for by in (0.0, 0.01))
    assert ideal[-1] < 1e-4 and np.median(wrong) > 10


def test_the_two_step_filter_needs_the_slope_at_the_right_soc():
    trial = charge(LMO, 1)
    errors = two_step_errors(trial._replace(current_a=trial.current_a[:1000]))
    assert max(errors[name][-1] for name in ("linear", "secant", "product")) < 1e-3 < 0.1 < errors["tangent"][-1]
