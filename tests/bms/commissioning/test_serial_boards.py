"""From an unknown board on a pseudo-terminal to a pack file, a check, a run and a replay."""

import json
import os

import pytest
from boards import CELLS, CURRENT, PACK, SENSORS, SOC, Device, emulated
from running import bms, read_csv
from wires import ScriptedClock, wait_for

from bms.pack.file import load_pack
from hal.boards import BOARDS, modbus
from hal.boards.board import Setting
from hal.boards.serial_link import SerialLink

LFP = {CURRENT: [-4.5], PACK: [26.4], CELLS: [3.3] * 8, SENSORS: [19.0, 21.0], SOC: [0.6], Setting.RATED_AH: [280]}
POLLED = [protocol for protocol in BOARDS if BOARDS[protocol].polls]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def init(device, *flags):
    return bms("init", "--port", device.path, *flags, clock=ScriptedClock(device.serve))


@pytest.fixture
def live(monkeypatch):
    """Runs a command whose clock moves on only when the driver's threads have caught up with the device."""
    links, heard = [], bytearray()

    class Watched(SerialLink):
        def _prepare(self):
            super()._prepare()
            links.append(self)

        def _receive(self, device):
            device.timeout = 0.002
            return super()._receive(device)

        def _hear(self, data, now_s):
            samples = list(super()._hear(data, now_s))
            heard.extend(data)
            return samples

    monkeypatch.setattr("bms.runtime.devices.SerialLink", Watched)

    def run(device, *args):
        def step(time_s):
            link = links[-1]
            wait_for(lambda: link._poll_due_s > time_s and not link._outbox)
            device.serve()
            wait_for(lambda: len(heard) >= device.written - before)

        heard.clear()
        before = device.written
        return bms(*args, clock=ScriptedClock(step))

    return run


@pytest.mark.parametrize("protocol", POLLED)
def test_a_port_alone_gives_a_pack_that_checks_runs_and_replays(tmp_path, capsys, live, protocol):
    with Device(tmp_path / "port", emulated(protocol, LFP), BOARDS[protocol].baud, echo=True) as device:
        assert init(device) == 0
        pack = load_pack("pack.toml")
        assert (pack.sources[0].protocol, pack.sources[0].port) == (protocol, device.path)
        assert (pack.cell, pack.series, pack.capacity_ah) == ("generic-lfp", 8, 280)
        assert list(pack.protection.thermometers) == ["cell", "cell"]
        assert any(b"\x10\x16\x20" in request for request in device.requests) == (protocol == "jk-pb")
        assert live(device, "check", "--duration", 1.2, "--capture", "raw.txt") == 0
        assert live(device, "run", "pack.toml", "--duration", 1.2, "--out", "run.csv") == 0
    current_a = -4.5 if protocol in ("daly", "daly-80") else 4.5
    assert read_csv("run.csv")["current_a"][-1] == current_a
    capsys.readouterr()
    assert bms("replay", "raw.txt", "--pack", "pack.toml", "--json", "--out", "replay.csv") == 0
    assert (json.loads(capsys.readouterr().out)["rejected"], read_csv("replay.csv")["current_a"][-1]) == (0, current_a)


@pytest.mark.parametrize(("protocol", "flags"), [("vedirect", ["--series", 8, "--cell", "lfp"]), ("line", [])])
def test_a_device_that_talks_unasked_is_sent_nothing(tmp_path, protocol, flags):
    readings = {kind: values for kind, values in LFP.items() if kind is not Setting.RATED_AH}
    with Device(tmp_path / "port", emulated(protocol, readings), BOARDS[protocol].baud) as device:
        assert init(device, "--capacity", 100, *flags) == 0
    pack = load_pack("pack.toml")
    assert (pack.sources[0].protocol, pack.series, device.requests) == (protocol, 8, [])


@pytest.mark.parametrize(
    ("protocol", "address", "baud", "flags"),
    [
        ("pylontech", 3, 9600, []),
        ("seplos", 2, 19_200, []),
        ("daly", 2, 9600, []),
        ("jk-pb", 15, 115_200, ["--address", 15]),
        ("pace", 2, 4800, ["--device", "pace", "--baud", 4800]),
    ],
)
def test_another_address_or_speed_is_found_and_written(tmp_path, protocol, address, baud, flags):
    with Device(tmp_path / "port", emulated(protocol, LFP, address), baud) as device:
        assert init(device, *flags) == 0
    [source] = load_pack("pack.toml").sources
    assert (source.protocol, source.address, source.baud) == (protocol, address, baud)


def test_the_capacity_is_shared_among_parallel_cells_and_an_open_input_is_unused(tmp_path):
    with Device(tmp_path / "port", emulated("jbd", {**LFP, SENSORS: [20.0, -30.0]})) as device:
        assert init(device, "--parallel", 2) == init(device, "flags.toml", "--capacity", 50, "--series", 7) == 0
    pack, flagged = load_pack("pack.toml"), load_pack("flags.toml")
    assert (pack.capacity_ah, list(pack.protection.thermometers)) == (140, ["cell", "unused"])
    assert (flagged.capacity_ah, flagged.series) == (50, 7)


def test_cells_that_are_not_lfp_are_not_guessed(tmp_path, capsys):
    with Device(tmp_path / "port", emulated("jk", {**LFP, CELLS: [3.7] * 8})) as device:
        assert init(device) == 2
    assert "--cell: missing" in capsys.readouterr().err


@pytest.mark.parametrize("pdu", [b"\x83\x02", b"\x03\x10" + bytes(16)])
def test_another_modbus_device_never_gets_the_jk_pbs_write(tmp_path, capsys, pdu):
    def answer(request):
        return modbus.frame(1, pdu) if request[:2] == b"\1\3" else b""

    with Device(tmp_path / "port", answer) as device:
        assert init(device) == 2
    assert {request[0] for request in device.requests if request[1] == 0x10} == {2, 3, 4}
    assert modbus.frame(1, pdu).hex(" ") in capsys.readouterr().err


@pytest.mark.parametrize(
    ("said", "echo", "words"),
    [(b"", False, "is silent"), (b"", True, "but for the adapter's echo"), (b"\x01hi", True, "starting 01 68 69")],
)
def test_silence_an_echo_and_an_unknown_protocol_are_told_apart(tmp_path, capsys, live, said, echo, words):
    with Device(tmp_path / "port", lambda request: said if request else b"", echo=echo) as device:
        assert (init(device), os.listdir()) == (2, ["port"])
        searched = capsys.readouterr().err
        assert init(device, "--device", "pace", "--cell", "lfp", "--capacity", 100, "--series", 16) == 0
        assert live(device, "check", "--duration", 0.3) == 1
    for text in (searched, capsys.readouterr().out):
        assert words in text and (" talks" in text, "'s echo" in text) == (bool(said), echo and not said)


@pytest.mark.parametrize(
    ("args", "complaint"),
    [
        (["init", "--port", "absent"], "absent: cannot be used"),
        (["init", "--device", "jk-pb", "--address", 0], "give 1 to 15"),
        (["init", "--device", "jbd", "--address", 1], "jbd has no address"),
        (["init", "--device", "bench-can", "--baud", 9600], "one serial port"),
        (["check", "virtual-16s", "--capture", "out.txt"], "no serial source"),
        (["check", "wrong.toml"], "`address`: pylontech has no address 1"),
        (["replay", "raw.txt", "--cell", "lg-m50"], "give --pack"),
        (["replay", "raw.txt", "--pack", "jk"], "line 2: is of serial source 1"),
        (["replay", "raw.txt", "--pack", "vedirect-and-jk"], "line 3: is not"),
    ],
)
def test_wrong_input_is_named(tmp_path, capsys, args, complaint):
    (tmp_path / "raw.txt").write_text("# bms serial capture 1\n0.0 1 < aa\n0.1 0 < a\n")
    (tmp_path / "wrong.toml").write_text(load_pack("pylontech").path.read_text().replace("address = 2", "address = 1"))
    assert bms(*args) == 2
    assert complaint in capsys.readouterr().err
