"""The stages of a charge. See docs/limits.md."""

import math
from typing import Literal, NamedTuple, get_args

Stage = Literal["bulk", "absorption", "balancing", "float"]
STAGES: tuple[Stage, ...] = get_args(Stage)


class Charge(NamedTuple):
    """What a charger is asked for. The defaults ask for nothing."""

    stage: Stage = "bulk"
    voltage_v: float = math.nan  # of the pack
    reason: str = ""  # for that voltage, in words
