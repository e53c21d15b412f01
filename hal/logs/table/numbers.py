"""Numbers as people and spreadsheets write them: decimal commas, digit groups, a unit behind, words for "missing"."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from hal.logs.table.units import UNITS, unit_named

_MISSING = re.compile(
    r"|-+|[\u2013\u2014?]|n/?a|[-+]?(nan|inf(inity)?)|nat|null|none|unknown|unavailable|#\S+[!?]|#n/[av]"
)
_NUMBER = re.compile(r"([-+]?[.,]?\d(?:[\d.,' ]*[\d.,])?(?:[eE][-+]?\d+)?) ?(\D*)")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?"),
}
_ENOUGH_PROOFS = 20
_OTHER_MARK = {".": ",", ",": "."}


def is_missing(text: str) -> bool:
    return _MISSING.fullmatch(text.strip().lower()) is not None


def split_number(text: str) -> tuple[str, str | None] | None:
    """The digits and the unit behind them, or None if the text is no number."""
    match = _NUMBER.fullmatch(unicodedata.normalize("NFKC", text).replace("\u2212", "-").strip().lstrip("'"))
    if match is None:
        return None
    unit = unit_named(match[2]) if match[2] else None
    return None if match[2] and unit is None else (match[1], unit)


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The mark that most numbers prove, or None if none has one. Raises ValueError(text) if 1,234 may be either."""
    proofs = {".": 0, ",": 0}
    doubtful = {}
    for digits, _ in filter(None, map(split_number, texts)):
        if max(proofs.values()) >= _ENOUGH_PROOFS:
            break
        if mark := next((char for char in reversed(digits) if char in proofs), None):
            if not _GROUPED[_OTHER_MARK[mark]].fullmatch(digits):
                proofs[mark] += 1
            else:
                doubtful[mark] = digits
    if any(proofs.values()):
        return max(proofs, key=proofs.__getitem__)
    if "," in doubtful:
        raise ValueError(doubtful[","])
    return "." if doubtful else None


def _factor(written: str | None, wanted: str | None) -> float | None:
    if written in (None, wanted):
        return 1.0
    for units in (UNITS["time"], UNITS["current"], UNITS["voltage"]):
        if written in units and wanted in units:
            return units[written][0] / units[wanted][0]
    return None


@dataclass(frozen=True)
class NumberParser:
    decimal: str | None = None  # None reads a point, but trusts no comma to be a digit group
    unit: str | None = None  # of the result; a number may carry it, or the same with another prefix

    def __call__(self, text: str) -> float:
        if self.decimal != "," and "_" not in text:
            try:
                return float(text)
            except ValueError:
                pass
        if is_missing(text):
            return math.nan
        parts = split_number(text)
        factor = _factor(parts[1], self.unit) if parts else None
        if parts is None or factor is None:
            raise ValueError("is not a number. Correct it or leave the field empty")
        digits, mark = parts[0], self.decimal or "."
        if self.decimal and _GROUPED[mark].fullmatch(digits):
            digits = re.sub(f"[{_OTHER_MARK[mark]}' ]", "", digits)
        try:
            return float(digits.replace(_OTHER_MARK[mark], "?").replace(mark, ".")) * factor
        except ValueError:
            raise ValueError(f"is not a number with the decimal mark '{mark}'. Correct it or give --decimal") from None
