"""A virtual bank: strings in parallel under one load, each seen through its own board."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from hal.interface import BoardState, Floats, Sample, Status
from hal.virtual.follower import Follower
from hal.virtual.instruments import Instruments
from hal.virtual.pacing import Pacing
from hal.virtual.pack import Demand


class Carrier(Protocol):
    current_a: float


class ParallelPlant(Carrier, Protocol):
    @property
    def strings(self) -> Sequence[Carrier]: ...
    @property
    def soc(self) -> Floats: ...
    def switch(self, conducting: Sequence[bool]) -> None: ...
    def step(self, dt_s: float, current_a: float) -> None: ...


class Wiring(NamedTuple):
    """Of one string, just now."""

    plugged_in: bool = True  # its board's data cable
    switch_on: bool = True
    breaker_on: bool = True  # which the board knows nothing of


class VirtualBank:
    """Its devices are the strings' boards in order, and then a shunt on the whole bank if there is one.

    `wiring` brings each string's faults up to a time, and `rogue_a` gives a current that flows whatever the load does.
    """

    def __init__(
        self,
        plant: ParallelPlant,
        load: Demand,
        instruments: Sequence[Instruments],
        wiring: Callable[[float], list[Wiring]],
        rogue_a: Callable[[float], float],
        *,
        step_s: float,
        follower: Follower | None = None,
    ) -> None:
        self.follower = follower
        self.wiring = [Wiring()] * len(plant.strings)
        self._plant, self._load, self._instruments = plant, load, instruments
        self._wiring_at, self._rogue_a, self._step_s = wiring, rogue_a, step_s
        self._pacing, self._steps = Pacing(step_s), 0
        self._sources: dict[int, _Device] = {}

    def source(self, device: int, name: str) -> "_Device":
        """Reading any of them brings the whole bank up to that time."""
        return self._sources.setdefault(device, _Device(Status(name), self._catch_up))

    def step(self, time_s: float) -> list[list[Sample]]:
        """One step, for a caller that keeps the time itself. It returns each device's samples, which bear `time_s`."""
        plant, running_s = self._plant, self._steps * self._step_s
        plant.step(self._step_s if self._steps else 0.0, plant.current_a)
        self.wiring = self._wiring_at(running_s)
        plant.switch([each.switch_on and each.breaker_on for each in self.wiring])
        soc = plant.soc.tolist()
        wanted_a = self._load.current_a(running_s, min(soc), max(soc))
        if self.follower:
            wanted_a = self.follower.current_a(time_s, wanted_a)
        if (wanted_a := wanted_a + self._rogue_a(running_s)) != plant.current_a:
            plant.step(0.0, wanted_a)
        carriers = zip(self._instruments, [*plant.strings, plant], strict=False)
        heard = [instruments.read(self._steps, time_s, carrier.current_a) for instruments, carrier in carriers]
        for index, each in enumerate(self.wiring):
            if not each.plugged_in:
                heard[index] = []
        self._steps += 1
        return heard

    def _catch_up(self, now_s: float) -> None:
        for time_s in self._pacing.due_s(now_s, self._steps):
            heard = self.step(time_s)
            for index, device in self._sources.items():
                device.unread += heard[index]
                device.status.received += bool(heard[index])
                if index < len(self.wiring) and (wiring := self.wiring[index]).plugged_in:
                    device.status.tell(time_s, BoardState(wiring.switch_on, wiring.switch_on))


class _Device:
    def __init__(self, status: Status, catch_up: Callable[[float], None]) -> None:
        self.status, self._catch_up = status, catch_up
        self.unread: list[Sample] = []

    def read(self, now_s: float) -> list[Sample]:
        self._catch_up(now_s)
        samples, self.unread = self.unread, []
        return samples

    def close(self) -> None:
        """It holds nothing."""
