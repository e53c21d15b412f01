"""What the tables of cell and pack files are made of."""

from typing import Annotated

import msgspec
from msgspec import Meta

Positive = Annotated[float, Meta(ge=1e-9, le=1e12)]
Fraction = Annotated[float, Meta(ge=0, le=1)]
Activation = Annotated[float, Meta(ge=0, le=200e3)]


class Table(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    pass
