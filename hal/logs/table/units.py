"""Units as logs spell them, and their conversion to the project's."""

import re
import unicodedata

# For each quantity and unit: the project's value is the log's * scale + offset.
UNITS: dict[str, dict[str, tuple[float, float]]] = {
    "time": {
        "ns": (1e-9, 0),
        "us": (1e-6, 0),
        "ms": (1e-3, 0),
        "s": (1, 0),
        "min": (60, 0),
        "h": (3600, 0),
        "d": (86400, 0),
    },
    "current": {"uA": (1e-6, 0), "mA": (1e-3, 0), "A": (1, 0)},
    "voltage": {"mV": (1e-3, 0), "V": (1, 0)},
    "temperature": {"C": (1, 0), "K": (1, -273.15), "F": (5 / 9, -160 / 9)},
}
_DEGREES = r"(deg(rees?)? ?|[^\x00-\x7f]+|[o?])?"  # a degree sign rarely survives a change of code page
_SPELLINGS = {
    "ns": "ns|nsecs?|nanoseconds?|nanos",
    "us": "[uμ]s|[uμ]secs?|microseconds?|micros",
    "ms": "ms|msecs?|milliseconds?|millis",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
    "uA": "[uμ]a|([uμ]|micro)amp(ere)?s?",
    "mA": "ma|(m|milli)amp(ere)?s?",
    "A": "a|amp(ere)?s?",
    "mV": "mv|(m|milli)volts?",
    "V": "v|volts?",
    "C": _DEGREES + "(c|celsius)",
    "K": "k|kelvin",
    "F": "(deg(rees?)? ?|â?[°o?\ufffd])?(f|fahrenheit)",
    "other": r"%|[mk]?(w|[aw][ .·-]?h(rs?)?)|m?(ohms?|ω)",
}


def folded(text: str) -> str:
    """Text without the differences of case, width and spacing that carry no meaning."""
    return " ".join(unicodedata.normalize("NFKC", text).lower().split())


def unit_named(text: str) -> str | None:
    """A key of UNITS' tables, "other" for a unit of something else, or None."""
    text = folded(text).strip("()[] ")
    return next((unit for unit, spelling in _SPELLINGS.items() if re.fullmatch(spelling, text)), None)
