"""The text of a DBC without its comments, within limits that keep its parsing quick and small."""

import re
import zlib
from pathlib import Path

from hal.errors import InputError
from hal.files import open_text

MAX_BYTES = 32 << 20
MAX_LINES = 1_000_000
MAX_BLANK_LINES = 10_000  # in a row
MAX_LINE_CHARACTERS = 1_000_000
MAX_COMMENT_CHARACTERS = 100_000

# The repeat is bounded because the matcher keeps memory for each turn of it.
_COMMENT = re.compile(
    rf'^[ \t]*CM_ [^"\\\n]*"(?:(?:[^"\\]|\\.){{0,{MAX_COMMENT_CHARACTERS}}}"\s*;'
    rf'|(?P<endless>(?:[^"\\]|\\.){{{MAX_COMMENT_CHARACTERS + 1}}}))',
    re.MULTILINE | re.DOTALL,
)


def over_limit(path: Path, what: str, limit: str) -> InputError:
    return InputError(f"{path}: {what} is over the limit of {limit}; shorten it, or check that this is the DBC")


def read_statements(path: Path) -> str:
    try:
        with open_text(path) as file:
            text = file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({reason}); check the path of the DBC") from None
    if len(text) > MAX_BYTES:
        raise InputError(f"{path}: larger than {MAX_BYTES >> 20} MiB, the limit; check that this is the DBC")
    if text.count("\n") > MAX_LINES:
        raise over_limit(path, "the file", f"{MAX_LINES:,} lines")

    def removed(comment: re.Match[str]) -> str:
        if comment["endless"]:
            raise over_limit(path, "a comment", f"{MAX_COMMENT_CHARACTERS:,} characters")
        return "CM_\n"  # so that a block of comments is no run of blank lines

    text, blanks = _COMMENT.sub(removed, text), 0
    for line in text.split("\n"):
        blanks = 0 if line.strip() else blanks + 1
        if blanks > MAX_BLANK_LINES:
            raise over_limit(path, "a gap", f"{MAX_BLANK_LINES:,} blank lines in a row")
        if len(line) > MAX_LINE_CHARACTERS:
            raise over_limit(path, "a line", f"{MAX_LINE_CHARACTERS:,} characters")
    return text
