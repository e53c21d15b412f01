import pytest
from running import bms

from bms.pack.file import load_pack
from hal.bluetooth import radio

ADDRESS = "C8:47:80:12:34:56"


@pytest.fixture
def init(tmp_path):
    return lambda *flags: bms(
        "init", tmp_path / "pack.toml", "--cell", "lfp", "--capacity", 280, "--series", 16, *flags
    )


def test_boards_are_listed_as_plain_text_and_none_is_taken_unasked(init, monkeypatch, capsys):
    monkeypatch.setattr(radio, "library", lambda: None)
    monkeypatch.setattr(radio, "scan", lambda: [radio.Heard(ADDRESS, "jikong", "Shed\x1b[2J", -60)])
    assert init("--device", "bluetooth") == 2
    said = capsys.readouterr()
    assert f"{ADDRESS}   -60 dBm  jikong      Shed?[2J" in said.out and "--bluetooth: missing" in said.err


def test_the_file_allows_for_a_link_that_drops(init, tmp_path):
    assert init("--bluetooth", ADDRESS.lower()) == 0
    pack = load_pack(tmp_path / "pack.toml")
    assert (pack.sources[0].address, pack.current_timeout_s, pack.protection.ride_through_s) == (ADDRESS, 20, 600)


def test_an_address_for_a_cabled_board_is_refused(init, capsys):
    assert init("--device", "jbd", "--bluetooth", ADDRESS) == 2
    assert "has a cable" in capsys.readouterr().err
