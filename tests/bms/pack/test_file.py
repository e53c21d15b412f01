import re
from importlib.resources import files
from pathlib import Path

import pytest
from running import VIRTUAL_PACK, bms

from bms.cell.load import load_cell
from bms.pack.file import CanSource, load_pack
from bms.plant.build import make_virtual_pack
from bms.runtime.devices import signal_map
from hal.interface import Quantity

HEAD = 'version = 1\ncell = "lg-m50"\nseries = 4\n'
CAN = '[[source]]\ntype = "can"\nbus = "virtual:pack"\ndbc = "bench.dbc"\n'
CURRENT = 'current = { signal = "sensed_current_a", positive = "discharge" }\n'
VIRTUAL = '[[source]]\ntype = "virtual"\n'


@pytest.mark.parametrize("name", sorted(path.name for path in files("bms.config").joinpath("packs").iterdir()))
def test_every_example_loads(name):
    pack = load_pack(name)
    for part in pack.strings or [pack]:
        assert part.estimator_spec().build().series == pack.series
    assert all(signal_map(pack, source).can_ids for source in pack.sources if isinstance(source, CanSource))


def test_the_documented_pack_loads(tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "reference" / "pack-file.md").read_text()
    (tmp_path / "pack.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    assert load_pack(tmp_path / "pack.toml").quantities == set(Quantity)


def test_a_source_without_use_gives_what_is_left(tmp_path):
    (tmp_path / "pack.toml").write_text(HEAD + CAN + CURRENT + VIRTUAL)
    pack = load_pack(tmp_path / "pack.toml")
    assert pack.quantities_of(pack.sources[1]) == set(Quantity) - {Quantity.CURRENT_A}


def test_the_virtual_pack_can_start_aged_and_be_of_another_cell(tmp_path):
    def plant(virtual):
        (tmp_path / "pack.toml").write_text(f"{VIRTUAL_PACK}[virtual]\ncapacity_spread = 0\n{virtual}")
        return make_virtual_pack(load_pack(tmp_path / "pack.toml"))[1]

    aged = "[[virtual.aged]]\ncell_numbers = [2, 4]\n"
    fresh, worn = plant(""), plant(f"lli = 0.1\nlam_n = 0.06\nlam_p = 0.04\n{aged}lli = 0.16")
    soh = worn.capacity_ah / fresh.capacity_ah
    assert soh[0] == soh[2] == pytest.approx(0.8736, abs=0.002)  # as PyBaMM has it for these losses
    assert soh[1] == soh[3] < soh[0] - 0.05
    resistive = plant(f"{aged}added_ohm = 0.008")
    for string in (fresh, resistive):
        string.step(1.0, 5.0)
    assert fresh.voltages_v - resistive.voltages_v == pytest.approx([0, 0.04, 0, 0.04])
    (tmp_path / "lfp.toml").write_text(load_cell("generic-lfp", 100).to_toml())
    other = plant('cell = "lfp.toml"')
    assert other.voltages_v == pytest.approx(3.33, abs=0.03)
    assert other.capacity_ah == pytest.approx(5, rel=0.05)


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
        (VIRTUAL_PACK + "[virtual]\nlli = 10", "virtual.lli: expected `float` <= 0.6"),
        (VIRTUAL_PACK + "[virtual]\nlam_n = 0.6\nlam_p = 0.6", "cannot hold its lithium"),
        (VIRTUAL_PACK + '[virtual]\ncell = "absent.toml"', "virtual.cell: "),
        (VIRTUAL_PACK + "[[virtual.aged]]\ncell_numbers = [5]", "virtual.aged[0].cell_numbers: has 5; give 1 to 4"),
        (VIRTUAL_PACK + "[virtual.cells]\nnoize = 1", "virtual.cells.noize: unknown key; did you mean `noise`"),
    ],
)
def test_a_wrong_pack_file_exits_2_with_one_message(tmp_path, capfd, text, message):
    (tmp_path / "pack.toml").write_text(text)
    assert bms("run", tmp_path / "pack.toml", "--duration", 0) == 2
    [line] = capfd.readouterr().err.splitlines()
    assert "pack.toml: " in line
    assert message in line
