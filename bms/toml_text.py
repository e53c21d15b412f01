"""Readies TOML text for the parser, whose time and memory have no limits of their own."""

import re
import unicodedata

from hal.errors import InputError

MAX_DEPTH = 32
MAX_WORD_CHARACTERS = 500
MAX_ITEMS = 200_000

_STRING_OR_COMMENT = re.compile(r'''""".*?(?:"{3,5}|\Z)|'{3}.*?(?:'{3,5}|\Z)|"[^"\n]*"?|'[^'\n]*'?|#[^\n]*''', re.S)
_ODD_SPACE = re.compile("[\u00a0\u2000-\u200d\u202f\u205f\u2060\u3000\ufeff]")
_LONG_WORD = re.compile(rf"(?<![\w.+-])[\w.+-]{{{MAX_WORD_CHARACTERS + 1}}}")
_LONG_KEY = re.compile(rf'(?:\.[ \t]*[\w"-]+[ \t]*){{{MAX_DEPTH}}}')


def prepared(text: str, origin: str) -> str:
    """With plain spaces for the no-break and invisible ones that a web page leaves between keys and values."""
    bare = _bare(text)

    def refuse(place: int, problem: str) -> InputError:
        line = text.count("\n", 0, place) + 1
        return InputError(f"{origin}, line {line}: {problem}; check that this is the right file")

    if _ODD_SPACE.search(bare):
        text = _ODD_SPACE.sub(lambda space: space[0] if bare[space.start()] == '"' else " ", text)
        bare = _ODD_SPACE.sub(" ", bare)
    if key := _LONG_KEY.search(bare):
        raise refuse(key.start(), f"a dotted key is over the limit of {MAX_DEPTH} parts")
    if word := _LONG_WORD.search(bare):
        raise refuse(word.start(), f"a number or key is over the limit of {MAX_WORD_CHARACTERS} characters")
    depth = 0
    for count, mark in enumerate(re.finditer(r"[][{}=.]", bare)):
        depth += (mark[0] in "[{") - (mark[0] in "]}")
        if depth > MAX_DEPTH:
            raise refuse(mark.start(), f"arrays and tables are nested over the limit of {MAX_DEPTH} deep")
        if count == MAX_ITEMS:
            raise refuse(mark.start(), f"over the limit of {MAX_ITEMS:,} keys, brackets and decimal numbers")
    return text


def lookalike(text: str, error: str) -> str:
    """Names a character that only looks like syntax, on the line of a parser's error. Empty if there is none."""
    place = re.search(r"at line (\d+)", error)
    line = _bare(text).split("\n")[int(place[1]) - 1] if place else ""
    odd = next((char for char in line if not char.isascii()), "")
    return odd and f"U+{ord(odd):04X} ({unicodedata.name(odd, 'unnamed').lower()})"


def _bare(text: str) -> str:
    """Of the same length, with each string and comment as a run of quotes."""
    unescaped = text.replace("\\\\", "__").replace('\\"', "__")
    return _STRING_OR_COMMENT.sub(lambda found: "\n".join('"' * len(part) for part in found[0].split("\n")), unescaped)
