"""What only a comparison of the strings can show. These are warnings, and change no limit."""

import math
import statistics
from collections.abc import Sequence

from bms.bank.member import CHARGE, DEAD_BAND_C, DISCHARGE, PLACE, Member
from bms.safety.faults import LOW_SHARE, SENSOR_DISAGREES, SHUNT_DISAGREES, Fault, FaultEvent

_WINDOW = 0.15  # of the capacity, in each direction
_LEAST_C = 0.05  # Below it, dead bands and circulating currents hide the shares.
_MID_SOC = 0.15, 0.9  # At a knee, a sound string takes little.
_LOW_SHARE, _FAIR_SHARE = 0.35, 0.5
_DEVIATIONS, _DEAD_BAND_BIAS_C, _CLEARS_AT = 3.0, 0.003, 0.6
_SHUNT_WINDOW_S, _LEAST_CYCLE_S = 1800.0, 6 * 3600.0
_FULL_WITHIN = 0.05  # of SOC


class Findings:
    def __init__(self, members: Sequence[Member]) -> None:
        self._members = members
        self.active: dict[tuple[str, str], FaultEvent] = {}
        self._events: list[FaultEvent] = []
        self._time_s = 0.0
        self._taken_ah = [dict.fromkeys(members, 0.0) for _ in (CHARGE, DISCHARGE)]
        self._due_ah = [dict.fromkeys(members, 0.0) for _ in (CHARGE, DISCHARGE)]
        self._shares = {member: [1.0, 1.0] for member in members}
        self._shunt_s = self._excess_as = self._allowed_as = 0.0
        self._cycle_s, self._was_full = math.nan, False
        self._net_ah, self._hidden_ah = dict.fromkeys(members, 0.0), dict.fromkeys(members, 0.0)

    def update(self, time_s: float, dt_s: float, shunt_a: float, *, full: bool) -> list[FaultEvent]:
        """`full` holds from the end of a charge until the next begins."""
        self._time_s, self._events = time_s, []
        self._compare_shares(dt_s)
        all_heard = all(member.heard for member in self._members)
        if all_heard and not math.isnan(shunt_a):
            self._compare_with_shunt(dt_s, shunt_a)
        self._compare_counts(dt_s if all_heard else math.nan, ends_charge=full and not self._was_full)
        self._was_full = full
        return self._events

    def _compare_shares(self, dt_s: float) -> None:
        """It must be low both ways: a string that is only emptier than the rest gives less, but takes more."""
        closed = [member for member in self._members if member.heard and not any(member.open)]
        if len(closed) < 2:
            return
        total_a, whole_ah = sum(m.current_a for m in closed), sum(m.capacity_ah for m in closed)
        soc = sum(member.row[PLACE["soc"]] * member.capacity_ah for member in closed) / whole_ah
        if abs(total_a) < _LEAST_C * whole_ah or not _MID_SOC[0] < soc < _MID_SOC[1]:
            return
        direction, hours = DISCHARGE if total_a > 0 else CHARGE, math.copysign(dt_s / 3600, total_a)
        taken_ah, due_ah = self._taken_ah[direction], self._due_ah[direction]
        for member in closed:
            taken_ah[member] += member.current_a * hours
            due_ah[member] += total_a * hours * member.capacity_ah / whole_ah
            if due_ah[member] >= _WINDOW * member.capacity_ah:
                self._shares[member][direction] = taken_ah[member] / due_ah[member]
                taken_ah[member] = due_ah[member] = 0.0
                share = max(self._shares[member])
                self._judge(LOW_SHARE, member.rating.name, share, bad=share < _LOW_SHARE, good=share > _FAIR_SHARE)

    def _compare_with_shunt(self, dt_s: float, shunt_a: float) -> None:
        """By its size, since an error of gain cancels between charge and discharge."""
        excess_a = sum(member.current_a for member in self._members) - shunt_a
        self._shunt_s += dt_s
        self._excess_as += dt_s * excess_a * (1 if shunt_a >= 0 else -1)
        self._allowed_as += dt_s * math.hypot(*(_allowed_a(member, member.current_a) for member in self._members))
        self._allowed_as += dt_s * sum(map(_hidden_a, self._members))
        if self._shunt_s >= _SHUNT_WINDOW_S:
            size = abs(self._excess_as) / self._allowed_as
            self._judge(SHUNT_DISAGREES, "", self._excess_as / self._shunt_s, bad=size > 1, good=size < _CLEARS_AT)
            self._shunt_s = self._excess_as = self._allowed_as = 0.0

    def _compare_counts(self, dt_s: float, *, ends_charge: bool) -> None:
        """From one full charge to the next, each string's charge adds up to nothing. A gap voids the cycle."""
        self._cycle_s += math.nan if any(member.open[DISCHARGE] for member in self._members) else dt_s
        for member in self._members:
            self._net_ah[member] += member.current_a * dt_s / 3600
            self._hidden_ah[member] += _hidden_a(member) * dt_s / 3600
        if not ends_charge:
            return
        if self._cycle_s >= _LEAST_CYCLE_S and len(self._members) > 1:
            hours = self._cycle_s / 3600
            for member, net_ah in self._net_ah.items():
                rest = statistics.median(ah / m.capacity_ah for m, ah in self._net_ah.items() if m is not member)
                error_a = min(net_ah, net_ah - rest * member.capacity_ah, key=abs) / hours
                unsure_ah = _FULL_WITHIN * member.capacity_ah + self._hidden_ah[member]
                size = abs(error_a) / (_allowed_a(member, 0.0) + unsure_ah / hours)
                self._judge(SENSOR_DISAGREES, member.rating.name, error_a, bad=size > 1, good=size < _CLEARS_AT)
        self._cycle_s, self._net_ah = 0.0, dict.fromkeys(self._members, 0.0)
        self._hidden_ah = dict.fromkeys(self._members, 0.0)

    def _judge(self, fault: Fault, string: str, evidence: float, *, bad: bool, good: bool) -> None:
        key, event = (fault.name, string), FaultEvent(self._time_s, fault, 0, evidence, bad, string)
        if bad and key not in self.active:
            self.active[key] = event
            self._events.append(event)
        elif good and key in self.active:
            del self.active[key]
            self._events.append(event)


def _hidden_a(member: Member) -> float:
    """What a reading of zero may hide."""
    return DEAD_BAND_C * member.rating.rated_ah if member.current_a == 0 else 0.0


def _allowed_a(member: Member, current_a: float) -> float:
    rating = member.rating
    error_a = rating.current_error_a + rating.current_gain_error * abs(current_a)
    return _DEVIATIONS * error_a + _DEAD_BAND_BIAS_C * rating.rated_ah
