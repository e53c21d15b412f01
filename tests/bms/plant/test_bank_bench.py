import contextlib

import pytest
from running import bms, read_csv
from wires import FakeClock, Wire, wait_for

from bms.commands.shared.players import serial_players
from bms.pack.file import load_pack
from bms.plant.bench import BankBench
from bms.runtime.bank_devices import open_bank_devices
from hal.clock import MonotonicClock
from hal.interface import Quantity

HEAD = """version = 1
cell = "generic-lfp"
capacity_ah = 100
series = 4
current_timeout_s = 15
virtual = { soc_spread = 0, load = { profile = "cycle", c_rate = 0.2 } }
"""
STRING = """[[string]]
name = "{name}"
virtual.cable_ohm = {ohm}
source = [{{ type = "serial", protocol = "pace", port = "{port}", address = {address} }}]
"""


@pytest.fixture
def bank(tmp_path):
    with Wire(tmp_path, whole_lines=False) as wire:
        strings = [{"name": "near", "ohm": 0.001, "address": 1}, {"name": "far", "ohm": 0.02, "address": 2}]
        (path := tmp_path / "bank.toml").write_text(
            HEAD + "".join(STRING.format(port=wire.ports[0], **s) for s in strings)
        )
        yield path, wire.ports[1]


def test_addressed_boards_on_one_port_each_answer_for_their_own_string(bank):
    pack, clock = load_pack(bank[0]), MonotonicClock()
    bench = BankBench(pack, [])
    with contextlib.ExitStack() as stack:
        heard = bench.read(0.0)
        for play in serial_players(pack, [bank[1]], clock, stack):
            play(heard)
        truth = dict(zip(bench.columns, bench.truth(), strict=True))
        for name, [source] in zip(("near", "far"), open_bank_devices(pack, clock, stack).strings, strict=True):
            currents = wait_for(lambda s=source: [x for x in s.read(clock.now_s()) if x.quantity is Quantity.CURRENT_A])
            assert currents[0].values[0] == pytest.approx(truth[f"{name}.current_a"], abs=0.1)
    assert truth["near.current_a"] > 2 * truth["far.current_a"] > 0


def test_the_plant_writes_the_truth_of_the_bank_and_of_each_string(bank, tmp_path, capsys):
    (path, port), out = bank, tmp_path / "truth.csv"
    assert bms("plant", path, "--serial", port, "--duration", 1, "--out", out, clock=FakeClock()) == 0
    rows = read_csv(out)
    assert rows["current_a"] == pytest.approx(rows["nearcurrent_a"] + rows["farcurrent_a"], abs=0.001)
    assert bms("plant", path, "--serial", port, "--serial", port) == 2
    assert "has 1 serial port(s) to play" in capsys.readouterr().err
