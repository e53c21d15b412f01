"""Learns each string's conductance from steps in the current, and keeps the latest currents to start from."""

import math
from collections.abc import Sequence

from bms.bank.member import Member

Currents = dict[Member, float]

_TOGETHER_S = 0.1  # Readings this close are of one moment.
_STEADY_C, _LEAST_STEP_C, _FULL_STEP_C = 0.02, 0.04, 0.2
_LONGEST_STEP_S = 120.0  # After that, the SOCs share the current more than the resistances do.
_GAIN = 0.3
_LEAST_SHARE = 0.1  # of that by capacity
_FIRST_DOUBT, _LEAST_DOUBT = 0.5, 0.1


class Sharing:
    """A string's current is its share of the total, plus a part that circulates between the strings."""

    def __init__(self, members: Sequence[Member]) -> None:
        self._members = members
        self.conductance = {member: member.rating.rated_ah for member in members}  # Only their ratios matter.
        self.doubt = _FIRST_DOUBT  # how much larger a share may be than is thought
        self.rounds: list[Currents] = [{}]  # newest first; two if one may straddle a step
        self._round_s = self._steady_s = -math.inf
        self._steady: Currents = {}

    def update(self, time_s: float) -> None:
        """A round ends when every string that is heard has a new current. Boards on one bus answer in turn."""
        heard = [member for member in self._members if member.heard]
        ages_s = [member.result.tick.current_age_s for member in heard]
        if not heard or time_s - max(ages_s) <= self._round_s + 1e-6:
            return
        currents, before = {member: member.current_a for member in heard}, self.rounds[0]
        together = max(ages_s) - min(ages_s) <= _TOGETHER_S
        alike = before.keys() == currents.keys()
        self.rounds, self._round_s = [currents] if together or not alike else [currents, before], time_s
        if together or (alike and all(abs(currents[m] - before[m]) < _STEADY_C * m.capacity_ah for m in heard)):
            sound = {member: currents[member] for member in heard if not (member.doubted or any(member.open))}
            if sound.keys() == self._steady.keys() and len(sound) > 1 and time_s - self._steady_s <= _LONGEST_STEP_S:
                self._learn({member: current_a - self._steady[member] for member, current_a in sound.items()})
            self._steady, self._steady_s = sound, time_s

    def shares(self, members: Sequence[Member]) -> Currents:
        whole = sum(self.conductance[member] for member in members)
        return {member: self.conductance[member] / whole for member in members}

    def _learn(self, steps_a: Currents) -> None:
        step_a, rated_ah = sum(steps_a.values()), sum(member.rating.rated_ah for member in steps_a)
        if abs(step_a) < _LEAST_STEP_C * rated_ah:
            return
        seen = {member: own_a / step_a for member, own_a in steps_a.items()}
        if min(seen.values()) < 0:  # A switch or a glitch, since a load moves them all one way.
            return
        gain = _GAIN * min(1.0, abs(step_a) / (_FULL_STEP_C * rated_ah))
        whole, miss = sum(self.conductance[member] for member in seen), 0.0
        for member, share in seen.items():
            wanted = max(share * whole, _LEAST_SHARE * member.rating.rated_ah)
            miss = max(miss, wanted / self.conductance[member] - 1)
            self.conductance[member] += gain * (wanted - self.conductance[member])
        self.doubt += gain * (min(_LEAST_DOUBT + miss, _FIRST_DOUBT) - self.doubt)
