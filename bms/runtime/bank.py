"""The runtime of strings in parallel: one `Runtime` for each, and one voice to the inverter."""

import contextlib
import inspect
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from bms.estimation.estimate import Estimate
from bms.estimation.spec import EstimatorSpec
from bms.loop.cycle import Result, StringResult
from bms.loop.ticks import Tick
from bms.outputs.inverters.setup import make_teller
from bms.pack.file import Pack, load_pack
from bms.process.worker import on_threads
from bms.runtime.bank_control import BankControl
from bms.runtime.core import Live, Runtime
from bms.runtime.devices import make_assembler
from bms.runtime.intake import Intake
from bms.safety.charge_stages import Charge
from bms.storage.events import EventLog
from bms.storage.state import held_store
from bms.storage.strings import prepare_folders
from hal.errors import InputError
from hal.interface import Frame

_KEYWORDS = list(inspect.signature(Intake.check).parameters)[2:]

StringReadings = Mapping[str, Any] | None


class BankResult(NamedTuple):
    """As `TickResult`, for the whole bank. Later ticks do not change it."""

    estimate: Estimate
    events: list[dict[str, Any]]  # those of a string have its name as `string`
    inverter_frames: list[Frame]
    charge: Charge
    strings: tuple[StringResult, ...]


class LiveBank(NamedTuple):
    """As `Live`."""

    specs: Sequence[EstimatorSpec]
    announce: bool


class Bank:
    """Runs a pack file with `[[string]]` tables on readings that the caller brings, as `Runtime` does for one pack."""

    def __init__(
        self, pack: str | Path | Pack, state: str | Path | None = None, *, live: LiveBank | None = None
    ) -> None:
        self._pack = pack = pack if isinstance(pack, Pack) else load_pack(pack)
        if not pack.strings:
            raise InputError(f"{pack.path}: has no [[string]]; run it with bms.Runtime")
        pack.charge_plan()  # Strings that cannot share a voltage are refused before any state is moved.
        self._names = [string.name for string in pack.strings]
        self._intakes, self._shunt = [Intake(string) for string in pack.strings], Intake(pack)
        self._tell_inverter = make_teller(pack) if pack.output.inverter else None
        self._closed = False
        self.runtimes: list[Runtime] = []
        with contextlib.ExitStack() as stack, on_threads(live is not None):
            store = stack.enter_context(held_store(state))
            folders = prepare_folders(store.path.parent, self._names, pack.files()) if store else None
            for index, string in enumerate(pack.strings):
                own = Live(live.specs[index], announce=False) if live else None
                runtime = Runtime(string, folders[index] if folders else None, live=own, in_bank=True)
                self.runtimes.append(stack.enter_context(runtime))
            events = EventLog(store.events_path if store else None, announce=bool(live and live.announce))
            self._events = stack.enter_context(contextlib.closing(events))
            self._stack = stack.pop_all()
        self._control = self._new_control()

    @property
    def restored(self) -> Estimate:
        """Before the first tick. It has the ride-through that the last run left."""
        ticks = [make_assembler(string).tick(0.0) for string in self._pack.strings]
        results = [Result(tick, each.estimator.estimate) for tick, each in zip(ticks, self.runtimes, strict=True)]
        return self._new_control().combiner.combine(results, make_assembler(self._pack).tick(0.0)).estimate

    def tick(
        self,
        time_s: float,
        strings: Sequence[StringReadings] | Mapping[str, StringReadings],
        current_a: float | None = None,
        pack_voltage_v: float | None = None,
    ) -> BankResult:
        """`strings` has the keywords of `Runtime.tick` for each string, in the file's order or by name.

        One that is None, or not named, has no new reading. `current_a` and `pack_voltage_v` are of a shunt on the whole
        bank. A tick that raises InputError has changed nothing.
        """
        if self._closed:
            raise InputError("the bank is closed; make a new one")
        shunt, checked = self._shunt.check(time_s, current_a, pack_voltage_v), []
        for name, intake, given in zip(self._names, self._intakes, self._in_order(strings), strict=True):
            if not isinstance(given, Mapping | None) or any(key not in _KEYWORDS for key in given or ()):
                raise InputError(f"{name}: is {given!r:.60}; give a dict with keys among: {', '.join(_KEYWORDS)}")
            try:
                checked.append(intake.check(time_s, **(given or {})))
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        ticks = [intake.tick(each) for intake, each in zip(self._intakes, checked, strict=True)]
        result = self.advance(ticks, self._shunt.tick(shunt))
        frames = self._tell_inverter(result) if self._tell_inverter else []
        events = [event.as_dict() for event in result.events]
        return BankResult(result.estimate, events, frames, result.charge, result.strings)

    def advance(self, ticks: Sequence[Tick], shunt: Tick, overruns: int = 0) -> Result:
        """`tick`, once the readings are assembled. The live loop enters here."""
        if not math.isnan(shunt.current_a) or not math.isnan(shunt.pack_v.values[0]):
            ticks = [ticks[0]._replace(shunt=(shunt.current_a, float(shunt.pack_v.values[0]))), *ticks[1:]]
        result = self._control.step(ticks, shunt, lambda index, tick: self.runtimes[index].advance(tick, overruns))
        self._events.consume(result)
        return result

    def close(self) -> None:
        """Saves each string's state. Raises InputError if one cannot be saved. May be called twice."""
        self._closed = True
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _new_control(self) -> BankControl:
        return BankControl(self._pack, [(each.estimator, each.starting_spec) for each in self.runtimes])

    def _in_order(self, strings: Sequence[StringReadings] | Mapping[str, StringReadings]) -> Sequence[StringReadings]:
        if isinstance(strings, Mapping):
            for name in strings.keys() - set(self._names):
                raise InputError(f"strings: none is called {name!r}; use: {', '.join(self._names)}")
            return [strings.get(name) for name in self._names]
        if not isinstance(strings, Sequence) or len(strings) != len(self._names):
            raise InputError(f"strings: give the readings of all {len(self._names)}, with None for one that has none")
        return strings
