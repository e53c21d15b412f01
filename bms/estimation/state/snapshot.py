"""The schema of what a pack has learnt. It is in plain units, and owes nothing to the kernels' structs.

A new field needs a default, so that older snapshots still read. Unknown keys are passed over, so that newer ones do.
Only a change that breaks one of the two needs a new VERSION, and a migration beside `version_1.py`.
"""

from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta

from bms.safety.charge_stages import Progress
from bms.safety.faults import FAULTS, FaultEvent
from hal.errors import InputError
from hal.interface import MAX_CHANNELS

VERSION = 2
MOST_TIMES_FRESH = 10.0  # no cell holds this many times what its file says

Snapshot = dict[str, Any]  # a `Learnt` as JSON, with its `version` and the `cache`

# The ranges also keep out NaN and infinity.
Number = Annotated[float, Meta(ge=-1e31, le=1e31)]
Amount = Annotated[float, Meta(ge=0, le=1e15)]
Size = Annotated[float, Meta(ge=1e-12, le=1e15)]
Fraction = Annotated[float, Meta(ge=0, le=1)]
Share = Annotated[float, Meta(ge=1e-3, le=1e3)]
Volts = Annotated[float, Meta(ge=0.5, le=5)]
Celsius = Annotated[float, Meta(ge=-50, le=1000)]
_Kind = TypeVar("_Kind")


class DamagedError(InputError):
    def __init__(self, cause: object) -> None:
        super().__init__(f"the state is damaged ({cause}); start without it")
        self.cause = cause


class OtherPackError(InputError):
    def __init__(self, difference: str) -> None:
        super().__init__(f"the state is of another pack ({difference}); use a state of this one")
        self.difference = difference


class Bounded(msgspec.Struct, frozen=True):
    """With 95 % bounds."""

    value: Amount
    low: Amount
    high: Amount

    def times(self, factor: float) -> "Bounded":
        return Bounded(self.value * factor, self.low * factor, self.high * factor)


class LearntCell(msgspec.Struct, frozen=True, kw_only=True):
    """One of the cells in series, with all that are in parallel to it. Errors are standard deviations."""

    soc: Fraction | None = None
    soc_error: Fraction | None = None
    capacity_ah: Bounded
    negative: Bounded  # these three over the cell file's
    positive: Bounded
    lithium: Bounded
    resistance_ohm: Amount
    resistance_error_ohm: Amount

    def __post_init__(self) -> None:
        _check_errors(self, {"soc": "soc_error"})
        if max(self.negative.value, self.positive.value, self.lithium.value) > MOST_TIMES_FRESH:
            raise ValueError("an amount is far above the cell file's")


class AsNew(msgspec.Struct, frozen=True):
    """What a cell had when new, over the cell file's. Health is a share of these, so no new file can hide wear."""

    negative: Share = 1.0
    positive: Share = 1.0
    lithium: Share = 1.0
    capacity: Share = 1.0


class Point(msgspec.Struct, frozen=True):
    """The weakest cell's health at one time in its life."""

    cycles: Amount
    running_days: Amount
    soh: Amount
    soh_error: Amount
    resistance_ohm: Number
    lli: Number
    lam_n: Number
    lam_p: Number


class Latch(msgspec.Struct, frozen=True):
    time_s: Number
    fault: str
    cell: Annotated[int, Meta(ge=0)]
    evidence: Number


class Outline(msgspec.Struct, frozen=True):
    """What every version has, so that its faults can be read without an estimator."""

    version: Annotated[int, Meta(ge=1)]
    latched: tuple[Latch, ...] = ()
    restricting: tuple[Latch, ...] = ()  # the other faults that cut a limit


class Learnt(msgspec.Struct, frozen=True, kw_only=True):
    series: int
    chemistry: str
    rated_ah: Size
    fresh_ah: Size  # the cell file's capacity
    as_new: AsNew = AsNew()
    window_v: tuple[Volts, Volts] | None = None  # at rest at an SOC of 0 and of 1

    cycles: Amount
    running_s: Amount
    energy_in_wh: Amount = 0.0
    energy_out_wh: Amount = 0.0
    current_offset_a: Number | None = None  # what the sensor reads too high
    current_offset_error_a: Amount | None = None
    full_at_s: Amount | None = None  # the running time at the last full charge
    cells: Annotated[tuple[LearntCell, ...], Meta(min_length=1)]  # one, if only the pack's voltage is measured
    charging: Progress = msgspec.field(default_factory=Progress)
    history: tuple[Point, ...] = ()
    latched: tuple[Latch, ...] = ()
    restricting: tuple[Latch, ...] = ()
    thermometers_c: Annotated[tuple[Celsius | None, ...], Meta(max_length=MAX_CHANNELS)] = ()  # None if not fitted
    ride_through_a: Amount = 0.0
    ride_through_s: Amount = 0.0  # what is left of it

    def __post_init__(self) -> None:
        _check_errors(self, {"current_offset_a": "current_offset_error_a"})
        if len(self.cells) not in (1, self.series):
            raise ValueError(f"it has {len(self.cells)} `cells` for {self.series} in series")
        if max(cell.capacity_ah.value for cell in self.cells) > MOST_TIMES_FRESH * self.fresh_ah:
            raise ValueError("a `capacity_ah` is far above `fresh_ah`")
        if self.fresh_ah > MOST_TIMES_FRESH * self.rated_ah:
            raise ValueError("`fresh_ah` is far above `rated_ah`")


def checked(stored: object, kind: type[_Kind]) -> _Kind:
    try:
        return msgspec.convert(stored, kind)
    except msgspec.ValidationError as error:
        raise DamagedError(error) from None


def fault_events(latched: tuple[Latch, ...]) -> list[FaultEvent]:
    faults = {fault.name: fault for fault in FAULTS}
    if unknown := {latch.fault for latch in latched} - set(faults):
        raise InputError(f"the state has the unknown fault {min(unknown)!r}; upgrade bms-runtime")
    return [FaultEvent(latch.time_s, faults[latch.fault], latch.cell, latch.evidence, True) for latch in latched]


def _check_errors(struct: msgspec.Struct, errors: dict[str, str]) -> None:
    for name, error in errors.items():
        if getattr(struct, name) is not None and getattr(struct, error) is None:
            raise ValueError(f"`{name}` lacks its `{error}`")
