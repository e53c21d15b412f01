"""The board's own SOC, from its source to each place that shows it."""

import math
from types import SimpleNamespace

import pytest
from running import bms, read_csv

from bms.loop.ticks import Assembler
from bms.outputs.network.home_assistant import discovery, topics_of
from bms.outputs.network.metrics import exposition
from bms.outputs.network.status import Board
from bms.outputs.view import View
from bms.pack.file import load_pack
from bms.pack.network_settings import MqttSettings
from bms.runtime.core import Runtime
from hal.errors import InputError
from hal.interface import Reported, Sample

HEAD = 'version = 1\ncell = "generic-lfp"\ncapacity_ah = 100\nseries = 4\n'
CAN = '[[source]]\ntype = "can"\nbus = "virtual:a"\ndbc = "orion-bms2.dbc"\n'
MAPPED = CAN + 'board_soc = { signal = "soc_pct" }\n'
SHUNT = CAN + 'current = { signal = "current_a", positive = "discharge" }\n'


def serial(protocol, *use):
    return f'[[source]]\ntype = "serial"\nport = "p"\nprotocol = "{protocol}"\n' + (f"use = {[*use]}\n" if use else "")


@pytest.mark.parametrize(
    ("sources", "chosen"),
    [
        ([serial("jbd", "current", "cells")], 0),
        ([serial("jk"), serial("vedirect", "current")], 1),
        ([serial("line", "current"), serial("daly")], 1),
        ([SHUNT, serial("jk")], 1),
        ([serial("jk"), MAPPED], 1),
    ],
)
def test_one_source_gives_it(tmp_path, sources, chosen):
    (tmp_path / "pack.toml").write_text(HEAD + "".join(sources))
    pack = load_pack(tmp_path / "pack.toml")
    assert [n for n, source in enumerate(pack.sources) if Reported.BOARD_SOC in pack.taken_from(source)] == [chosen]


def test_two_mapped_signals_are_refused(tmp_path):
    (tmp_path / "pack.toml").write_text(HEAD + serial("jk") + MAPPED + MAPPED)
    with pytest.raises(InputError, match="`board_soc` is taken more than once"):
        load_pack(tmp_path / "pack.toml")


def test_the_last_possible_value_stands_until_it_times_out():
    assembler, seen = Assembler(4, 5, 60), []
    for time_s, soc in [(0, math.nan), (1, 0.8), (2, 1.016), (61, -0.1), (62, math.nan), (63, 0.0)]:
        assembler.add([Sample(time_s, Reported.BOARD_SOC, [soc])])
        seen.append(assembler.tick(time_s).board_soc)
    assert seen == pytest.approx([math.nan, 0.8, 0.8, 0.8, math.nan, 0.0], nan_ok=True)


def test_a_real_bms_reaches_its_column(data, tmp_path):
    log = data / "captures" / "orion-bms2" / "parked.log.gz"
    assert bms("replay", log, "--pack", "orion-bms2", "--out", tmp_path / "out.csv") == 0
    rows = read_csv(tmp_path / "out.csv")
    assert (rows.dtype.names[-3], rows["board_soc"][-1]) == ("board_soc", 0.83)


@pytest.mark.parametrize("board_soc", [0.62, None])
def test_it_is_shown_beside_ours_if_there_is_one(board_soc, monkeypatch):
    pack, results, texts = load_pack("jbd"), [], []
    with Runtime(pack) as runtime:
        advance = runtime.advance
        monkeypatch.setattr(runtime, "advance", lambda tick: results.append(advance(tick)) or results[-1])
        runtime.tick(0, 0, cells_v=[3.3] * pack.series, board_soc=board_soc)
    status = Board(pack, []).describe(results[0])
    assert status["board_soc"] == board_soc
    assert (b"\nbms_board_soc_ratio{" in exposition(status)) == bool(board_soc)
    settings = MqttSettings(url="mqtt://localhost")
    entities = discovery(settings, topics_of(settings, "pack"), status)
    assert any("value_json.board_soc" in entity["value_template"] for _, entity in entities)
    for screen in (False, True):
        View("pack", [], SimpleNamespace(show=lambda text: texts.append(text())), screen=screen).consume(results[0])
    assert ["board 62 %" in text for text in texts] == [bool(board_soc)] * 2
