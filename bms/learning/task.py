"""What a fit is given and what it returns, in a form that can pass to another process."""

import msgspec

from bms.learning.memory import Lesson
from bms.learning.use import Stretch


class Task(msgspec.Struct, frozen=True):
    base_toml: str  # the pack file's cell, from which every fit starts, so that errors cannot pile up
    present_toml: str
    stretches: tuple[Stretch, ...]
    capacity_ah: float  # one cell's, as now estimated
    limits_trust_model: bool


class Outcome(msgspec.Struct, frozen=True):
    lesson: Lesson
    cell_toml: str = ""  # empty if it is refused


FAILED = Outcome(Lesson(refusal="the fit did not finish"))
