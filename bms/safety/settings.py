"""The pack file's `[limits]` and `[protection]`, and how they become the estimator's."""

import csv
import math
from pathlib import Path

import msgspec

from bms import toml_file
from bms.safety.limits import Limits, Seconds
from bms.safety.protection import Protection
from hal.errors import InputError


class PackLimits(Limits, frozen=True, kw_only=True):
    profile: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.profile and self.profile_a:
            raise ValueError("has both `profile` and `profile_a`; remove one")

    def resolved(self, parallel: int) -> Limits:
        """With the profile's points in place of its file, which is for one of the parallel cells."""
        values = msgspec.structs.asdict(self)
        if path := values.pop("profile"):
            try:
                points = _read_profile(Path(path))
            except InputError as error:
                raise InputError(f"limits.profile: {error}") from None
            values["profile_soc"] = tuple(points)
            values["profile_a"] = tuple(parallel * charge_a for charge_a in points.values())
        return Limits(**values)


class PackProtection(Protection, frozen=True, kw_only=True):
    voltage_timeout_s: Seconds = math.inf  # which no file can say

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.voltage_timeout_s != math.inf:
            raise ValueError("`voltage_timeout_s` is a key of the pack; move it to the top of the file")

    def resolved(self, voltage_timeout_s: float) -> Protection:
        values = msgspec.structs.asdict(self)
        values["voltage_timeout_s"] = voltage_timeout_s
        values["temperature_timeout_s"] += voltage_timeout_s  # In a pack file it counts from when a reading is too old.
        return Protection(**values)


def _read_profile(path: Path) -> dict[float, float]:
    """The charging current, positive, at each SOC in rising order."""
    rows = csv.DictReader(toml_file.read_text(path).split("\n"))
    points: dict[float, float] = {}
    try:
        for row in rows:
            soc, current_a = float(row["soc"]), float(row["current_a"])
            if not (-0.01 <= soc <= 1.01 and math.isfinite(current_a)):
                raise ValueError
            points.setdefault(min(max(soc, 0.0), 1.0), max(0.0, -current_a))
    except (KeyError, TypeError, ValueError, csv.Error):
        raise InputError(
            f"{path}: line {rows.line_num} needs a `soc` from 0 to 1 and a `current_a`; give a file from `bms charge`"
        ) from None
    if not any(points.values()):
        raise InputError(f"{path}: never charges; give a file from `bms charge`, where charging is negative")
    return dict(sorted(points.items()))
