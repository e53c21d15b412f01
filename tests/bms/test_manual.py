"""The manual's links lead somewhere, and every example file loads."""

import configparser
import re
import tomllib

import pytest
from boards import CURRENT, PACK, latest
from manual import PAGES, ROOT, blocks, prose

from bms.cell.load import load_cell
from bms.pack.file import load_pack
from hal.can.dbc import Dbc
from hal.interface import Status

HEAD = 'version = 1\ncell = "lg-m50"\nseries = 16\n'


def anchors(page):
    """As GitHub makes them."""
    titles = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def links(page):
    for path, anchor in re.findall(r"\]\((?![a-z]+:)([^)#]*)#?([^)]*)\)", prose(page)):
        yield (page.parent / path).resolve() if path else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    assert [(to, at) for to, at in links(page) if not to.exists() or (at and at not in anchors(to))] == []


def test_the_readme_links_every_page():
    assert set(PAGES[1:]) <= {target for target, _ in links(PAGES[0])}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "toml")], ids=lambda page: page.name)
def test_toml_blocks_load_as_pack_files_or_parts_of_one(page, tmp_path):
    for text in blocks(page, "toml"):
        keys = tomllib.loads(text)
        (tmp_path / "pack.toml").write_text(text if "version" in keys else HEAD + text)
        assert load_pack(tmp_path / "pack.toml").series == keys.get("series", 16)


def load_unit(path):
    """`test_service.py` has systemd verify them, where it is installed."""
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read(path)
    return dict(unit["Service"])


LOADERS = {
    "cells": lambda path: load_cell(path, 10).model,
    "packs": lambda path: [part.estimator_spec() for part in load_pack(path).strings or [load_pack(path)]],
    "dbc": Dbc,
    "deploy": load_unit,
}
EXAMPLES = [*ROOT.glob("config/[!_]*/*"), *ROOT.glob("deploy/*.*")]


@pytest.mark.parametrize("path", sorted(EXAMPLES), ids=lambda path: path.name)
def test_every_example_file_loads(path):
    assert LOADERS[path.parent.name](path)


def test_the_example_board_reads_its_own_emulator():
    exec(blocks(ROOT / "docs" / "reference" / "extending.md", "python")[0], module := {})
    board, readings = module["BOARD"], {CURRENT: [-42.5], PACK: [13.2]}
    frame = board.reply(board.polls[0].request, readings)
    assert latest(board.parser(Status("meter"), board.positive).feed(b"\xaa" + frame, 0.0)) == readings
