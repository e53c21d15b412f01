import functools
import locale
import os
import re
from types import SimpleNamespace

import pytest
from looping import Rig

from bms import COLUMNS
from bms.outputs.results import for_display
from bms.outputs.view import Printer, View, describe, describe_faults
from bms.process.terminal import Screen
from bms.safety.charge_stages import Charge
from bms.safety.faults import FAULTS, FaultEvent
from bms.virtual.injection import Injection
from hal.interface import Status


@functools.cache
def result_of(series, *open_wires):
    results = []
    faults = [Injection(kind="open_wire", cell=cell, at_s=5) for cell in open_wires]
    Rig(series, fault=faults).run(8, SimpleNamespace(consume=results.append, close=lambda: None))
    return results[-1]


@pytest.fixture
def drawn(monkeypatch):
    def draw(result, columns, rows, name="pack", screen=True):
        monkeypatch.setattr(Screen, "room", staticmethod(lambda: (columns - 1, rows - 1)))
        texts = []
        printer = SimpleNamespace(show=lambda text: texts.append(text()))
        View(name, [Status("bus"), Status(name, problem=name)], printer, screen=screen).consume(result)
        return re.sub(r"\x1b\[(H|K|J|\?7[lh]|[\d;]*m)", "", texts[0].lstrip("\n")).splitlines()

    return draw


def test_the_screen_of_16_cells_is_whole_on_80_by_24(drawn):
    lines = drawn(result_of(16), 80, 24)
    assert len(lines) < 24
    assert set(describe(for_display(result_of(16).estimate), result_of(16).rated_ah)) <= set(lines)
    assert len(re.findall(r"\d V +[\d.]+ %", "\n".join(lines))) == 16


@pytest.mark.parametrize("screen", [True, False])
def test_the_charge_stage_and_the_energy_are_shown(drawn, screen):
    text = "\n".join(drawn(result_of(16)._replace(charge=Charge("float", 54.0, "full")), 80, 30, screen=screen))
    assert "float at 54.0 V  full" in text and re.search(r"in [\d.]+ kWh  out [\d.]+ kWh", text)


@pytest.mark.parametrize("series", [96, 512])
def test_a_large_pack_shows_its_faulty_cells_first(series, drawn):
    text = "\n".join(drawn(result_of(series, 90), 80, 24))
    assert all(words in text for words in (" 90!", " 91!", "lowest cell 90  highest cell 91", f"of {series} cells"))


def test_any_window_is_kept_to_and_a_small_one_has_what_matters_most(drawn):
    for columns in (2, 15, 40, 64, 80, 200):
        for rows in (2, 5, 8, 10, 16, 24, 60):
            lines = drawn(result_of(96, 10, 30, 50), columns, rows)
            assert 0 < len(lines) < rows and max(map(len, lines)) < columns
            if columns >= 40 and rows >= 5:
                text = "\n".join(lines)
                assert re.search(r"SOC +[\d.]+ % \([\d.]+ to [\d.]+\)", text)
                assert len(re.findall(r"harge .* A .*fault", text)) == 2
                assert "open wire, cell 10" in text
                assert rows < 8 or f"and {6 - text.count('open wire')} more" in text


def test_a_small_window_says_that_a_link_with_a_long_name_is_down(drawn):
    assert "Link DOWN  /dev/serial" in "".join(drawn(result_of(16), 40, 10, "/dev/serial/by-id/" * 3))


@pytest.mark.parametrize("screen", [True, False])
def test_control_characters_in_names_are_not_sent(screen, drawn):
    lines = drawn(result_of(16), 200, 24, "a\x1b]0;b\x07\r\n\x9b\u202ec", screen)
    assert "a ]0;b     c" in "".join(lines)
    assert all(map(str.isprintable, lines))


def test_it_prints_in_the_encoding_of_the_locale(monkeypatch):
    monkeypatch.setattr(locale, "getencoding", lambda: "latin-1")
    reader, writer = os.pipe()
    with open(reader, "rb") as pipe, open(writer, "wb"):
        Printer(writer, lambda: None).close(lambda: "Größe 電")
        assert pipe.read1() == b"Gr\xf6\xdfe ?"


def test_the_summary_of_a_large_pack_fits_80_columns():
    large = {"energy_wh": 2e6, "resistance_ohm": 2.0, "time_to_empty_s": 359_000, "time_to_full_s": 360_000}
    large |= dict.fromkeys(("capacity_ah", "usable_capacity_ah", "imbalance_ah", "cycles", "life_cycles"), 5000)
    large |= {"weakest_cell": 512, "limiting_cell": 511, "life_cycles_lo": 3000, "life_cycles_hi": 20_000}
    lines = describe(for_display(dict.fromkeys(COLUMNS, 1.0) | large), 5000)
    assert max(map(len, lines)) < 80
    for words in ("empty in 99.7 h", "A full charge", "weakest cell 512", "5000 left (3000 or more)"):
        assert words in "\n".join(lines)
    assert "full in" not in lines[0]


def test_a_fire_is_never_among_the_faults_left_unnamed():
    events = [FaultEvent(0.0, fault, cell, 1.0, True) for fault in FAULTS for cell in (1, 2)]
    assert "thermal runaway" in describe_faults(events)[0]
