"""The bounded store of the most informative use, and when it is worth a fit."""

from collections import Counter
from collections.abc import Sequence

import msgspec

from bms.learning.use import SOC_BANDS, Situation, Stretch

DAY_S = 86_400.0
MOST_STRETCHES, MOST_ROWS = 8, 48_000
OLDEST_S = 180 * DAY_S  # A cell file describes one age.
LEAST_MOVED = 0.7  # of the rated capacity
LEAST_ROWS = 300
LEAST_NEW = 0.1  # of the situations in the store, unseen by the last fit
FIRST_WAIT_S, LONGEST_WAIT_S, REFRESH_S = 5 * DAY_S, 30 * DAY_S, 90 * DAY_S


class Lesson(msgspec.Struct, frozen=True):
    """What a fit found. The errors are RMS, on use that it was not given."""

    groups: tuple[str, ...] = ()
    error_v: float = 0.0
    former_error_v: float = 0.0
    refusal: str = ""  # why its cell was not adopted


class Memory(msgspec.Struct):
    chemistry: str
    rated_ah: float
    clock_s: float = 0.0  # of all the use seen, kept or not
    stretches: tuple[Stretch, ...] = ()
    fitted_s: float = 0.0
    fitted_situations: frozenset[Situation] = frozenset()
    paused_until_s: float = 0.0
    adopted: Lesson | None = None
    refusal: str = ""  # of the last fit

    def keep(self, stretch: Stretch) -> None:
        kept = [each for each in self.stretches if self.clock_s - each.ended_s < OLDEST_S] + [stretch]
        while len(kept) > MOST_STRETCHES or sum(each.count for each in kept) > MOST_ROWS:
            del kept[least_informative(kept)]
        self.stretches = tuple(kept)

    def forget_since(self, time_s: float) -> None:
        self.stretches = tuple(each for each in self.stretches if each.ended_s < time_s)

    @property
    def situations(self) -> frozenset[Situation]:
        return frozenset().union(*(each.situations for each in self.stretches))

    @property
    def has_waited(self) -> bool:
        """The wait between fits doubles, since a young store changes most."""
        return self.clock_s - self.fitted_s >= min(max(self.fitted_s, FIRST_WAIT_S), LONGEST_WAIT_S)

    @property
    def worth_a_fit(self) -> bool:
        if (
            self.clock_s < self.paused_until_s
            or sum(each.moved_ah for each in self.stretches) < LEAST_MOVED * self.rated_ah
            or sum(each.count for each in self.stretches) < LEAST_ROWS
        ):
            return False
        seen = self.situations
        return len(seen - self.fitted_situations) >= LEAST_NEW * len(seen) or self.clock_s - self.fitted_s >= REFRESH_S


def least_informative(stretches: Sequence[Stretch]) -> int:
    """The one whose situations the others cover best, or the oldest of equals. The ends of the range count thrice."""
    counts = Counter(situation for each in stretches for situation in each.situations)
    worth = [
        sum((3 if situation[0] in (0, SOC_BANDS - 1) else 1) / counts[situation] ** 2 for situation in sorted(seen))
        for seen in (each.situations for each in stretches)
    ]
    return worth.index(min(worth))
