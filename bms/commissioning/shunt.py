"""Checks a shunt on a whole bank against the strings."""

from collections.abc import Iterator, Sequence

from bms.commissioning.diagnosis import Finding
from bms.commissioning.listening import Heard
from hal.interface import Quantity

_CLEAR_A = 3.0  # a string; well beyond a board's dead band


def shunt_findings(shunt: Heard, strings: Sequence[Heard]) -> Iterator[Finding]:
    """Only the sign, since the readings are not of one moment."""
    own, *others = (heard.signals[Quantity.CURRENT_A].latest for heard in (shunt, *strings))
    if not len(own):
        yield Finding("problem", "no current was heard; check its source")
        return
    shunt_a, strings_a = float(own[0]), float(sum(each.sum() for each in others))
    if shunt_a * strings_a < 0 and min(abs(shunt_a), abs(strings_a)) > _CLEAR_A * len(strings):
        yield Finding(
            "problem",
            f"it reads {shunt_a:+.1f} A, and the strings {strings_a:+.1f} A; check `positive` of each current",
        )
