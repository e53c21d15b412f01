"""The keys of the pack file's `[output]` that concern an inverter."""

from typing import Annotated, Literal, get_args

import msgspec
from msgspec import Meta

Dialect = Literal["pylontech", "pylontech-v2", "luxpower", "sol-ark", "pylontech-rs485", "sma", "victron", "dronecan"]
DIALECTS: tuple[str, ...] = get_args(Dialect)
SERIAL_DIALECT = "pylontech-rs485"
# The makers whose own name is not their dialect's.
BRANDS = {
    **dict.fromkeys(("deye", "sunsynk", "growatt"), "pylontech"),
    **dict.fromkeys(("goodwe", "solis"), "pylontech-v2"),
    "eg4": "luxpower",
    **dict.fromkeys(("voltronic", "mpp-solar"), SERIAL_DIALECT),
    **dict.fromkeys(("ardupilot", "px4"), "dronecan"),
}


class InverterSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    can: str | None = None  # a bus of its own
    bitrate: Annotated[int, Meta(gt=0)] | None = None
    port: Annotated[str, Meta(min_length=1)] | None = None  # for RS-485
    baud: Annotated[int, Meta(gt=0)] = 9600
    address: Annotated[int, Meta(ge=1, le=15)] = 2
    name: str | None = None
    modules: Annotated[int, Meta(ge=1, le=255)] = 1
    positive: Literal["charge", "discharge"] | None = None
    voltage_step_v: float = 0.01
    node_id: Annotated[int, Meta(ge=1, le=125)] = 42

    def __post_init__(self) -> None:
        if self.voltage_step_v not in (0.01, 0.1):
            raise ValueError("`voltage_step_v` is neither 0.01 nor 0.1; give one of the two")
        if self.name is not None and not (0 < len(self.name) <= 8 and self.name.isascii() and self.name.isprintable()):
            raise ValueError("`name` does not fit its frame; give 1 to 8 ASCII characters")
