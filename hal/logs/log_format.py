"""Tells a CAN log from a table."""

import contextlib
import re
import zlib
from pathlib import Path

from hal.files import open_text

SAVVYCAN, SCREEN = "SavvyCAN", "candump screen"
SCREEN_LINE = re.compile(
    r"[ \t]*(?:\((?P<time>[-\d .:]+)\)[ \t]+)?(?P<channel>[\w.-]+)[ \t]+(?:[RT]X +\S +\S +)?"
    r"(?P<can_id>[0-9A-F]{3}|[0-9A-F]{8}) +\[(?P<length>\d\d?)\](?P<rest>.*)",
    re.IGNORECASE,
)

_START_CHARACTERS = 1024
_ONLY_CAN = (".asc", ".blf", ".db", ".mf4", ".trc")
_SIGNS = {
    SAVVYCAN: re.compile(r'Time Stamp[ "]*[,;\t][ "]*ID[ "]*[,;\t][ "]*Extended', re.IGNORECASE),
    SCREEN: re.compile(rf"^(?=.*\d\] +[0-9A-F]{{2}}\s){SCREEN_LINE.pattern}", re.IGNORECASE | re.MULTILINE),
    ".log": re.compile(r"\A\s*\(-?[\d.]+\)\s+\S+\s+[0-9A-Fa-f]+#"),
    ".asc": re.compile(r"^base +(hex|dec)\s+timestamps", re.IGNORECASE | re.MULTILINE),
    ".trc": re.compile(r"\A;\$FILEVERSION="),
    ".blf": re.compile(r"\ALOGG.\0\0\0", re.DOTALL),
    ".csv": re.compile(r"\A\s*timestamp,arbitration_id"),
}


def is_can_log(path: Path) -> bool:
    return can_format(path) is not None


def can_format(path: Path) -> str | None:
    """By the content, or else the name. A format that python-can reads goes by its usual suffix."""
    start, suffix = _start(path), log_suffix(path)
    by_name = suffix in _ONLY_CAN or (suffix == ".log" and start.lstrip().startswith("("))
    return next((name for name, sign in _SIGNS.items() if sign.search(start)), suffix if by_name else None)


def _start(path: Path) -> str:
    """Line by line, so that a stream that is cut short still gives what it has."""
    text = ""
    with contextlib.suppress(OSError, EOFError, zlib.error), open_text(path) as file:
        while line := file.readline(_START_CHARACTERS - len(text)):
            text += line
    return text


def log_suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix
