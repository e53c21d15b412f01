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


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a = " + "[" * 5000 + "]" * 5000, "limit of 32 deep"),
        ("a = " + "{a = " * 5000, "limit of 32 deep"),
        ("a = " + ("{" + "a." * 30 + "a = ") * 31 + "1" + "}" * 31, "limit of 64 deep"),
        ("a = " + "9" * 5000, "limit of 500 characters"),
        ("a = 0x" + "f" * 400, "limit of 64 bits"),
        ("a." * 5000 + "a = 1", "limit of 32 parts"),
        ("[" + '"a" . ' * 5000 + "a]", "limit of 32 parts"),
        ("a = [" + "[]," * 100_001 + "]", "limit of 200,000"),
        ("a = \u201cb\u201d", "left double quotation mark"),
    ],
    ids=range(9),
)
def test_a_refusal_names_its_limit_or_cause(text, words):
    with pytest.raises(InputError, match=words):
        toml_file.document_of(text, "file", 1)


def test_odd_spaces_and_limits_apply_only_outside_strings():
    inside = "[a." * 300 + "\u00a0"
    text = f'a\u00a0=\u202f"\\"{inside}" # {inside}\n\u200bb = """\n{inside}"""\nc = \'\\\'\u00a0'
    assert toml_file.document_of(text, "file", 1) == {"a": f'"{inside}', "b": inside, "c": "\\"}


@pytest.mark.parametrize("encoding", ["shift_jis", "utf-16-le", "utf-32"])
def test_another_encoding_is_named_as_the_cause(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes('name = "電池の性能"'.encode(encoding))
    with pytest.raises(InputError, match="save it as UTF-8"):
        toml_file.read_toml(tmp_path / "a.toml")
