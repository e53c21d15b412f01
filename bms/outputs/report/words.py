"""Numbers as the pages say them."""

from collections.abc import Iterable
from datetime import timedelta

_NAMED_CELLS = 6


def percent(fraction: float) -> str:
    return f"{round(100 * fraction)} %"


def percent_range(low: float, high: float) -> str:
    return f"{round(100 * low)} to {percent(high)}"


def figure(value: float) -> str:
    """Three digits, and no exponent for a large value."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    for unit, unit_s in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * unit_s:
            return f"{figure(seconds / unit_s)} {unit}"
    return f"{figure(seconds)} s"


def clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def cells_named(numbers: Iterable[int]) -> str:
    """As in " (cells 2, 5)". Empty if no single cell is to blame."""
    cells = sorted(set(numbers) - {0})
    more = f" and {len(cells) - _NAMED_CELLS} more" * (len(cells) > _NAMED_CELLS)
    return f" (cell{'s' * (len(cells) > 1)} {', '.join(map(str, cells[:_NAMED_CELLS]))}{more})" if cells else ""
