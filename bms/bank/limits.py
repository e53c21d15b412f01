"""The largest total current at which no string passes its own limit."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bms.bank.member import CHARGE, DISCHARGE, PLACE, SIGNS, Member
from bms.bank.sharing import Currents, Sharing
from bms.safety.limits import REASONS

_HEADROOM = 0.97  # The shares drift while the inverter follows.
_NO_DATA, _FAULT = REASONS.index("no_data"), REASONS.index("fault")
_HORIZONS = [
    [[PLACE[f"{word}_{horizon}_{part}"] for part in ("a", "w", "reason", "cell")] for horizon in ("2s", "10s", "30s")]
    for word in ("charge", "discharge")
]
_LIMIT = PLACE["charge_limit_a"], PLACE["discharge_limit_a"]
_RIDE_A, _RIDE_S = PLACE["discharge_ride_through_a"], PLACE["discharge_ride_through_s"]


class _Line(NamedTuple):
    """A string's current against the bank's, both positive in the limit's direction, through a measured point."""

    member: Member
    share: float
    own_a: float
    total_a: float


class BankLimits:
    def __init__(self, members: Sequence[Member], sharing: Sharing) -> None:
        self._members, self._sharing = members, sharing
        self._carriers = list(members)  # those that last gave the discharge limit
        self._ride_a = math.inf

    def write(self, row: list[float]) -> None:
        """Sets the limits' columns."""
        members = self._members
        heard = [member for member in members if member.heard]
        burning = any(event.fault.name == "thermal_runaway" for m in members for event in m.result.active_faults)
        if burning or not heard:
            for direction in (CHARGE, DISCHARGE):
                _stop(row, direction, _FAULT if burning else _NO_DATA)
            row[_RIDE_A], row[_RIDE_S] = (0.0, 0.0) if burning else self._unheard_ride()
            return
        if len(heard) < len(members):  # Nothing shows that an unheard cell is not full, or frozen.
            _stop(row, CHARGE, _NO_DATA)
        else:
            self._write(row, CHARGE, _conducting(heard, CHARGE), {})
        carriers = self._carriers = _conducting(heard, DISCHARGE)
        unsure = [m for m in members if m.rejoining and not m.open[DISCHARGE]]
        stand_ins: Currents = {}
        if unsure:
            settled = [member for member in carriers if not member.rejoining] or carriers
            left = min(max(m.row[_LIMIT[DISCHARGE]], m.row[_RIDE_A]) / m.rating.discharge_a for m in settled)
            stand_ins = {member: member.stand_in_a(left) for member in unsure}
        lines = self._write(row, DISCHARGE, carriers, stand_ins)
        ride_s = min((member.row[_RIDE_S] for member in carriers if member.row[_RIDE_S]), default=0.0)
        self._ride_a = self._largest(lines, _RIDE_A, stand_ins)[0] if ride_s else 0.0
        row[_RIDE_A], row[_RIDE_S] = self._ride_a, ride_s if self._ride_a else 0.0

    def _unheard_ride(self) -> tuple[float, float]:
        """With no string heard, the bank rides through as one pack would."""
        shares = self._sharing.shares(self._carriers)
        total_a = min(member.row[_RIDE_A] / share for member, share in shares.items())
        if math.isinf(self._ride_a) and len(shares) > 1:  # After a restart, the shares are guesses.
            total_a /= 1 + self._sharing.doubt
        ride_a = min(total_a, self._ride_a)
        return ride_a, min(member.row[_RIDE_S] for member in shares) if ride_a else 0.0

    def _write(
        self, row: list[float], direction: int, carriers: list[Member], stand_ins: Currents
    ) -> list[list[_Line]]:
        silent = [member for member in stand_ins if not member.heard]
        lines = [self._lines(direction, carriers, silent, currents) for currents in self._sharing.rounds]
        newest = self._sharing.rounds[0]
        if any(SIGNS[direction] * newest.get(m, 0.0) > m.row[_LIMIT[direction]] for m in carriers if not m.rejoining):
            lines = lines[:1]  # An overload does not wait for a second round.
        for amps, watts, reason, cell in _HORIZONS[direction]:
            row[amps], member = self._largest(lines, amps, stand_ins)
            own = member.row
            row[watts] = row[amps] * (own[watts] / own[amps] if own[amps] else carriers[0].pack_v)
            row[reason], row[cell] = own[reason], own[cell]
        row[_LIMIT[direction]] = row[amps]
        return lines

    def _lines(self, direction: int, carriers: list[Member], silent: list[Member], currents: Currents) -> list[_Line]:
        """A string that is silent or doubted may be connected or not, so the limit must hold in both cases."""
        sure = [member for member in carriers if not member.doubted] or carriers
        measured = all(member in currents for member in sure)
        own_a = [SIGNS[direction] * currents[member] if measured else 0.0 for member in sure]
        total_a, lines = sum(own_a), []
        for (member, share), each_a in zip(self._sharing.shares(sure).items(), own_a, strict=True):
            # From the other direction, only the circulating part carries over.
            lines.append(_Line(member, share, each_a - share * min(total_a, 0.0), max(total_a, 0.0)))
        for member in (*silent, *carriers):
            if member not in sure:
                lines.append(_Line(member, self._sharing.shares([*sure, member])[member], 0.0, 0.0))
        return lines

    def _largest(self, rounds: list[list[_Line]], place: int, stand_ins: Currents) -> tuple[float, Member]:
        """With the string that sets it. Of two rounds the higher counts, since one may straddle a step."""
        doubt, found = self._sharing.doubt, []
        for lines in rounds:
            least_a, setter = math.inf, lines[0].member
            for member, share, own_a, total_a in lines:
                limit_a = member.row[place] if member.heard else 0.0
                if member in stand_ins:
                    limit_a = max(limit_a, stand_ins[member])
                if limit_a > 0 and share < 1:
                    room_a = _HEADROOM * limit_a - own_a
                    limit_a = max(0.0, total_a + room_a / (min(1.0, share * (1 + doubt)) if room_a > 0 else share))
                if limit_a < least_a:
                    least_a, setter = limit_a, member
            found.append((least_a, setter))
        return max(found, key=lambda each: each[0])


def _conducting(heard: list[Member], direction: int) -> list[Member]:
    """If every switch is open, the limit is that for when they close, as for one pack."""
    return [member for member in heard if not member.open[direction]] or heard


def _stop(row: list[float], direction: int, why: int) -> None:
    row[_LIMIT[direction]] = 0.0
    for amps, watts, reason, cell in _HORIZONS[direction]:
        row[amps], row[watts], row[reason], row[cell] = 0.0, 0.0, why, 0.0
