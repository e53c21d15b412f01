from types import SimpleNamespace

from bms.loop.ticks import Assembler
from bms.runtime.bank_replay import _together


def test_the_ticks_that_one_string_has_lost_are_left_out_for_all():
    assembler = Assembler(2, 5.0, 60.0)
    ticks = [assembler.tick(float(time_s)) for time_s in range(5)]
    sound = SimpleNamespace(lost_blocks=0, ticks=lambda: iter(ticks))
    damaged = SimpleNamespace(lost_blocks=1, ticks=lambda: iter([*ticks[:2], ticks[4]]))
    rows = list(_together([sound, damaged]))
    assert [(first.time_s, second.time_s) for first, second in rows] == [(0, 0), (1, 1), (4, 4)]
    assert rows[-1][0].dt_s == 3
