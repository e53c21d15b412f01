"""One pack's whole runtime, less the devices and the clock. `bms run` adds those."""

import contextlib
import math
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, Self

from numpy.typing import ArrayLike

from bms.estimation.estimate import Estimate
from bms.estimation.spec import EstimatorSpec
from bms.learning.feed import Feed
from bms.learning.learner import Learner
from bms.loop.cycle import Every, Result, estimate_tick, tick_events
from bms.loop.ticks import Tick
from bms.outputs.inverters.setup import make_teller
from bms.pack.file import Pack, load_pack
from bms.process.worker import on_threads
from bms.runtime.charging import seen_in
from bms.runtime.intake import Intake
from bms.safety.charge_control import ChargeController
from bms.safety.charge_stages import Charge
from bms.storage.events import EventLog
from bms.storage.requests import PREVIOUS_CELL, Inbox
from bms.storage.state import SAVE_PERIOD_S, StateSaver, held_store, start_estimator
from hal.errors import InputError
from hal.interface import Frame

_LEAST_REAL_SAVE_PERIOD_S = 10.0
_SORTING_PERIOD_S = 30.0  # Which thermometers are absent seldom changes.


class TickResult(NamedTuple):
    """Later ticks do not change it."""

    estimate: Estimate
    events: list[dict[str, Any]]  # as in events.jsonl
    inverter_frames: list[Frame]  # none without an inverter, or until there is something to tell it
    charge: Charge = Charge()


class Live(NamedTuple):
    """How `bms run` runs it: health fits and the disk are on threads, since its loop may not wait."""

    spec: EstimatorSpec  # the pack file's, with the flags
    announce: bool  # whether events are also logged in words


class Runtime:
    """Runs the pack of a pack file on readings that the caller brings. It opens no device and starts no thread.

    With a `state` folder it starts from what was saved there, saves there, logs its events there, and takes up the
    requests that `bms faults --clear`, `bms soc --set` and `bms cell --back` leave there. It also learns its cell,
    which now and then makes one tick take seconds.
    """

    def __init__(
        self,
        pack: str | Path | Pack,
        state: str | Path | None = None,
        *,
        live: Live | None = None,
        in_bank: bool = False,
    ) -> None:
        pack = pack if isinstance(pack, Pack) else load_pack(pack)
        if pack.strings:
            raise InputError(f"{pack.path}: has [[string]] tables; run it with bms.Bank")
        self._in_bank = in_bank  # The bank then controls the charge, and logs the events.
        self._threaded = live is not None
        self._intake = Intake(pack)
        self._tell_inverter = make_teller(pack) if pack.output.inverter else None
        self._saved_s = 0.0
        self._may_save_at_s = -math.inf  # in real time
        self._closed = self._ready = False
        self._sorting, self._thermometers = Every(_SORTING_PERIOD_S), 0
        self._others: tuple[int, ...] = ()
        self._saver: StateSaver | None = None
        self._inbox: Inbox | None = None
        self._learner: Learner | None = None
        spec = live.spec if live else pack.estimator_spec()
        with contextlib.ExitStack() as stack, on_threads(self._threaded):
            store = stack.enter_context(held_store(state))
            if store and pack.learning:
                learner = Learner(store.path.parent, spec, live=bool(live))
                stack.callback(learner.close)
                if learner.enabled:
                    self._learner, self._feed, spec = learner, Feed(learner.collector, spec), learner.spec
            self.starting_spec = spec
            self.estimator = start_estimator(spec, store, pack_may_change=True)
            self._charger = ChargeController(pack.charge_plan(), self.estimator.charging)
            if live:
                self.estimator.health.defer()
            if store:
                self._saver = stack.enter_context(contextlib.closing(StateSaver(store, self.estimator)))
                self._inbox = stack.enter_context(contextlib.closing(Inbox(store.path.parent, threaded=bool(live))))
            events = EventLog(store.events_path if store else None, announce=bool(live and live.announce))
            self._events = stack.enter_context(contextlib.closing(events))
            self._stack = stack.pop_all()
        self._active = tuple(self.estimator.faults.active())

    def tick(
        self,
        time_s: float,
        current_a: float | None = None,
        pack_voltage_v: float | None = None,
        cells_v: ArrayLike | None = None,
        temperatures_c: ArrayLike | None = None,
        board_soc: float | None = None,
        *,
        charge_on: bool | None = None,
        discharge_on: bool | None = None,
        board_alarms: Iterable[str] | None = None,
        balancing_cells: ArrayLike | None = None,
        board_capacity_ah: float | None = None,
    ) -> TickResult:
        """Advances to `time_s`. A reading counts for the whole step that ends now, however long that is.

        One that is left out, or NaN, is no new reading: the last stands until the pack file's timeout. The current is
        positive on discharge. A tick that raises InputError has changed nothing. The keywords are what the
        protection board says of itself, with cells numbered from 1.
        """
        if self._closed:
            raise InputError("the runtime is closed; make a new one")
        checked = self._intake.check(
            *(time_s, current_a, pack_voltage_v, cells_v, temperatures_c, board_soc),
            charge_on=charge_on,
            discharge_on=discharge_on,
            board_alarms=board_alarms,
            balancing_cells=balancing_cells,
            board_capacity_ah=board_capacity_ah,
        )
        result = self.advance(self._intake.tick(checked))
        frames = self._tell_inverter(result) if self._tell_inverter else []
        return TickResult(result.estimate, [event.as_dict() for event in result.events], frames, result.charge)

    def advance(self, tick: Tick, overruns: int = 0) -> Result:
        """`tick`, once the readings are assembled. The live loop enters here."""
        estimator, learner = self.estimator, self._learner
        if self._inbox and (asked := self._inbox.take(ready=self._ready)):
            if asked.pop(PREVIOUS_CELL.tick_field, False) and learner:
                learner.ask_to_go_back()
            tick = tick._replace(**asked)
        # The new estimator needs every voltage at once, or it would have no limits to give.
        if learner and self._ready and tick.voltages_v.all_fresh and (spec := learner.step(estimator.estimate)):
            tick = tick._replace(adopts=spec)
        if estimator.health.ready:
            tick = tick._replace(adopts_fit=True)
        estimate = estimate_tick(estimator, tick)
        self._ready = estimate.ready
        if (events := tick_events(estimator, tick)) or tick.adopts:
            self._active = tuple(estimator.faults.active())
        if self._sorting.due(tick.time_s) or len(tick.temperatures_c.values) != self._thermometers:
            self._thermometers, self._others = len(tick.temperatures_c.values), estimator.faults.other_thermometers()
        charge = Charge() if self._in_bank else self._charger.step(tick.dt_s, seen_in(tick, estimate, estimator))
        words = learner.words if learner else ()
        rated_ah = estimator.cell.rated_ah
        result = Result(tick, estimate, overruns, events, self._active, self._others, charge, words, rated_ah)
        if learner:
            self._feed.tick(result)
        if not self._in_bank:
            self._events.consume(result)
        if self._saver and (self._threaded or self._may_save(result)):
            self._saver.consume(result)
        return result

    def close(self) -> None:
        """Saves the state and frees its folder. Raises InputError if it cannot be saved. May be called twice."""
        self._closed = True
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _may_save(self, result: Result) -> bool:
        """Where a minute passes in a millisecond, saving each minute would be most of the work."""
        if result.events and any(event.restricts for event in result.events):
            return True
        if result.tick.time_s - self._saved_s < SAVE_PERIOD_S or time.monotonic() < self._may_save_at_s:
            return False
        self._saved_s, self._may_save_at_s = result.tick.time_s, time.monotonic() + _LEAST_REAL_SAVE_PERIOD_S
        return True
