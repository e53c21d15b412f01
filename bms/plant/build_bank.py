"""Builds the virtual bank that a pack file with strings describes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bms.cell.model import CellString
from bms.pack.file import Pack
from bms.plant.build import make_battery, make_demand, make_follower, sensor_specs, virtual_step_s
from bms.virtual.bank import Bank
from bms.virtual.injection import Injection, Scenario
from hal.errors import InputError
from hal.interface import Floats
from hal.virtual.bank import VirtualBank, Wiring
from hal.virtual.instruments import Instruments, truths_of

_OF_THE_BANK = ("step_s", "load", "sun", "house", "charger")


class BankTruth(NamedTuple):
    bank: Bank
    cells: dict[str, CellString]  # by the strings' names

    @property
    def currents_a(self) -> dict[str, float]:
        return {name: string.current_a for name, string in zip(self.cells, self.bank.strings, strict=True)}

    @property
    def soc(self) -> float:
        """The charge that all strings can give, over that plus what they can take."""
        held_ah = [(cells.soc * cells.capacity_ah, cells.capacity_ah) for cells in self.cells.values()]
        give_ah = sum(left_ah.min() for left_ah, _ in held_ah)
        return float(give_ah / (give_ah + sum((full_ah - left_ah).min() for left_ah, full_ah in held_ah)))


def make_virtual_bank(pack: Pack, temperature_counts: Sequence[int] = ()) -> tuple[VirtualBank, BankTruth]:
    """The bank as its boards show it, and as it truly is. It has a shunt if the file has a source at its top."""
    _check(pack)
    spec, step_s = pack.virtual, virtual_step_s(pack)
    batteries, scenarios, instruments, cells = [], [], [], {}
    capacity_ah = rated_ah = 0.0
    for index, string in enumerate(pack.strings):
        # Strings that take the seed from the top level must still differ.
        cell_random, sensor_random, joint_random = np.random.default_rng([string.virtual.seed, index + 1]).spawn(3)
        battery, cells[string.name], cell = make_battery(string, cell_random, joint_random)
        scenario = Scenario(string.virtual.fault, cells[string.name], cell) if string.virtual.fault else None
        count = (temperature_counts[index] if temperature_counts else 0) or string.virtual.temperature_sensors
        truths = truths_of(battery, count)
        instruments.append(Instruments(truths, sensor_specs(string.virtual), sensor_random, step_s, scenario))
        batteries.append(battery)
        scenarios.append(scenario)
        capacity_ah, rated_ah = capacity_ah + cell.capacity_ah, rated_ah + cell.rated_ah
    bank = Bank(batteries, [string.virtual.cable_ohm for string in pack.strings])
    load_random, shunt_random = np.random.default_rng(spec.seed).spawn(2)

    def at_busbar(current_a: float) -> Sequence[Floats]:
        return np.array([current_a]), np.array([bank.pack_v])

    def wiring(time_s: float) -> list[Wiring]:
        return [each.wiring(time_s) if each else Wiring() for each in scenarios]

    def rogue_a(time_s: float) -> float:
        return sum(-rated_ah if each.size is None else each.size for each in rogues if each.lasts_at(time_s))

    rogues = _rogues(pack)
    if pack.sources:
        instruments.append(Instruments(at_busbar, sensor_specs(spec), shunt_random, step_s))
    demand = make_demand(spec, bank, pack.series, capacity_ah, load_random)
    sensed = VirtualBank(bank, demand, instruments, wiring, rogue_a, step_s=step_s, follower=make_follower(pack))
    return sensed, BankTruth(bank, cells)


def _rogues(pack: Pack) -> list[Injection]:
    return [each for each in pack.virtual.fault if each.kind == "rogue_current"]


def _check(pack: Pack) -> None:
    for index, string in enumerate(pack.strings):
        place = f"{pack.path}: string[{index}].virtual"
        for key in _OF_THE_BANK:
            if getattr(string.virtual, key) != getattr(pack.virtual, key):
                raise InputError(f"{place}.{key}: the strings share one; move it to the [virtual] at the top")
        if any(each not in _rogues(pack) for each in _rogues(string)):
            raise InputError(f"{place}.fault: a `rogue_current` flows in the whole bank; move it to [[virtual.fault]]")
        if string.virtual.model == "dfn":
            raise InputError(f'{place}.model: a virtual bank cannot run the DFN; use "spme"')
