"""Clock readings, durations and dates as seconds."""

import functools
import itertools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date

from hal.logs.table.numbers import NumberParser, is_missing
from hal.logs.table.units import folded

DAY_S = 86400.0
DATE_ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_PART = r"(\d{1,4}|[a-z]{3,9})"
_STAMP = re.compile(rf"(?:[a-z]{{3,9}},? )??{_PART}[-/. 年]+{_PART}[-/., 月]+(\d{{1,4}})[日.]?(?:(?:[t_]|,? )(.+))?")
_CLOCK = re.compile(
    r"(?:(?P<days>\d+)(?: ?d(?:ays?)?,? ?|[.-](?=\d+:\d+:)|:(?=\d+:\d+:\d\d(?!\d))))?"
    r"(?P<first>\d+):(?P<second>\d+)(?::(?P<third>\d+))?(?:[.,](?P<fraction>\d+(?:e-\d+)?)|:(?P<millis>\d{3}))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<zone_h>\d\d):?(?P<zone_min>\d\d)?)?"
)
_NOT_A_TIME = "is not a time like the ones above it. Correct it, or choose another --time-column"

DateParts = tuple[str, str, str]


def split_stamp(text: str) -> tuple[DateParts, str] | None:
    """The three parts of a date and the clock reading behind them, or None if the text has no date."""
    match = _STAMP.fullmatch(folded(text))
    return ((match[1], match[2], match[3]), match[4] or "") if match else None


def is_date(parts: DateParts) -> bool:
    return any(_day(parts, order) is not None for order in DATE_ORDERS)


def is_clock(text: str) -> bool:
    return _CLOCK.fullmatch(folded(text)) is not None


@dataclass(frozen=True)
class ClockParser:
    """A time of day or a duration, such as 1:02:03.5 PM or 2d 01:02:03."""

    lead_unit: str | None = None  # of the first number in 12:34, "h" or "min"

    def __call__(self, text: str) -> float:
        match = _CLOCK.fullmatch(folded(text))
        if match is None:
            if is_missing(text):
                return math.nan
            raise ValueError(_NOT_A_TIME)
        first, second = int(match["first"]), int(match["second"])
        fraction = match["fraction"] or match["millis"] or "0"
        if match["half"]:
            first = first % 12 + 12 * (match["half"] == "p")
        if match["third"]:
            seconds = first * 3600 + second * 60 + float(f"{match['third']}.{fraction}")
        elif match["fraction"] or self.lead_unit == "min":
            seconds = first * 60 + float(f"{second}.{fraction}")
        elif match["half"] or self.lead_unit == "h":
            seconds = first * 3600 + second * 60
        else:
            raise ValueError("may be hours:minutes or minutes:seconds. Give --time-unit h or --time-unit min")
        zone_s = int(match["zone_h"] or 0) * 3600 + int(match["zone_min"] or 0) * 60
        return int(match["days"] or 0) * DAY_S + seconds + (zone_s if match["sign"] == "-" else -zone_s)


_time_of_day = ClockParser("h")


@dataclass(frozen=True)
class StampParser:
    """A date with or without a time of day, as seconds since 1970."""

    order: str

    def __call__(self, text: str) -> float:
        stamp = split_stamp(text)
        if stamp is None:
            if is_missing(text):
                return math.nan
            raise ValueError(_NOT_A_TIME)
        day = _day(stamp[0], self.order)
        if day is None:
            raise ValueError(f"is not a date in the order {self.order}. Correct it or give --date-order")
        return day * DAY_S + (_time_of_day(stamp[1]) if stamp[1] else 0.0)


@dataclass(frozen=True)
class SerialParser:
    """A spreadsheet's count of days, as seconds. Its digits hold no more than milliseconds."""

    days: NumberParser

    def __call__(self, text: str) -> float:
        return round(self.days(text) * DAY_S, 3)


def date_order(texts: Iterable[str]) -> str | None:
    """The order that the dates prove, or that alone makes them consecutive days. None if it is open and matters."""
    days: dict[str, list[int]] = {order: [] for order in DATE_ORDERS}
    for parts, _ in itertools.groupby(stamp[0] for stamp in filter(None, map(split_stamp, texts))):
        readings = {order: day for order in days if (day := _day(parts, order)) is not None}
        if readings:  # a date that fits no order is reported later, with its row
            days = {order: [*days[order], day] for order, day in readings.items()}
        if len(days) == 1 or (readings and len(parts[0]) == 4):
            return next(iter(days))
    steps = {order: [later - earlier for earlier, later in itertools.pairwise(each)] for order, each in days.items()}
    consecutive = [order for order, each in steps.items() if all(abs(step) <= 1 for step in each)]
    if consecutive:
        return consecutive[0]
    return next(iter(steps)) if len(set(map(tuple, steps.values()))) == 1 else None


@functools.lru_cache(maxsize=64)
def _day(parts: DateParts, order: str) -> int | None:
    named = dict(zip("ymd" if len(parts[0]) == 4 and parts[0].isdigit() else order, parts, strict=True))
    try:
        month = int(named["m"]) if named["m"].isdigit() else _MONTHS.index(named["m"][:3]) + 1
        year = int(named["y"]) + (2000 if len(named["y"]) <= 2 else 0)
        return (date(year, month, int(named["d"])) - date(1970, 1, 1)).days
    except ValueError:
        return None
