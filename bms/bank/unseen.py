"""Counts the charge that a silent string gives, which its own estimator cannot see."""

import math
from collections.abc import Sequence

from bms.bank.member import CHARGE, DISCHARGE, PLACE, Member
from bms.loop.ticks import Tick

_WORTH_TELLING = 0.005  # of SOC
_ALIKE_C, _ALIKE_SHARE = 0.03, 0.6


class Unseen:
    def __init__(self, members: Sequence[Member]) -> None:
        self._members = members
        self.used_ah = dict.fromkeys(members, 0.0)
        self._guessed: set[Member] = set()  # those whose count no shunt vouches for

    def count(self, dt_s: float, shunt_a: float) -> float:
        """Returns the bank's current. Strings at one voltage move, over time, at about one C-rate."""
        read = [member for member in self._members if not math.isnan(member.current_a)]
        read_a = sum(member.current_a for member in read)
        if len(read) == len(self._members) or not read:
            return read_a if read and math.isnan(shunt_a) else shunt_a
        direction = DISCHARGE if (read_a if math.isnan(shunt_a) else shunt_a) > 0 else CHARGE
        unread = [member for member in self._members if member not in read and not member.open[direction]]
        unread_ah, rest_a = sum(member.capacity_ah for member in unread), shunt_a - read_a
        if math.isnan(shunt_a):
            rest_a = read_a * unread_ah / sum(m.capacity_ah for m in [m for m in read if not m.open[direction]] or read)
        for member in unread:
            if member.ready:
                used_ah = self.used_ah[member] + rest_a * member.capacity_ah / unread_ah * dt_s / 3600
                held_ah = member.row[PLACE["soc"]] * member.capacity_ah
                self.used_ah[member] = min(max(used_ah, held_ah - member.capacity_ah), held_ah)
                if math.isnan(shunt_a) or len(unread) > 1:
                    self._guessed.add(member)
        return read_a + rest_a

    def hand_over(self, member: Member, tick: Tick) -> float:
        """With its first current again, a string that seems to have stayed connected gets this SOC. NaN is none."""
        if not self.used_ah[member] or math.isnan(tick.current_a):
            return math.nan
        used, self.used_ah[member] = self.used_ah[member] / member.capacity_ah, 0.0
        doubtful = member in self._guessed and not self._keeps_step(member, tick)
        self._guessed.discard(member)
        if doubtful or abs(used) < _WORTH_TELLING:
            return math.nan
        return min(max(member.row[PLACE["soc"]] - used, 0.0), 1.0)

    def _keeps_step(self, member: Member, tick: Tick) -> bool:
        """One that was switched off comes back open, or with a current that evens out the SOCs."""
        others = [other for other in self._members if other.heard and other is not member]
        if not others or tick.board.discharge_on is False:
            return False
        others_c = sum(other.current_a for other in others) / sum(other.capacity_ah for other in others)
        return abs(tick.current_a / member.capacity_ah - others_c) <= _ALIKE_C + _ALIKE_SHARE * abs(others_c)
