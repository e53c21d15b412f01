"""The live loop of a bank: a tick for each string, and one result."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from bms.loop.cycle import Consumer, Result, Schedule
from bms.loop.ticks import Assembler, Tick
from hal.interface import Source


class Inlet(NamedTuple):
    """The sources of one string, or of the shunt."""

    sources: Sequence[Source]
    assembler: Assembler

    def tick(self, deadline_s: float) -> Tick:
        for source in self.sources:
            self.assembler.add(source.read(deadline_s))
        return self.assembler.tick(deadline_s, (source.status for source in self.sources))


class AdvancingBank(Protocol):
    def advance(self, ticks: Sequence[Tick], shunt: Tick, overruns: int) -> Result: ...


class OfString:
    """Gives a consumer the results of one string."""

    def __init__(self, index: int, consumer: Consumer) -> None:
        self._index, self._consumer = index, consumer

    def consume(self, result: Result) -> None:
        self._consumer.consume(result.strings[self._index].result)

    def close(self) -> None:
        self._consumer.close()


def run_bank_loop(
    schedule: Schedule, strings: Sequence[Inlet], shunt: Inlet, bank: AdvancingBank, consumers: Sequence[Consumer]
) -> None:
    statuses = [source.status for inlet in (*strings, shunt) for source in inlet.sources]
    for deadline_s in schedule:
        result = bank.advance([inlet.tick(deadline_s) for inlet in strings], shunt.tick(deadline_s), schedule.overruns)
        for consumer in consumers:
            consumer.consume(result)
        if all(status.finished for status in statuses):
            return
