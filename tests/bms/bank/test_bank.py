"""A bank of resistors with a flat curve, in closed loop with a load that takes what it is allowed."""

import json
import struct

import numpy as np
import pytest

import bms
from bms.cli import main
from bms.pack.file import load_pack

TOP = """version = 1
cell = "generic-lfp"
capacity_ah = 100
series = 4
learning = false
limits = { charge_a = 40, discharge_a = 50 }
protection = { ride_through_s = 600 }
output = { inverter = "pylontech" }
"""
STRINGS = '[[string]]\nname = "a"\n[[string]]\nname = "b"\n[[string]]\nname = "c"\n'


def written(folder, text=TOP + STRINGS):
    (path := folder / "pack.toml").write_text(text)
    return path


class Rig:
    def __init__(self, folder, state=None, conductances=(3, 2, 1), step_s=2.0):
        self.bank, self.step_s = bms.Bank(written(folder), state), step_s
        self.conductances, self.time_s, self.events = dict(zip("abc", conductances, strict=True)), 0.0, []
        self.silent, self.told, self.shunt_gain = set(), {name: {} for name in "abc"}, None
        self.noise = np.random.default_rng(1)
        self.run(max(60, 2 * step_s), 0.0)

    def run(self, duration_s, load_a):
        """Returns the discharge limits that were sent."""
        sent_a = []
        for _ in range(round(duration_s / self.step_s)):
            total_a = self.limit_a if load_a == "limit" else load_a
            whole = sum(self.conductances.values())
            self.currents_a = {name: total_a * each / whole for name, each in self.conductances.items()}
            readings = {
                name: {
                    "current_a": current_a + self.noise.normal(0, 0.02),
                    "cells_v": 3.29 - 0.0003 * total_a + self.noise.normal(0, 0.0005, 4),
                    "temperatures_c": [25 + self.noise.normal(0, 0.1)],
                    **self.told[name],
                }
                for name, current_a in self.currents_a.items()
                if name not in self.silent
            }
            self.result = self.bank.tick(self.time_s, readings, self.shunt_gain and self.shunt_gain * total_a)
            self.time_s += self.step_s
            self.events += self.result.events
            self.frames = {frame.can_id: frame.data for frame in self.result.inverter_frames}
            self.charge_a, self.limit_a = (each / 10 for each in struct.unpack_from("<hh", self.frames[0x351], 2))
            sent_a.append(self.limit_a)
        return sent_a

    def raised(self):
        return {(event["fault"], event.get("string")) for event in self.events if event["raised"]}


def test_the_limit_is_that_of_the_string_with_the_least_resistance(tmp_path):
    rig = Rig(tmp_path)
    for load_a in (60, 0) * 6:
        rig.run(4, load_a)
    assert [string.share for string in rig.result.strings] == pytest.approx([1 / 2, 1 / 3, 1 / 6], abs=0.01)
    for _ in range(20):
        rig.run(2, "limit")
        assert rig.currents_a["a"] <= 50
    assert rig.limit_a > 95
    assert not rig.raised()


def test_a_silent_string_stops_the_charge_but_never_the_house_and_keeps_its_count(tmp_path):
    rig = Rig(tmp_path, conductances=(1, 1, 1), step_s=10.0)
    rig.silent, before = {"b"}, rig.result.strings[1].estimate.soc
    assert min(rig.run(1200, 45)) > 45
    assert rig.limit_a <= 100  # It may be disconnected.
    assert (rig.charge_a, rig.frames[0x359][:2]) == (0, b"\0\0")
    assert rig.result.strings[1].standing == "silent"
    assert ("current_stale", "b") in rig.raised()
    rig.silent = set()
    assert min(rig.run(10, 45)) > 45
    assert before - rig.result.strings[1].estimate.soc == pytest.approx(15 * 1200 / 3600 / 100, abs=0.01)
    assert min(rig.run(60, 45)) > 45
    assert rig.charge_a > 0
    assert any("the bank counted" in event["cause"] for event in rig.events)


def test_a_tripped_string_stops_the_bank_until_its_board_disconnects_it(tmp_path):
    rig = Rig(tmp_path)
    for warm_c in range(26, 62):
        rig.told["c"] = {"temperatures_c": [warm_c]}
        rig.run(8, 0)
    assert ("over_temperature", "c") in rig.raised()
    assert (rig.charge_a, rig.limit_a) == (0, 0)
    rig.silent = {"c"}
    assert max(rig.run(80, 0)) == 0
    rig.silent, rig.conductances["c"] = set(), 0
    rig.told["c"] |= {"charge_on": False, "discharge_on": False}
    rig.run(10, 0)
    assert rig.limit_a > 50
    assert (rig.result.strings[2].standing, rig.frames[0x359][:2]) == ("open", b"\0\0")


def test_a_breaker_that_opens_without_telling_overloads_no_other_string(tmp_path):
    rig = Rig(tmp_path, conductances=(1, 1, 1))
    rig.run(30, "limit")
    rig.conductances["a"] = 0
    rig.run(4, "limit")
    assert 45 < rig.currents_a["b"] <= 50


def test_with_every_string_silent_it_rides_through_as_one_pack(tmp_path):
    rig = Rig(tmp_path, step_s=10.0)
    before_a, rig.silent = rig.limit_a, set("abc")
    sent_a = rig.run(700, 0)
    # With its temperature unseen, each string's 50 A is halved.
    assert (sent_a[10], sent_a[50], sent_a[-1]) == (pytest.approx(before_a, rel=0.05), 75, 0)


@pytest.mark.parametrize(
    ("conductances", "shunt_gain", "found"),
    [((3, 2, 1.2), 1.02, set()), ((5, 5, 1), 1.0, {("low_share", "c")}), ((1, 1, 1), 0.7, {("shunt_disagrees", None)})],
)
def test_findings(tmp_path, conductances, shunt_gain, found):
    rig = Rig(tmp_path, conductances=conductances, step_s=100.0)
    rig.shunt_gain = shunt_gain
    for load_a in (-60, 60):
        rig.run(3000, load_a)
    assert {each for each in rig.raised() if each[0] in ("low_share", "shunt_disagrees")} == found


def test_a_second_battery_leaves_the_first_its_state_and_commands_reach_it(tmp_path, capsys):
    state = tmp_path / "state"
    with bms.Runtime(written(tmp_path, TOP), state) as runtime:
        for time_s in range(20):
            runtime.tick(time_s, 90.0, cells_v=[3.25] * 4, temperatures_c=[25])
    rig = Rig(tmp_path, state)
    assert "discharge_over_current" in rig.result.strings[0].estimate.faults
    assert rig.limit_a == 0
    assert main(["faults", "--state", str(state), "--json", "--clear"]) == 0
    assert [event["string"] for event in json.loads(capsys.readouterr().out)["latched"]] == ["a"]
    assert main(["soc", "--state", str(state), "--string", "b", "--set", "0.6"]) == 0
    assert main(["cell", "--state", str(state), "--string", "d"]) == 2
    rig.run(20, 0)
    rig.bank.close()
    assert rig.limit_a > 0
    assert rig.result.strings[1].estimate.soc == pytest.approx(0.6, abs=0.03)
    assert '"string": "a"' in (state / "events.jsonl").read_text()


def test_a_string_inherits_key_by_key(tmp_path):
    *_, c = load_pack(written(tmp_path, TOP + STRINGS + "capacity_ah = 280\nlimits.charge_a = 90\n")).strings
    assert (c.capacity_ah, c.limits.charge_a, c.limits.discharge_a, c.output.inverter) == (280, 90, 50, None)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("series = 8", r"string\[2\].series: is no key of a string"),
        ("limits.charge_amps = 1", r"string\[2\].limits.charge_amps: unknown key"),
        ('[[string]]\nname = "A"', "another string is called"),
        ('[[string]]\nname = "../x"', "give 1 to 32 letters"),
        ("[[string]]\n" * 14, "there are 17"),
        ('cell = "generic-nmc"', "cannot share a voltage"),
        ('[[source]]\ntype = "serial"\nport = "p"\nprotocol = "jbd"', "a bank's own is a shunt"),
    ],
)
def test_a_wrong_file_is_refused(tmp_path, more, message):
    with pytest.raises(bms.InputError, match=message):
        bms.Bank(written(tmp_path, TOP + STRINGS + more))


def test_wrong_readings_name_their_string_and_change_nothing(tmp_path):
    bank = bms.Bank(written(tmp_path))
    for strings, message in (
        ([{"current_a": 1}, {"cells_v": [3.3]}, None], "b: cells_v: has 1 values"),
        ({"a": {"amps": 1}}, "a: is .* keys among"),
        ({"d": {}}, "none is called 'd'"),
        ([{}], "all 3"),
    ):
        with pytest.raises(bms.InputError, match=message):
            bank.tick(9.0, strings)
    assert [string.standing for string in bank.tick(0.0, {}).strings] == ["starting"] * 3
    with pytest.raises(bms.InputError, match=r"run it with bms\.Bank"):
        bms.Runtime(written(tmp_path))
