import contextlib
import math

import pytest
from boards import CELLS, CURRENT, PACK, SENSORS, SOC, latest
from running import bms, bms_process
from wires import Wire, wait_for

from bms.pack.file import load_pack
from bms.runtime.devices import open_devices
from hal.clock import MonotonicClock
from hal.errors import InputError

HEAD = 'version = 1\ncell = "lg-m50"\nseries = 4\n'
SOURCE = '[[source]]\ntype = "serial"\nport = "{}"\nprotocol = "{}"\n'


def read_at_least(source, count):
    """A read may fall between the samples of one answer."""
    samples = []
    wait_for(lambda: samples.extend(source.read(math.inf)) or len(samples) >= count)
    return samples


def test_the_plant_plays_a_shunt_and_a_board_and_each_gives_its_part(tmp_path):
    path, samples = tmp_path / "pack.toml", []
    with contextlib.ExitStack() as stack:
        shunt, board = (stack.enter_context(Wire(tmp_path, name=name, whole_lines=False)) for name in "ab")
        path.write_text(
            HEAD
            + SOURCE.format(shunt.ports[0], "vedirect")
            + 'use = ["current"]\ncurrent = { positive = "discharge", scale = 1.5, offset = 1 }\n'
            + SOURCE.format(board.ports[0], "jk")
            + '[virtual]\nload = { profile = "steps", steps = [{ duration_s = 1000, current_a = 2 }] }\n'
        )
        sources = open_devices(load_pack(path), MonotonicClock(20), stack).sources
        stack.enter_context(bms_process("plant", path, "--serial", shunt.ports[1], "--serial", board.ports[1]))
        for source, quantities in zip(sources, [{CURRENT, SOC}, {PACK, CELLS, SENSORS}], strict=True):
            samples += (new := read_at_least(source, len(quantities)))
            assert {sample.quantity for sample in new} == quantities
    heard = latest(samples)
    assert heard[SOC] == pytest.approx([0.8], abs=0.02)
    assert heard[CURRENT] == pytest.approx([2], abs=0.05)
    assert heard[CELLS] == pytest.approx([heard[PACK][0] / 4] * 4, abs=0.03)


def test_the_plant_needs_a_port_for_each_serial_source(tmp_path, capsys):
    assert bms("plant", "vedirect-and-jk", "--serial", tmp_path / "port") == 2
    assert "once for each" in capsys.readouterr().err


def test_the_protocol_sets_the_baud_rate_and_what_is_given():
    assert [source.baud for source in load_pack("vedirect-and-jk").sources] == [19_200, 115_200]
    assert load_pack("vedirect").estimator_spec().pack_voltage_only


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + SOURCE.format("p", "jdb"), "give one of line, jbd"),
        (HEAD + SOURCE.format("p", "vedirect") + 'use = ["current", "cells"]', "gives no `cells`"),
        (HEAD + SOURCE.format("p", "jk") + "current = { scale = -1 }", "set by `positive`"),
        (HEAD + SOURCE.format("p", "jk") + 'cells = { positive = "charge" }', "positive"),
        (HEAD.replace("4", "49") + SOURCE.format("p", "daly"), "at most 48 cells"),
    ],
)
def test_a_wrong_serial_source_names_its_mend(tmp_path, text, message):
    (tmp_path / "pack.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_pack(tmp_path / "pack.toml")
