"""The reference pages name everything that the product puts out."""

import re
from pathlib import Path

import bms
from bms.estimation.estimate import CELL_COLUMNS
from bms.estimation.health.history import FIELDS
from bms.outputs.can import frames
from bms.outputs.results import OUT_COLUMNS
from bms.pack.can_ids import DEFAULT_BASE_ID

DOCS = Path(__file__).parents[2] / "docs"


def names_in(text):
    return set(re.findall(r"`(?:bms\.)?(\w+)", text))


def section(title):
    return (DOCS / "reference" / "outputs.md").read_text().split(f"\n## {title}\n")[1].split("\n## ")[0]


def test_every_column_has_a_row_and_every_row_a_column():
    first_cells = re.findall(r"^\|(.*?)\|", section("Columns"), re.MULTILINE)
    assert names_in("".join(first_cells)) == {*OUT_COLUMNS, *bms.COLUMNS, "board_soc"}
    assert set(CELL_COLUMNS) <= names_in(section("For each cell"))
    assert set(FIELDS) <= names_in(section("History"))


def test_the_python_api_is_documented_and_its_example_runs(capsys):
    assert {*bms.__all__, "step", "run", "estimate", "snapshot", "restore"} <= names_in(section("Python"))
    exec(re.search(r"```python\n(.*?)```", section("Python"), re.DOTALL)[1], {})
    low, soc, high = map(float, capsys.readouterr().out.split()[:3])
    assert 0 < low < soc < high < 1


def test_every_can_signal_is_documented():
    page = (DOCS / "reference" / "can-frames.md").read_text()
    for message in frames.MESSAGES:
        [line] = re.findall(rf"^\| 0x{DEFAULT_BASE_ID + message.id_offset:X} \|.*", page, re.MULTILINE)
        assert {message.name, *(signal.name for signal in message.signals)} <= names_in(line)
