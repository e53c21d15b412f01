"""The live loop: read, estimate, hand on. Nothing that it calls waits on a device or a disk."""

import contextlib
import math
import signal
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np

from bms.estimation.estimator import Estimate, Estimator
from bms.loop.adoption import adopt
from bms.loop.ticks import Assembler, Tick
from bms.native import lib
from bms.safety.charge_stages import Charge
from bms.safety.faults import FaultEvent
from hal.interface import Clock, Floats, Source

_STOP_CHECK_S = 0.1
_LONGEST_STEP_S: int = lib.BMS_GAP_S  # The estimator takes a longer one as time off.
_MOST_PARTS = 5000  # over a year


class Result(NamedTuple):
    """Later ticks do not change it, so it may go to another thread."""

    tick: Tick
    estimate: Estimate
    overruns: int = 0
    events: tuple[FaultEvent, ...] = ()  # raised or cleared in this tick
    active_faults: tuple[FaultEvent, ...] = ()  # with their evidence as of the latest event
    other_thermometers: tuple[int, ...] = ()  # those that are absent or not on a cell, from 0
    charge: Charge = Charge()
    learning: tuple[str, ...] = ()  # what has been learnt of the cell, in sentences
    rated_ah: float = math.nan  # of the cells that are in parallel, together
    strings: "tuple[StringResult, ...]" = ()  # of a bank, in the pack file's order

    @property
    def cell_temperatures_c(self) -> Floats:
        values_c = self.tick.temperatures_c.values
        others = [sensor for sensor in self.other_thermometers if sensor < len(values_c)]
        return np.delete(values_c, others) if others else values_c

    @property
    def all_cells_v(self) -> Floats:
        """Of every string, in a bank."""
        if not self.strings:
            return self.tick.cells_v.values
        return np.concatenate([string.result.tick.cells_v.values for string in self.strings])

    @property
    def state(self) -> str:
        if not self.estimate.ready:
            return "starting"
        return "running" if self.tick.complete else "degraded"


Standing = Literal["starting", "connected", "silent", "open", "charge_open", "discharge_open"]


class StringResult(NamedTuple):
    """One string of a bank, in one tick."""

    name: str
    result: Result  # as if it were a pack of its own, but for `charge`, which only the bank has
    standing: Standing
    share: float  # of a change in the bank's current, as learnt; 0 while it is open

    @property
    def estimate(self) -> Estimate:
        return self.result.estimate


class Consumer(Protocol):
    def consume(self, result: Result) -> None:
        """Called in every tick. Never waits."""

    def close(self) -> None:
        """Raises InputError if its output is not whole."""


class Schedule:
    """Iterates over absolute deadlines, so that lateness never adds up. Missed ones are skipped and counted."""

    def __init__(self, clock: Clock, period_s: float, duration_s: float = math.inf) -> None:
        self._clock, self._period_s, self._duration_s = clock, period_s, duration_s
        self._stopping = False  # A plain flag, since a signal handler may not take a lock.
        self.start_s = clock.now_s()
        self.overruns = 0

    def stop(self) -> None:
        self._stopping = True

    def __iter__(self) -> Iterator[float]:
        number = 0
        while number * self._period_s <= self._duration_s + 1e-9:
            deadline_s = self.start_s + number * self._period_s
            while not self._stopping and (left_s := deadline_s - self._clock.now_s()) > 0:
                self._clock.sleep(min(left_s, _STOP_CHECK_S))
            if self._stopping:
                return
            yield deadline_s
            missed = max(0, math.ceil((self._clock.now_s() - deadline_s) / self._period_s) - 1)
            self.overruns += missed
            number += 1 + missed


class Advancing(Protocol):
    def advance(self, tick: Tick, overruns: int) -> Result: ...


def run_loop(
    schedule: Schedule,
    sources: Sequence[Source],
    assembler: Assembler,
    runtime: Advancing,
    consumers: Sequence[Consumer],
) -> None:
    statuses = [source.status for source in sources]
    for deadline_s in schedule:
        for source in sources:
            assembler.add(source.read(deadline_s))
        result = runtime.advance(assembler.tick(deadline_s, statuses), schedule.overruns)
        for consumer in consumers:
            consumer.consume(result)
        if all(source.status.finished for source in sources):
            return


def estimate_tick(estimator: Estimator, tick: Tick) -> Estimate:
    """The one way from a tick to an estimate, live or replayed."""
    if tick.adopts_fit:
        estimator.health.finish()  # Only a replay can get here before the fit does, and wait.
    if tick.adopts:
        adopt(estimator, tick.adopts)
    if tick.clears_faults:
        estimator.faults.clear_latched()
    if not math.isnan(tick.sets_soc):
        estimator.set_soc(tick.sets_soc)
    dt_s = tick.dt_s
    if dt_s > _LONGEST_STEP_S and not math.isnan(tick.current_a):
        dt_s = _count_all_but_last_part(estimator, tick)
    return estimator.step(
        dt_s,
        tick.current_a,
        tick.voltages_v.new(),
        tick.temperatures_c.new(),
        voltage_currents_a=tick.voltage_currents_a,
        pack_voltage_v=tick.checking_voltage_v,
        board_soc=tick.board_soc,
        board=tick.board,
    )


def _count_all_but_last_part(estimator: Estimator, tick: Tick) -> float:
    """Returns the time that is left. The voltages are of the tick's end, so only that last part gets them."""
    parts = min(math.ceil(tick.dt_s / _LONGEST_STEP_S), _MOST_PARTS)
    no_voltages_v, temperatures_c = math.nan * tick.voltages_v.values, tick.temperatures_c.values
    for _ in range(parts - 1):
        estimator.step(tick.dt_s / parts, tick.current_a, no_voltages_v, temperatures_c, board=tick.board)
    return tick.dt_s / parts


def tick_events(estimator: Estimator, tick: Tick) -> tuple[FaultEvent, ...]:
    events = estimator.faults.take_events()
    if tick.dt_s > _LONGEST_STEP_S:  # A cell that was heard in this tick is not stale for the parts before its end.
        stale = [event for event in events if event.fault.name == "voltage_stale"]
        passed = {event.cell for event in stale if event.raised} & {event.cell for event in stale if not event.raised}
        events = [event for event in events if not (event.cell in passed and event.fault.name == "voltage_stale")]
    return tuple(event._replace(time_s=tick.time_s) for event in events) if events else ()


class StopSignals(contextlib.ExitStack):
    """An exit stack that SIGTERM, SIGHUP and Ctrl-C cannot cut short. They end its schedule, made already or not."""

    def __init__(self) -> None:
        super().__init__()
        self._schedule: Schedule | None = None
        self._stopping = False
        hangup = [] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [signal.SIGHUP]  # as under nohup
        for number in (signal.SIGTERM, signal.SIGINT, *hangup):
            self.callback(signal.signal, number, signal.signal(number, self.stop))

    def schedule(self, clock: Clock, period_s: float, duration_s: float) -> Schedule:
        self._schedule = Schedule(clock, period_s, duration_s)
        if self._stopping:
            self._schedule.stop()
        return self._schedule

    def stop(self, *_: object) -> None:
        self._stopping = True
        if self._schedule:
            self._schedule.stop()


class Every:
    """Tells which ticks fall on a slower period. The first does."""

    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self._last: int | None = None

    def due(self, time_s: float) -> bool:
        last, self._last = self._last, math.floor(time_s / self._period_s + 1e-6)
        return last != self._last
