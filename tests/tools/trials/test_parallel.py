from types import SimpleNamespace

from tools.trials.parallel import Score, closed_loop


def test_a_spell_over_a_limit_is_timed_in_either_direction():
    score, limits = Score(5.0), {"a": SimpleNamespace(charge_limit_a=10.0, discharge_limit_a=20.0)}
    for step, current_a in enumerate([15, 25, 25, 0, -15, -15, -12, -10.4]):
        score.judge(5.0 * step, {"a": current_a}, limits)
    assert (score.over_steps, score.longest_s, score.long_spells, score.worst_a) == (5, 15, 1, 2)


def test_summing_the_limits_overloads_a_string_where_the_banks_own_do_not():
    own, summed = (closed_loop(case, 0.01, 10.0, 1) for case in ("sound", "summed"))
    assert own.binding_steps > 0
    assert own.long_spells == 0 < summed.long_spells
