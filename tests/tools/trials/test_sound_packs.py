import pytest

from tools.trials.sound_packs import alarms_of


@pytest.mark.parametrize("seed", [1, 5])
def test_a_sound_packs_day_raises_nothing(seed):
    assert alarms_of(seed, days=1) == []
