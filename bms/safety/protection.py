"""The levels at which protection warns and trips. See docs/reference/faults.md."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from bms.native import lib
from bms.safety.faults import DIAGNOSES, FAULTS
from bms.safety.limits import Amps, Celsius, Seconds, Volts

UNRATED_C = 12.0  # without ratings, protection stays clear of anything that a power cell is used for

LONGEST_RIDE_THROUGH_S = 3600.0

BoardCelsius = Annotated[float, Meta(ge=0, le=150)]


class Protection(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Each pair is the warning level and then the trip level."""

    over_voltage_v: tuple[Volts, Volts] | None = None
    under_voltage_v: tuple[Volts, Volts] | None = None
    charge_a: tuple[Amps, Amps] | None = None
    discharge_a: tuple[Amps, Amps] | None = None
    over_temperature_c: tuple[Celsius, Celsius] = (50.0, 60.0)
    under_temperature_c: tuple[Celsius, Celsius] = (-20.0, -35.0)
    board_temperature_c: tuple[BoardCelsius, BoardCelsius] = (90.0, 110.0)
    voltage_timeout_s: Seconds = 60.0
    temperature_timeout_s: Seconds = 120.0
    ride_through_s: float = 0.0
    thermometers: tuple[Literal["cell", "board", "unused"], ...] = ()  # in order; any further ones are on cells
    diagnosis: dict[str, Literal["off", "warn", "act"]] = {}  # by the fault's name

    def __post_init__(self) -> None:
        for key, levels in msgspec.structs.asdict(self).items():
            is_pair = isinstance(levels, tuple) and key != "thermometers"
            if is_pair and (levels[0] < levels[1] if "under" in key else levels[0] > levels[1]):
                raise ValueError(f"`{key}` trips before it warns; give the warning level first")
        if not 0 <= self.ride_through_s <= LONGEST_RIDE_THROUGH_S:
            raise ValueError(f"`ride_through_s` is out of range; give 0 to {LONGEST_RIDE_THROUGH_S:g} s")
        if len(self.thermometers) > lib.BMS_ROLES or not {"cell", "board", "unused"}.issuperset(self.thermometers):
            raise ValueError(f"`thermometers` is no list of roles; give up to {lib.BMS_ROLES} of cell, board or unused")
        for name, mode in self.diagnosis.items():
            if name not in DIAGNOSES:
                known = any(fault.name == name for fault in FAULTS)
                cause = "is protection, which always acts" if known else "is no fault"
                raise ValueError(f"`diagnosis.{name}` {cause}; use one of: {', '.join(DIAGNOSES)}")
            if mode not in ("off", "warn", "act"):
                raise ValueError(f"`diagnosis.{name}` is {mode!r}; give off, warn or act")
