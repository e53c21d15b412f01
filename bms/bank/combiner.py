"""From the strings' results to the bank's, which is an ordinary result."""

import math
import statistics
from collections.abc import Sequence

from bms.bank.findings import Findings
from bms.bank.limits import BankLimits
from bms.bank.member import Member, Rating
from bms.bank.sharing import Sharing
from bms.bank.totals import shown_member, total_row, total_tick
from bms.bank.unseen import Unseen
from bms.loop.cycle import Result, StringResult
from bms.loop.ticks import Tick
from bms.safety.faults import FaultEvent

_MEAN_CURRENT_S = 60.0


class Combiner:
    def __init__(self, ratings: Sequence[Rating]) -> None:
        members = self.members = [Member(rating) for rating in ratings]
        self._sharing, self.unseen, self._findings = Sharing(members), Unseen(members), Findings(members)
        self._limits = BankLimits(members, self._sharing)
        self._rated_ah = sum(rating.rated_ah for rating in ratings)
        self._mean_a = 0.0

    def combine(self, results: Sequence[Result], shunt: Tick, *, full: bool = False) -> Result:
        """All but the charge request. `shunt` has the readings of the whole bank, which may be none."""
        members = self.members
        for member, result in zip(members, results, strict=True):
            member.update(result)
        self._compare()
        self._sharing.update(shunt.time_s)
        current_a = self.unseen.count(shunt.dt_s, shunt.current_a)
        if not math.isnan(current_a):
            self._mean_a += (current_a - self._mean_a) * min(1.0, shunt.dt_s / _MEAN_CURRENT_S)
        shown = shown_member(members)
        row = total_row(members, shown, self.unseen.used_ah, self._mean_a)
        self._limits.write(row)
        found = self._findings.update(shunt.time_s, shunt.dt_s, shunt.current_a, full=full)
        goes_on = any(member.heard for member in members)
        events = [_of_bank(m, event, goes_on) for m in members for event in m.result.events]
        active = [_of_bank(m, event, goes_on) for m in members for event in m.result.active_faults]
        shares = self._sharing.shares([member for member in members if not all(member.open)])
        return Result(
            total_tick(members, shown, current_a, shunt),
            shown.result.estimate.with_row(row),
            results[0].overruns,
            (*events, *found),
            (*active, *self._findings.active.values()),
            learning=tuple(f"{member.rating.name}: {words}" for member in members for words in member.result.learning),
            rated_ah=self._rated_ah,
            strings=tuple(StringResult(m.rating.name, m.result, m.standing, shares.get(m, 0.0)) for m in members),
        )

    def _compare(self) -> None:
        heard = [member for member in self.members if member.heard]
        total_a, whole_ah = sum(m.current_a for m in heard), sum(m.rating.rated_ah for m in heard)
        closed = [member for member in heard if not (any(member.open) or member.doubted)]
        for member in heard:
            others_v = [other.pack_v for other in closed if other is not member]
            others_c = (total_a - member.current_a) / (whole_ah - member.rating.rated_ah) if len(heard) > 1 else 0.0
            member.compare(others_c, statistics.median(others_v) if others_v else math.nan)


def _of_bank(member: Member, event: FaultEvent, goes_on: bool) -> FaultEvent:
    """Some inverters stop at any alarm, so the trip of a string that the bank can do without is a warning."""
    if goes_on and event.fault.severity == "trip" and member.is_contained(event):
        return event._replace(fault=event.fault._replace(severity="warning"))
    return event
