"""A virtual pack stepped from Python at full speed, with the truth beside its readings."""

import copy
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from bms import toml_file
from bms.estimation.estimate import Estimate
from bms.native import Floats
from bms.pack.file import Pack, load_pack
from bms.plant.build import make_virtual_pack, virtual_step_s
from bms.virtual.settings import Virtual
from hal.errors import InputError
from hal.interface import Quantity, Sample
from hal.virtual.follower import Follower

_ORDER = Quantity.CURRENT_A, Quantity.PACK_V, Quantity.CELLS_V, Quantity.TEMPERATURES_C


class Readings(NamedTuple):
    """Named as `Runtime.tick` takes them. None is a sensor that gave nothing in this step."""

    time_s: float
    current_a: float | None
    pack_voltage_v: float | None
    cells_v: Floats | None
    temperatures_c: Floats | None


class Trial:
    """Keywords replace keys of the pack's `[virtual]`. A dict changes only the keys that it names; None removes one.

    `cells` and `current_a` are the truth at the latest readings.
    """

    def __init__(self, pack: Pack | str | Path, **virtual: Any) -> None:
        self.pack = with_virtual(pack if isinstance(pack, Pack) else load_pack(pack), virtual)
        self.pack.period_s = self.pack.virtual.step_s = virtual_step_s(self.pack)
        self._sensed, self.cells = make_virtual_pack(self.pack)
        self._steps = 0

    @property
    def current_a(self) -> float:
        return self._sensed.current_a

    def run(self, duration_s: float) -> Iterator[Readings]:
        """One for each step. A further call goes on from there."""
        for _ in range(round(duration_s / self.pack.period_s)):
            time_s = self._steps * self.pack.period_s
            self._steps += 1
            yield readings_of(time_s, self._sensed.step(time_s))

    def obey(self, estimate: Estimate) -> None:
        """Tells the load the limits that follow from the latest readings."""
        follower, time_s = follower_of(self._sensed.follower, self.pack), (self._steps - 1) * self.pack.period_s
        follower.charge.hear(time_s, estimate.charge_limit_a)
        follower.discharge.hear(time_s, estimate.discharge_limit_a)


def with_virtual(given: Pack, changes: Mapping[str, Any]) -> Pack:
    """A copy, with those keys of its `[virtual]` replaced."""
    pack = copy.copy(given)
    pack.path = given.path  # It is no field, so the copy lacks it.
    keys = _merged(msgspec.to_builtins(pack.virtual), msgspec.to_builtins(dict(changes), enc_hook=_plain))
    pack.virtual = toml_file.convert(keys, Virtual, f"{given.path}: virtual")
    try:
        pack.virtual.check_cells(pack.series)
    except ValueError as error:
        raise InputError(f"{pack.path}: {error}") from None
    return pack


def readings_of(time_s: float, samples: list[Sample]) -> Readings:
    heard: dict[object, Any] = {sample.quantity: sample.values for sample in samples}
    current_a, pack_v, cells_v, temperatures_c = map(heard.get, _ORDER)
    return Readings(time_s, _single(current_a), _single(pack_v), cells_v, temperatures_c)


def follower_of(follower: Follower | None, pack: Pack) -> Follower:
    if not follower:
        raise InputError(f"{pack.path}: virtual.load.obeys_limits: is false; set it to close the loop")
    return follower


def _single(values: Floats | None) -> float | None:
    return None if values is None else values.item()


def _plain(value: Any) -> Any:
    """Seeded trials draw their settings as NumPy's numbers."""
    if not hasattr(value, "tolist"):
        raise InputError(f"virtual: {value!r} cannot be a setting; give a number, a text, a list or a dict")
    return value.tolist()


def _merged(table: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = dict(table)
    for key, value in changes.items():
        both = isinstance(value, dict) and isinstance(table.get(key), dict)
        merged[key] = _merged(table[key], value) if both else value
    return {key: value for key, value in merged.items() if value is not None}
