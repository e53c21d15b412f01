"""Where and when a virtual pack stands: the sun's height, and the temperature of day and season."""

import math
from typing import Annotated

from msgspec import Meta

from bms.toml_table import Table
from hal.virtual.sensor import DAY_S

YEAR_DAYS = 365
_TILT_RAD = math.radians(23.44)
_MIDSUMMER_DAY = 172.5  # in the north
_WARMEST_H, _SEASON_LAG_DAYS = 15.0, 30.0

Swing = Annotated[float, Meta(ge=0, le=30)]


class Site(Table, frozen=True, kw_only=True):
    latitude_deg: Annotated[float, Meta(ge=-90, le=90)] = 45.0
    start_day: Annotated[int, Meta(ge=1, le=YEAR_DAYS)] = 172
    start_h: Annotated[float, Meta(ge=0, lt=24)] = 9.0  # solar time
    daily_swing_k: Swing = 0.0
    seasonal_swing_k: Swing = 0.0

    def day(self, time_s: float) -> float:
        """Of the year, with its fraction. It counts on past the year's end."""
        return self.start_day + self.start_h / 24 + time_s / DAY_S

    def sun_height(self, time_s: float) -> float:
        """The sine of its elevation, and 0 at night."""
        day, latitude = self.day(time_s), math.radians(self.latitude_deg)
        declination = _TILT_RAD * _summer(day)
        swing = math.cos(latitude) * math.cos(declination)
        return max(0.0, math.sin(latitude) * math.sin(declination) - swing * math.cos(math.tau * day))

    def warmth_k(self, time_s: float) -> float:
        """Above the year's mean."""
        day = self.day(time_s)
        season_k = math.copysign(self.seasonal_swing_k, self.latitude_deg) * _summer(day - _SEASON_LAG_DAYS)
        return season_k + self.daily_swing_k * math.cos(math.tau * (day - _WARMEST_H / 24))


def _summer(day: float) -> float:
    return math.cos(math.tau * (day - _MIDSUMMER_DAY) / YEAR_DAYS)
