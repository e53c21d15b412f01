"""Tells a CAN log from a table."""

import contextlib
import re
import zlib
from pathlib import Path

from hal.files import open_text

_START_CHARACTERS = 1024
_ONLY_CAN = (".asc", ".blf", ".db", ".mf4", ".trc")
_FIRST_WORDS = {".csv": "timestamp,arbitration_id", ".log": "("}
_SAVVYCAN_HEADER = re.compile(r'Time Stamp[ "]*[,;\t][ "]*ID[ "]*[,;\t][ "]*Extended', re.IGNORECASE)


def is_can_log(path: Path) -> bool:
    """By the name, and by the first line where tables have the same suffix."""
    suffix = log_suffix(path)
    if suffix not in _FIRST_WORDS:
        return suffix in _ONLY_CAN
    return _start(path).lstrip().startswith(_FIRST_WORDS[suffix]) or is_savvycan_log(path)


def is_savvycan_log(path: Path) -> bool:
    return log_suffix(path) == ".csv" and bool(_SAVVYCAN_HEADER.search(_start(path)))


def _start(path: Path) -> str:
    """Line by line, so that a stream that is cut short still gives what it has."""
    text = ""
    with contextlib.suppress(OSError, EOFError, zlib.error), open_text(path) as file:
        while line := file.readline(_START_CHARACTERS - len(text)):
            text += line
    return text


def log_suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix
