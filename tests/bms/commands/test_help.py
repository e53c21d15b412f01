"""Every command explains itself, and every example of one, in its help or in the manual, is accepted."""

import argparse
import re
import shlex
import subprocess
import sys

import pytest
from manual import PAGES, blocks

from bms.cli import COMMANDS, _parser

PARSER = _parser(COMMANDS)
[SUBPARSERS] = (action.choices for action in PARSER._actions if isinstance(action, argparse._SubParsersAction))


def examples(text):
    lines = re.findall(r"^[ $]*bms ([a-z]+\b(?!:)[^\n>|&]*)", text.replace("\\\n", ""), re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_that_parses_and_words_for_every_flag(command):
    parser = SUBPARSERS[command]
    shown = examples(re.split(r"^examples?:$", parser.format_help(), flags=re.MULTILINE)[1])
    assert command in [PARSER.parse_args(words).command for words in shown]
    assert [action.dest for action in parser._actions if not re.match(r"(?!\(?default)\S", action.help or "")] == []


def test_the_commands_in_the_manual_parse():
    shown = [words for page in PAGES for block in blocks(page, "", "sh") for words in examples(block)]
    assert {PARSER.parse_args(words).command for words in shown} >= {"init", "run", "replay", "fit", "charge"}


@pytest.mark.parametrize("encoding", ["ascii", "ascii:surrogateescape"])  # the second is the C locale's
def test_a_locale_without_a_degree_sign_is_no_error(monkeypatch, encoding):
    monkeypatch.setenv("PYTHONIOENCODING", encoding)
    script = "from bms.cli import main; main(['dbc']); print('25 \\xb0C')"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).stdout.endswith(b"25 \\xb0C\n")
