"""The levels at which protection warns and trips. See docs/faults.md."""

from typing import Literal

import msgspec

from bms.safety.faults import DIAGNOSES, FAULTS
from bms.safety.limits import Amps, Celsius, Seconds, Volts

UNRATED_C = 12.0  # without ratings, protection stays clear of anything that a power cell is used for


class Protection(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Each pair is the warning level and then the trip level."""

    over_voltage_v: tuple[Volts, Volts] | None = None
    under_voltage_v: tuple[Volts, Volts] | None = None
    charge_a: tuple[Amps, Amps] | None = None
    discharge_a: tuple[Amps, Amps] | None = None
    over_temperature_c: tuple[Celsius, Celsius] = (50.0, 60.0)
    under_temperature_c: tuple[Celsius, Celsius] = (-20.0, -35.0)
    voltage_timeout_s: Seconds = 60.0
    temperature_timeout_s: Seconds = 120.0
    diagnosis: dict[str, Literal["off", "warn", "act"]] = {}  # by the fault's name

    def __post_init__(self) -> None:
        for key, levels in msgspec.structs.asdict(self).items():
            if isinstance(levels, tuple) and (levels[0] < levels[1] if "under" in key else levels[0] > levels[1]):
                raise ValueError(f"`{key}` trips before it warns; give the warning level first")
        for name, mode in self.diagnosis.items():
            if name not in DIAGNOSES:
                known = any(fault.name == name for fault in FAULTS)
                cause = "is protection, which always acts" if known else "is no fault"
                raise ValueError(f"`diagnosis.{name}` {cause}; use one of: {', '.join(DIAGNOSES)}")
            if mode not in ("off", "warn", "act"):
                raise ValueError(f"`diagnosis.{name}` is {mode!r}; give off, warn or act")
