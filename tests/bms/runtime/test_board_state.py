"""What a board says of itself, from the tick to the recording and the views."""

from types import SimpleNamespace

import jinja2
import pytest

from bms import Runtime
from bms.outputs.network.home_assistant import discovery, topics_of
from bms.outputs.network.metrics import exposition
from bms.outputs.network.status import Board
from bms.outputs.view import View
from bms.pack.file import load_pack
from bms.pack.network_settings import MqttSettings
from bms.storage.recording import Recording, opening, tick_block
from hal.errors import InputError
from hal.interface import BoardState

ALARM = '<b>"hot"'
TOLD = {"charge_on": False, "discharge_on": 1, "board_alarms": [ALARM], "balancing_cells": [4, 2]}


@pytest.fixture(scope="module")
def run():
    """The board speaks in the first tick, which is too long ago in the third."""
    pack, results = load_pack("jbd"), []
    with Runtime(pack) as runtime:
        head, advance = opening(runtime.starting_spec, runtime.estimator.snapshot(), False), runtime.advance
        runtime.advance = lambda tick: results.append(advance(tick)) or results[-1]
        for time_s, told in ((0, TOLD | {"board_capacity_ah": 105}), (30, {}), (61, {})):
            runtime.tick(time_s, 0, cells_v=[3.3] * 4, **told)
        yield SimpleNamespace(pack=pack, results=results, head=head, runtime=runtime)


def test_it_stands_until_the_timeout_and_is_recorded(run, tmp_path):
    ticks = [result.tick for result in run.results]
    (tmp_path / "run.rec").write_bytes(run.head + tick_block(ticks))
    expected = [BoardState(False, True, (ALARM,), (1, 3), 105)] * 2 + [BoardState()]
    assert [tick.board for tick in ticks] == expected
    assert [tick.board for tick in Recording(tmp_path / "run.rec").ticks()] == expected


@pytest.mark.parametrize(
    "wrong",
    [{"charge_on": "off"}, {"board_alarms": "hot"}, {"balancing_cells": [0]}, {"board_capacity_ah": -1}],
)
def test_wrong_input_is_named(run, wrong):
    with pytest.raises(InputError, match=f"^{next(iter(wrong))}: .*; give"):
        run.runtime.tick(100, **wrong)


@pytest.mark.parametrize("screen", [False, True])
def test_the_terminal_shows_it(run, screen, monkeypatch):
    monkeypatch.setattr("bms.process.terminal.Screen.room", lambda _: (200, 50))
    texts = []
    View("pack", [], SimpleNamespace(show=lambda text: texts.append(text())), screen=screen).consume(run.results[0])
    for words in ("charge switch open", ALARM, "balancing cells 2, 4", "set to 105 Ah", "Ah of 100 rated"):
        assert words in texts[0]


def test_the_network_shows_it_and_invents_nothing(run):
    status, _, silent = map(Board(run.pack, []).describe, run.results)
    assert (status["rated_capacity_ah"], set(silent["board"].values())) == (100, {None})
    metrics = exposition(status).decode()
    assert r'alarm="<b>\"hot\""} 1' in metrics and 'by="board"} 378000' in metrics
    assert [line[-1] for line in metrics.splitlines() if line.startswith("bms_cell_balancing")] == list("0101")
    assert b"\nbms_board_" not in exposition(silent)
    settings = MqttSettings(url="mqtt://localhost")
    entities = [entity for _, entity in discovery(settings, topics_of(settings, "pack"), status)]
    templates = [jinja2.Template(e["value_template"]) for e in entities if ".board." in e["value_template"]]
    assert [template.render(value_json=status) for template in templates] == ["OFF", "ON", ALARM, "2, 4"]
    assert {template.render(value_json=silent) for template in templates} == {"None"}
