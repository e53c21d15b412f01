"""What is, and what is not, the current sensor's fault."""

import pytest
from small_pack import REST_V, SmallPack, limits_a, settled


def switch(pack, times, sign=1, reads_a=None, amps=20):
    for _ in range(times):
        for true_a in (amps, 0):
            estimate = pack.hold(3, true_a, reads_a=sign * true_a if reads_a is None else reads_a)
    return estimate


def test_cells_that_are_read_a_step_late_do_not_reverse_a_chopped_charge():
    pack = settled()
    for _ in range(40):
        pack.hold(1, 0, reads_a=-18)
        pack.hold(1, -18, reads_a=0)
    assert not pack.raised


@pytest.mark.parametrize("cells", [[0], [0, 1, 2, 3]])
def test_glitches_at_rest_are_no_stuck_current(cells):
    pack = settled()
    for _ in range(20):
        pack.hold(1, cells=dict.fromkeys(cells, REST_V + 0.09))
        pack.hold(2)
    assert not pack.raised


@pytest.mark.parametrize("series", [1, 4])
def test_a_short_that_comes_and_goes_is_no_stuck_current(series):
    pack = settled(series)
    for _ in range(10):
        pack.hold(2, cells={0: REST_V - 0.15})
        pack.hold(2)
    assert not {name for name in pack.raised if name.startswith("current")}


@pytest.mark.parametrize("upgrade", [False, True])
def test_a_reversed_sign_stops_the_charge_until_a_discharge_shows_it_mended(upgrade):
    pack = settled()
    assert limits_a(switch(pack, 4, sign=-1)) == (0, 25) and pack.raised == {"current_reversed"}
    pack.restart(upgrade)
    assert limits_a(switch(pack, 3, sign=-1)) == (0, 25)
    discharging = pack.hold(60, 20, reads_a=-20)
    assert discharging.time_to_empty_s < 6 * 3600 < discharging.time_to_full_s
    pack.restart(upgrade)
    assert limits_a(pack.hold(15)) == (0, 25)
    assert limits_a(switch(pack, 3)) == (20, 50)


@pytest.mark.parametrize("upgrade", [False, True])
def test_a_stuck_current_outlasts_a_restart_and_ends_when_it_moves(upgrade):
    pack = settled()
    assert limits_a(switch(pack, 5, reads_a=3.0, amps=45)) == (0, 25) and pack.raised == {"current_stuck"}
    pack.restart(upgrade)
    assert limits_a(pack.hold(15, reads_a=3.0)) == (0, 25)
    assert limits_a(pack.hold(15)) == (20, 50)


def test_a_stuck_current_is_forgotten_under_a_still_voltage():
    pack = settled()
    assert switch(pack, 5, reads_a=0.0, amps=45).faults == ("current_stuck",)
    assert limits_a(pack.hold(110, dt_s=30)) == (20, 50)


@pytest.mark.parametrize("wrong", [{"sign": -1}, {"reads_a": 3.0, "amps": 45}])
def test_clearing_forgets_the_evidence(wrong):
    pack = settled()
    assert switch(pack, 5, **wrong).faults
    pack.estimator.faults.clear_latched()
    assert limits_a(pack.hold(15, reads_a=wrong.get("reads_a"))) == (20, 50)


@pytest.mark.parametrize("reads_a", [5000.0, 20_000.0])
def test_a_current_that_the_voltage_does_not_answer_never_flowed(reads_a):
    pack = settled()
    assert limits_a(pack.hold(15, reads_a=reads_a)) == (0, 0)
    pack.restart()
    assert pack.hold(15, reads_a=reads_a).faults == ("current_implausible",)
    assert limits_a(pack.hold(15)) == (20, 50)


def test_a_diagnosis_that_only_warns_leaves_the_current_as_it_is():
    pack = SmallPack(diagnosis={"current_reversed": "warn"})
    estimate = switch(pack, 5, sign=-1)
    assert estimate.faults == ("current_reversed",) and limits_a(estimate) == (20, 50)
