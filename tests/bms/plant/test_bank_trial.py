import numpy as np
import pytest

from bms.plant.bank_trial import BankTrial
from bms.plant.trial import Trial
from hal.errors import InputError

CABLES_OHM = {"new": 0.002, "worn": 0.004, "small": 0.002}


def steady(current_a, **keys):
    steps = [{"duration_s": 1e6, "current_a": current_a}]
    load = {"profile": "steps", "steps": steps, "obeys_limits": False}
    plain = {"sun": None, "house": None, "charger": None, "balancer": None, "busbar_ohm": 0, "step_s": 10}
    return BankTrial("virtual-parallel", **{"load": load, **plain, **keys})


def held_ah(trial):
    return np.array([(cells.soc * cells.capacity_ah).mean() for cells in trial.truth.cells.values()])


def test_long_cables_divide_the_current_as_two_resistors_do():
    cables = {"new": {"cable_ohm": 1.0}, "worn": {"cable_ohm": 3.0, "lli": 0, "lam_n": 0}}
    trial = steady(8.0, strings=cables | {"small": {"fault": [{"kind": "breaker_open", "at_s": 0}]}})
    list(trial.run(30))
    assert trial.truth.currents_a == pytest.approx({"new": 6.0, "worn": 2.0, "small": 0.0}, abs=0.05)


def test_a_full_string_charges_the_others_and_no_charge_is_lost():
    trial = steady(0.0, soc=0.05, strings={"new": {"soc": 0.98}})
    before_ah = held_ah(trial)
    for _ in trial.run(1200):
        assert sum(trial.truth.currents_a.values()) == pytest.approx(0, abs=1e-9)
    gained_ah = held_ah(trial) - before_ah
    assert gained_ah[0] < -10 < 1 < min(gained_ah[1:])
    assert gained_ah.sum() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("soc", "current_a"), [(0.93, -100.0), (0.07, 100.0)])
def test_steps_of_10_s_follow_those_of_1_s_into_a_knee_and_settle_after_it(soc, current_a):
    trial, currents_a = steady(current_a, soc=soc, soc_spread=0, capacity_spread=0), []
    before_ah, drawn_ah = held_ah(trial).sum(), 0.0
    for _ in trial.run(2400):
        assert before_ah - held_ah(trial).sum() == pytest.approx(drawn_ah, abs=1e-6)
        drawn_ah += trial.current_a * 10 / 3600
        own_a, cells = trial.truth.currents_a, trial.truth.cells
        at_busbar_v = [cells[name].voltages_v.sum() - ohm * own_a[name] for name, ohm in CABLES_OHM.items()]
        assert at_busbar_v == pytest.approx([trial.truth.bank.pack_v] * 3, abs=0.001)
        currents_a.append(list(own_a.values()))
    assert not 0.02 < trial.truth.soc < 0.98
    assert currents_a[-1] == pytest.approx([0, 0, 0], abs=0.3)
    fine = steady(current_a, soc=soc, soc_spread=0, capacity_spread=0, step_s=1)
    fine_a = [list(fine.truth.currents_a.values()) for _ in fine.run(1550)][::10]  # The load stops soon after.
    assert np.abs(np.subtract(currents_a[: len(fine_a)], fine_a)).max() < 1.0


def test_an_unplugged_board_is_silent_and_an_open_switch_hands_its_load_to_the_others():
    faults = {"new": "unplugged", "worn": "switch_open"}
    trial = steady(90.0, strings={k: {"fault": [{"kind": v, "at_s": 20, "until_s": 40}]} for k, v in faults.items()})
    for readings in trial.run(60):
        during, own_a = 20 <= readings.time_s < 40, trial.truth.currents_a
        assert ("new" not in readings.strings, own_a["worn"] == 0) == (during, during)
        assert readings.strings["worn"]["discharge_on"] is not during
        assert own_a["new"] > 30
        assert sum(own_a.values()) == pytest.approx(90)


def test_a_shunt_reads_the_whole_and_the_load_obeys_at_steps_far_above_the_files_period(tmp_path):
    (path := tmp_path / "bank.toml").write_text(
        'version = 1\ncell = "generic-lfp"\ncapacity_ah = 100\nseries = 4\n[[source]]\ntype = "virtual"\n'
        + 2 * "[[string]]\n"
    )
    trial, shunt_a = BankTrial(path, step_s=10, load={"profile": "cycle", "obeys_limits": True}), []
    for readings in trial.run(30):
        shunt_a.append(readings.current_a)
        trial.limit(0.0, 40.0)
    assert shunt_a == pytest.approx([0, 40, 40], abs=0.05)


def test_no_current_flows_with_every_switch_open():
    trial = steady(90.0, fault=[{"kind": "switch_open", "at_s": 10}])
    assert [trial.current_a for _ in trial.run(30)] == [90, 0, 0]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"strings": {"worn": {"load": {"c_rate": 0.1}}}}, r"string\[1\].virtual.load: the strings share one"),
        ({"strings": {"worn": {"fault": [{"kind": "rogue_current", "at_s": 0}]}}}, "flows in the whole bank"),
        ({"strings": {"old": {}}}, "none called old"),
        ({"model": "dfn"}, "cannot run the DFN"),
    ],
)
def test_what_a_bank_cannot_do_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        BankTrial("virtual-parallel", **keys)


@pytest.mark.parametrize("keys", [{"cable_ohm": 0.1}, {"fault": [{"kind": "unplugged", "at_s": 0}]}])
def test_one_string_refuses_the_keys_of_a_bank(keys):
    with pytest.raises(InputError, match="is for a string of a bank"):
        Trial("virtual-home", **keys)
