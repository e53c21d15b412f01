import re
from importlib.resources import files
from pathlib import Path

import pytest
from running import VIRTUAL_PACK, bms

from bms.devices import signal_map
from bms.pack import CanSource, load_pack
from hal.interface import Quantity

HEAD = 'version = 1\ncell = "lg-m50"\nseries = 4\n'
CAN = '[[source]]\ntype = "can"\nbus = "virtual:pack"\ndbc = "bench.dbc"\n'
CURRENT = 'current = { signal = "sensed_current_a", positive = "discharge" }\n'
VIRTUAL = '[[source]]\ntype = "virtual"\n'


@pytest.mark.parametrize("name", sorted(path.name for path in files("bms.config").joinpath("packs").iterdir()))
def test_every_example_loads(name):
    pack = load_pack(name)
    assert pack.recipe().build().series == pack.series
    assert all(signal_map(pack, source).can_ids for source in pack.sources if isinstance(source, CanSource))


def test_the_documented_pack_loads(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "pack-file.md").read_text()
    (tmp_path / "pack.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    assert load_pack(tmp_path / "pack.toml").quantities == set(Quantity)


def test_a_source_without_use_gives_what_is_left(tmp_path):
    (tmp_path / "pack.toml").write_text(HEAD + CAN + CURRENT + VIRTUAL)
    pack = load_pack(tmp_path / "pack.toml")
    assert pack.quantities_of(pack.sources[1]) == set(Quantity) - {Quantity.CURRENT_A}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (VIRTUAL_PACK.replace("version = 1", "version = 2"), "upgrade"),
        (VIRTUAL_PACK.replace("series = 4", "series = 513"), "series: expected `int` <= 512"),
        (VIRTUAL_PACK.replace("lg-m50", "lg-m5"), "cell: "),
        (HEAD + "paralel = 2\n" + VIRTUAL, "paralel: unknown key; did you mean `parallel`"),
        (HEAD, "source: missing"),
        (HEAD + VIRTUAL + VIRTUAL, "several have no `use`"),
        (HEAD + VIRTUAL + 'use = ["cells"]', "none gives the current"),
        (HEAD + CAN + CURRENT, "none gives a voltage"),
        (HEAD + CAN + CURRENT + VIRTUAL + 'use = ["current", "cells"]', "`current` is taken more than once"),
        (HEAD + CAN + 'current = { signal = "x" }\n' + VIRTUAL, "source[0].current.positive: missing"),
        (HEAD + CAN + CURRENT.replace(" }", ", sign = 1 }") + VIRTUAL, "source[0].current.sign: unknown key"),
        (HEAD + CAN + CURRENT.replace("_a", "") + VIRTUAL, "did you mean `sensed_current_a`"),
        (HEAD + CAN.replace("bench", "absent") + CURRENT + VIRTUAL, "source[0].dbc: "),
        (HEAD + CAN + CURRENT + VIRTUAL + '[output]\ncan = "virtual:pack"\nbase_id = 0x690', "output.base_id"),
        (HEAD + CAN + "bitrate = 1\n" + CURRENT + VIRTUAL + '[output]\ncan = "virtual:pack"\nbitrate = 2', "bitrate"),
        (VIRTUAL_PACK + '[virtual.load]\nprofile = "steps"', "virtual.load: `steps`"),
        (VIRTUAL_PACK + "[virtual.cells]\nnoize = 1", "virtual.cells.noize: unknown key; did you mean `noise`"),
    ],
)
def test_a_wrong_pack_file_exits_2_with_one_message(tmp_path, capfd, text, message):
    (tmp_path / "pack.toml").write_text(text)
    assert bms("run", tmp_path / "pack.toml", "--duration", 0) == 2
    [line] = capfd.readouterr().err.splitlines()
    assert "pack.toml: " in line
    assert message in line
