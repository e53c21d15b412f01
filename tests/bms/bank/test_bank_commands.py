"""A bank through the commands, the wire and CAN."""

import contextlib
import csv

import cantools
import pytest
from patience import PATIENCE_S
from wires import Wire

import bms
from bms.cli import main
from bms.loop.cycle import Result
from bms.outputs.can.frames import dbc_text
from bms.outputs.can.strings import StringTurns
from bms.pack.file import load_pack
from bms.runtime.bank_devices import check_bank_devices, open_bank_devices
from hal.boards.serial_emulator import SerialEmulator
from hal.clock import MonotonicClock
from hal.interface import Quantity, Sample

VIRTUAL = """version = 1
cell = "generic-lfp"
capacity_ah = 100
series = 4
period_s = 1
source = [{ type = "virtual" }]
[[string]]
source = [{ type = "virtual" }]
[[string]]
capacity_ah = 50
source = [{ type = "virtual" }]
"""
INIT = ["--cell", "lfp", "--capacity", "100", "--series", "4"]


@pytest.fixture
def virtual(tmp_path):
    (path := tmp_path / "bank.toml").write_text(VIRTUAL)
    return str(path)


def test_a_recording_replays_to_the_same_rows(virtual, tmp_path):
    live, again, folder = (str(tmp_path / name) for name in ("live.csv", "again.csv", "rec"))
    assert (
        main(["run", virtual, "--duration", "60", "--speed", "200", "--quiet", "--record", folder, "--out", live]) == 0
    )
    assert main(["replay", folder, "--pack", virtual, "--out", again]) == 0
    with open(live) as first, open(again) as second:
        rows = list(csv.DictReader(first))
        assert rows and rows == list(csv.DictReader(second))
    assert main(["replay", f"{folder}/string-2.rec"]) == 0
    assert main(["replay", folder, "--pack", virtual, "--soc0", "0.5"]) == 2


def test_check_names_each_string(virtual, capsys):
    main(["check", virtual, "--duration", "3", "--speed", "100"])
    assert {"string-1", "string-2", "shunt"} <= set(capsys.readouterr().out.split("\n"))


def test_boards_share_one_port_and_a_dead_one_holds_up_no_other(tmp_path):
    path, clock = tmp_path / "pack.toml", MonotonicClock(1.0)
    with Wire(tmp_path, 3, whole_lines=False) as wire, contextlib.ExitStack() as stack:
        assert main(["init", str(path), "--device", "pace", "--port", wire.ports[0], "--strings", "3", *INIT]) == 0
        pack = load_pack(path)
        for index, port in ((0, wire.ports[1]), (2, wire.ports[2])):
            [source] = pack.strings[index].sources
            board = SerialEmulator(port, clock, source.baud, source.board, source.calibration)
            stack.callback(board.close)
            board.play([Sample(0, Quantity.CURRENT_A, [10.0 + index]), Sample(0, Quantity.CELLS_V, [3.3] * 4)])
        strings, heard, end_s = open_bank_devices(pack, clock, stack).strings, {}, clock.now_s() + PATIENCE_S
        while len(heard) < 2 and clock.now_s() < end_s:
            clock.sleep(0.02)
            for index, [source] in enumerate(strings):
                for sample in source.read(clock.now_s()):
                    if sample.quantity is Quantity.CURRENT_A:
                        heard[index] = sample.values[0]
    assert heard == {0: pytest.approx(10), 2: pytest.approx(12)}


def test_boards_that_cannot_share_a_port_are_refused(tmp_path, capsys):
    path = tmp_path / "pack.toml"
    assert main(["init", str(path), "--device", "jbd", "--port", "p", "--strings", "2", *INIT]) == 2
    assert "jbd has no address" in capsys.readouterr().err
    assert main(["init", str(path), "--device", "jk-pb", "--port", "p", "--strings", "8", *INIT]) == 0
    text = path.read_text()
    for old, new, message in (
        ("address = 2", "address = 1", "have one `address`"),
        ("current_timeout_s = 11", "", "set `current_timeout_s` to 11"),
    ):
        path.write_text(text.replace(old, new))
        with pytest.raises(bms.InputError, match=message):
            check_bank_devices(load_pack(path))


def test_strings_take_turns_on_can(virtual):
    bank, turns = bms.Bank(virtual), StringTurns(0x680)
    told = bank.tick(0.0, [{"current_a": -7.5, "cells_v": [3.30, 3.31, 3.32, 3.30]}, None])
    result = Result(told.strings[0].result.tick, told.estimate, strings=told.strings)
    dbc = cantools.database.load_string(dbc_text(bank=True))
    first, second = (
        {k: v for frame in turns.next_frames(result) for k, v in dbc.decode_message(frame.can_id, frame.data).items()}
        for _ in range(2)
    )
    assert (first["string_number"], first["string_standing"], first["string_count"]) == (1, "connected", 2)
    assert (first["string_current_a"], first["string_highest_v"]) == pytest.approx((-7.5, 3.32))
    assert (second["string_number"], second["string_soc_pct"]) == (2, "not_available")
