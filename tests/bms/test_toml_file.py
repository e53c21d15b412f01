import pytest
from running import VIRTUAL_PACK

from bms import toml_file
from bms.cell.file import Cell
from bms.cell.load import load_cell
from bms.pack.file import Pack
from hal.errors import InputError

CELL = load_cell("lg-m50").to_toml()


@pytest.mark.parametrize(
    ("text", "kind", "words"),
    [
        (CELL.replace('"nmc"', '"lto"'), Cell, "chemistry: invalid value 'lto'; use one of: lco, lfp, lmo, nca, nmc"),
        (CELL.replace('"nmc"', "3"), Cell, "chemistry: .* use one of: lco"),
        (CELL.replace("v_min", "v_mni"), Cell, "v_mni: unknown key; did you mean `v_min`"),
        (
            VIRTUAL_PACK.replace("virtual", "usb"),
            Pack,
            r"source\[0\].type: .* use one of: can, serial, bluetooth, table, virtual",
        ),
        (VIRTUAL_PACK.replace('type = "virtual"', ""), Pack, "type: missing; add this key, with one of: can, serial"),
        (VIRTUAL_PACK + 'use = ["volts"]', Pack, r"use\[0\]: .* use one of: cells, current"),
    ],
    ids=range(6),
)
def test_a_wrong_word_is_answered_with_the_right_ones(text, kind, words):
    with pytest.raises(InputError, match=words):
        toml_file.parse(text, kind, "file", 1)
