"""The keys of the pack file's `[output]` that concern an inverter."""

from typing import Annotated, Literal, get_args

import msgspec
from msgspec import Meta

Dialect = Literal["pylontech", "sma", "victron", "dronecan"]
DIALECTS: tuple[str, ...] = get_args(Dialect)


class InverterSettings(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    can: str | None = None  # a bus of its own
    bitrate: Annotated[int, Meta(gt=0)] | None = None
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
