import io
import os
import tomllib

import pytest
from running import bms

from bms.cell.load import load_cell
from bms.commissioning.template import devices
from bms.pack.file import CanSource, load_pack
from bms.runtime.devices import signal_map

LFP = ["--device", "bench-serial", "--cell", "LFP", "--capacity", 280, "--series", 16]

RATED = [*LFP, "--charge-a", 100, "--discharge-a", 150]


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("device", devices())
def test_every_example_device_gives_a_file_with_its_sources(device):
    example = load_pack(device)
    chosen = ["--device", device, *(["--bluetooth", example.sources[0].address] if device == "bluetooth" else [])]
    assert bms("init", *chosen, "--cell", "nmc", "--capacity", 50, "--series", example.series) == 0
    pack = load_pack("pack.toml")
    assert (pack.cell, pack.capacity_ah, pack.parallel) == ("generic-nmc", 50, 1)
    assert (pack.sources, pack.voltage_timeout_s) == (example.sources, example.voltage_timeout_s)
    assert all(signal_map(pack, source).can_ids for source in pack.sources if isinstance(source, CanSource))


def test_questions_on_a_terminal_are_repeated_until_answered_well(monkeypatch, capsys):
    answers = ["what", "shunt-and-board", "/dev/ttyS3", "", "lfp", "-1", "280", "16.5", "16", "2", "victron"]
    monkeypatch.setattr("sys.stdin", Terminal("\n".join([*answers, "can1", "socketcan:can1", "100", "150", ""])))
    assert bms("init") == 0
    pack = load_pack("pack.toml")
    assert (pack.sources[0].bus, pack.sources[1].port) == ("socketcan:can0", "/dev/ttyS3")
    assert (pack.cell, pack.capacity_ah, pack.series, pack.parallel) == ("generic-lfp", 280, 16, 2)
    assert (pack.output.inverter, pack.output.can) == ("victron", "socketcan:can1")
    assert (pack.limits.charge_a, pack.limits.discharge_a, pack.limits.expect_obeyed) == (100, 150, True)
    assert capsys.readouterr().out.count("' is not ") == 4


@pytest.mark.parametrize(
    ("brand", "dialect"), [("Deye", "pylontech"), ("EG4", "luxpower"), ("solis", "pylontech-v2"), ("sma", "sma")]
)
def test_the_brand_picks_the_dialect(brand, dialect):
    assert bms("init", *RATED, "--inverter", brand, "--can", "virtual:x") == 0
    assert load_pack("pack.toml").output.inverter == dialect


def test_an_inverter_without_can_is_asked_for_its_port(monkeypatch):
    monkeypatch.setattr("sys.stdin", Terminal('\n\nvoltronic\n\n/dev/a"b\n'))
    assert bms("init", *RATED) == 0
    output = load_pack("pack.toml").output
    assert (output.inverter, output.inverter_settings.port, output.can) == ("pylontech-rs485", '/dev/a"b', None)


def test_an_abandoned_dialogue_writes_nothing(monkeypatch):
    monkeypatch.setattr("sys.stdin", Terminal("bench-serial\n"))
    assert (bms("init"), os.listdir()) == (2, [])


def test_the_commented_keys_are_valid_and_are_the_defaults(tmp_path):
    assert bms("init", *LFP) == 0
    lines = (tmp_path / "pack.toml").read_text().splitlines()
    (tmp_path / "all.toml").write_text("\n".join(line.removeprefix("# ") if " = " in line else line for line in lines))
    plain, spelt = load_pack("pack.toml"), load_pack("all.toml")
    assert (spelt.limits.charge_a, spelt.limits.discharge_a, spelt.output.inverter) == (280, 840, "pylontech")
    assert (spelt.limits.charge_v, spelt.limits.discharge_v) == pytest.approx(
        plain.limits.voltages_v(plain.load_cell())
    )


def test_text_stays_text(tmp_path):
    name, port = 'Süd "7" \\1 🔋\nseries = 1', '/dev/a"b\\g<0>\n[x]'
    assert bms("init", *LFP, "--name", name, "--port", port) == 0
    written = tomllib.loads((tmp_path / "pack.toml").read_text("utf-8"))
    assert (written["name"], written["source"][0]["port"], written["series"]) == (name.replace("\n", " "), port, 16)


def test_a_cell_file_is_found_from_the_pack_files_folder(tmp_path):
    (tmp_path / "mine.toml").write_text(load_cell("lg-m50").to_toml())
    (tmp_path / "etc").mkdir()
    assert bms("init", "etc/pack.toml", "--device", "bench-can", "--cell", "mine.toml", "--series", 4) == 0
    assert load_pack("etc/pack.toml").load_cell().rated_ah == 5


def test_nothing_is_overwritten(tmp_path, capsys):
    (tmp_path / "pack.toml").write_text("mine")
    (tmp_path / "link.toml").symlink_to("absent")
    assert bms("init", *LFP) == bms("init", "link.toml", *LFP) == 2
    assert capsys.readouterr().err.count("exists") == 2
    assert ((tmp_path / "pack.toml").read_text(), len(os.listdir())) == ("mine", 2)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (LFP[:-2], "--series: missing"),
        ([*LFP, "--bus", "socketcan:can0"], "--bus: this device takes none"),
        ([*LFP, "--inverter", "victron", "--can", "socketcan:can0"], "--charge-a: missing"),
        ([*LFP, "--series", 4, "--inverter", "sma", "--can", "a:b", "--charge-a", 9, "--discharge-a", 9], "41 to 63"),
        ([*RATED, "--inverter", "voltronic"], "--inverter-port: missing"),
        ([*RATED, "--inverter", "voltronic", "--inverter-port", "x", "--port", "x"], "adapter of its own"),
        ([*RATED, "--inverter", "voltronic", "--inverter-port", "x", "--series", 24], "at most 65.5 V"),
        ([*RATED, "--inverter-port", "x"], "is for RS-485"),
        (["absent/pack.toml", *LFP], "no such folder"),
    ],
)
def test_answers_that_cannot_work_write_nothing(capsys, flags, complaint):
    assert (bms("init", *flags), os.listdir()) == (2, [])
    assert complaint in capsys.readouterr().err
