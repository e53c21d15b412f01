"""A virtual bank stepped from Python at full speed, with the truth beside its readings."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from bms.estimation.estimate import Estimate
from bms.pack.file import Pack, load_pack
from bms.plant.build import virtual_step_s
from bms.plant.build_bank import make_virtual_bank
from bms.plant.trial import follower_of, readings_of, with_virtual
from hal.errors import InputError


class BankReadings(NamedTuple):
    time_s: float
    strings: dict[str, dict[str, Any]]  # by name, as keywords of `Runtime.tick`; an unplugged board is left out
    current_a: float | None  # of the shunt, if there is one
    pack_voltage_v: float | None


class BankTrial:
    """Keywords replace keys of `[virtual]` in the bank and in every string, as for `Trial`. `strings` has further ones
    for single strings, by name.

    `truth` and `current_a` are the truth at the latest readings.
    """

    def __init__(
        self, pack: Pack | str | Path, *, strings: Mapping[str, Mapping[str, Any]] | None = None, **virtual: Any
    ) -> None:
        given, own = pack if isinstance(pack, Pack) else load_pack(pack), strings or {}
        if not (names := [string.name for string in given.strings]):
            raise InputError(f"{given.path}: has no [[string]]; step it with bms.plant.trial.Trial")
        if unknown := sorted(own.keys() - set(names)):
            raise InputError(f"strings: {given.path} has none called {unknown[0]}; use: {', '.join(names)}")
        self.pack = with_virtual(given, virtual)
        self.pack.strings = [
            with_virtual(with_virtual(each, virtual), own.get(each.name, {})) for each in given.strings
        ]
        for part in (self.pack, *self.pack.strings):
            part.period_s = virtual_step_s(self.pack)
        self._sensed, self.truth = make_virtual_bank(self.pack)
        self._steps = 0

    @property
    def current_a(self) -> float:
        return self.truth.bank.current_a

    def run(self, duration_s: float) -> Iterator[BankReadings]:
        """One for each step. A further call goes on from there."""
        for _ in range(round(duration_s / self.pack.period_s)):
            time_s = self._steps * self.pack.period_s
            self._steps += 1
            heard, strings = self._sensed.step(time_s), {}
            for name, wiring, samples in zip(self.truth.cells, self._sensed.wiring, heard, strict=False):
                if wiring.plugged_in:
                    strings[name] = own = readings_of(time_s, samples)._asdict()
                    del own["time_s"]
                    own["charge_on"] = own["discharge_on"] = wiring.switch_on
            shunt = readings_of(time_s, heard[-1] if self.pack.sources else [])
            yield BankReadings(time_s, strings, shunt.current_a, shunt.pack_voltage_v)

    def obey(self, estimate: Estimate) -> None:
        """Tells the load the bank's limits that follow from the latest readings."""
        self.limit(estimate.charge_limit_a, estimate.discharge_limit_a)

    def limit(self, charge_a: float, discharge_a: float) -> None:
        """`obey`, for limits that were read from the inverter's frames."""
        follower, time_s = follower_of(self._sensed.follower, self.pack), (self._steps - 1) * self.pack.period_s
        follower.charge.hear(time_s, charge_a)
        follower.discharge.hear(time_s, discharge_a)
