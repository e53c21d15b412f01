"""Which way a log's current points, from its mode words, its charge counters or the voltage's response."""

import functools
import math
import re
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hal.logs.table.block import Floats
from hal.logs.table.units import folded

_DIRECTIONS = [
    (1.0, re.compile(r"d|dis|.*(dis ?charg|dchg|dch\b|dchrg|dsg|dsch|entlad|décharg|放电).*")),
    (0.0, re.compile(r"r|rest.*|pau.*|idle|standby|wait|ocv|open circuit|not charging|搁置|静置")),
    (-1.0, re.compile(r"c|cha|bulk|absorption|.*(charg|chg|chrg|laden|充电).*")),
]
_STEP_SHARE = 0.2  # of the largest current: a smaller change drowns in the drift of the open-circuit voltage
_GLITCH_SHARE = 0.4  # of the voltage: a larger change between rows is a bad reading
_NOISE_MULTIPLE = 6  # of the median change: four standard deviations
_AGREEMENT = 0.8
_CERTAINTY = 0.9
_CERTAIN_STEPS = 10
_OFFSET_A = 1e-5  # no more than a tester shows with its relay open
_NOISE_A = 5e-3  # the same, if it also averages out
_TREND_SHARE = 0.01  # of the voltage: how far it must travel under load to show the direction


@functools.lru_cache(maxsize=256)
def direction_of(word: str) -> float:
    """1 for a word that means discharge, -1 for charge, 0 for rest and NaN for any other."""
    word = folded(word).replace("_", " ")
    return next((direction for direction, pattern in _DIRECTIONS if pattern.fullmatch(word)), math.nan)


@dataclass
class Tally:
    """Weight of evidence that positive current is discharge, and that it is charge."""

    discharge: float = 0.0
    charge: float = 0.0
    count: int = 0

    def add(self, votes: Floats) -> None:
        self.discharge += float(votes[votes > 0].sum())
        self.charge -= float(votes[votes < 0].sum())
        self.count += int(np.count_nonzero(np.abs(votes) > 0))

    def sign(self, agreement: float = _AGREEMENT) -> int:
        """1 if that share says discharge, -1 if it says charge, else 0."""
        needed = agreement * (self.discharge + self.charge)
        return (self.discharge > needed) - (self.charge > needed)

    def certain_sign(self) -> int:
        return self.sign(_CERTAINTY) if self.count >= _CERTAIN_STEPS else 0


@dataclass
class Labels:
    """The current on rows that the log itself marks as discharge or charge."""

    discharging: Tally = field(default_factory=Tally)
    charging: Tally = field(default_factory=Tally)

    def add(self, current: Floats, direction: Floats) -> None:
        self.discharging.add(current[direction > 0])
        self.charging.add(-current[direction < 0])

    @property
    def unsigned(self) -> bool:
        return self.discharging.sign(0.99) > 0 > self.charging.sign(0.99)

    @property
    def sign(self) -> int:
        return int(np.sign(self.discharging.sign() + self.charging.sign()))

    @property
    def settled(self) -> bool:
        """One direction of positive current is not enough: the other may turn out to be positive too."""
        discharging, charging = self.discharging.certain_sign(), self.charging.certain_sign()
        return discharging < 0 or charging > 0 or bool(discharging and charging)


class Evidence:
    """Gathers what consecutive blocks show about the sign of the current, which is given as the log has it."""

    def __init__(self) -> None:
        self.modes, self.counters = Labels(), Labels()
        self.steps = Tally()
        self._drift = Tally()
        self._level_v = 0.0
        self._least = self._most = 0.0
        self._flow = Tally()

    def add(self, current: Floats, voltage_v: Floats, direction: Floats, counters: Floats) -> None:
        """`counters` has the charge taken out and the charge put in as columns, or no columns."""
        self._least = min(self._least, np.fmin.reduce(current, initial=0))
        self._most = max(self._most, np.fmax.reduce(current, initial=0))
        self._flow.add(current)
        self.modes.add(current, direction)
        if counters.shape[1]:
            out, into = np.maximum(np.diff(np.abs(counters), axis=0), 0).T
            self.counters.add(current[1:], 1.0 * (out > 10 * into) - (into > 10 * out))  # both grow across a reversal
        # Voltages can be rarer than currents, so each is compared with the latest current at its own row.
        current = current[_latest(~np.isnan(current))]
        usable = (voltage_v > 0) & ~np.isnan(current)
        if np.count_nonzero(usable) > 1:
            self._add_response(current[usable], voltage_v[usable])

    def _add_response(self, current: Floats, voltage_v: Floats) -> None:
        self._level_v = float(np.median(voltage_v))
        change, rise_v = np.diff(current), np.diff(voltage_v)
        rise_v[np.abs(rise_v) > _GLITCH_SHARE * self._level_v] = 0
        large = _STEP_SHARE * self.peak
        # A step counts only if it stands out from the voltage's ordinary movement between rows.
        stepped = np.abs(change) > large
        noise_v = _NOISE_MULTIPLE * np.median(np.abs(rise_v[~stepped])) if not stepped.all() else 0.0
        self.steps.add(-np.sign(change * rise_v)[stepped & (np.abs(rise_v) > noise_v)])
        loaded = ~stepped & (np.abs(current[1:]) > large)
        for side in (current[1:] > 0, current[1:] < 0):
            self._drift.add(np.array([-np.sum((np.sign(current[1:]) * rise_v)[loaded & side])]))

    @property
    def peak(self) -> float:
        return max(self._most, -self._least)

    @property
    def only_noise(self) -> bool:
        return self.peak <= _OFFSET_A or (self.peak <= _NOISE_A and not self._flow.sign())

    @property
    def one_sided(self) -> bool:
        return -self._least < 0.02 * self.peak

    @property
    def trend_sign(self) -> int:
        travelled = abs(self._drift.discharge - self._drift.charge) > _TREND_SHARE * self._level_v
        return self._drift.sign() if travelled else 0


def _latest(present: NDArray[np.bool_]) -> NDArray[np.intp]:
    return np.maximum.accumulate(np.where(present, np.arange(len(present)), 0))


@dataclass(frozen=True)
class Verdict:
    sign: int  # multiplies the log's current; 0 takes each row's direction from the mode column
    note: str | None


def judge(evidence: Evidence, *, own_name: bool, has_voltage: bool) -> Verdict:
    """Raises ValueError with the cause where the log does not show its sign."""
    steps = evidence.steps
    if evidence.modes.unsigned:
        return Verdict(0, "the current has no sign; the mode column gives each row's direction")
    if own_name:
        if steps.certain_sign() < 0:
            return _found(-1, f"despite the column's name, by the voltage's response to {steps.count} current steps")
        for labels, source in ((evidence.modes, "mode column"), (evidence.counters, "charge and discharge counters")):
            if labels.sign > 0 or steps.certain_sign():
                break
            if labels.sign < 0 and (steps.sign() or evidence.trend_sign) > 0:
                raise ValueError(
                    f"positive current is discharge by its name and the voltage, but charge by the {source}. "
                    "Give --positive discharge or --positive charge."
                )
            if labels.sign < 0:
                return _found(-1, f"despite the column's name, by the {source}")
        doubt = "the voltage suggests that positive current is charge, but current_a is read as discharge"
        return Verdict(1, doubt if (steps.sign() or evidence.trend_sign) < 0 else None)
    if evidence.peak == 0:
        return Verdict(1, "no current flows in this log, so it has no sign to infer")
    if evidence.modes.sign and steps.certain_sign() != -evidence.modes.sign:
        return _found(evidence.modes.sign, "by the mode column")
    if evidence.counters.unsigned or (
        evidence.one_sided and min(steps.charge, steps.discharge) > 1 and not steps.sign()
    ):
        raise ValueError(
            "the current seems to have no sign, as it is positive on both charge and discharge. Export it with a "
            "sign or give --mode-column; if it flows only one way, give --positive discharge or --positive charge."
        )
    if evidence.counters.sign and steps.certain_sign() != -evidence.counters.sign:
        return _found(evidence.counters.sign, "by the charge and discharge counters")
    if steps.sign() and (steps.certain_sign() or evidence.trend_sign != -steps.sign()):
        return _found(steps.sign(), f"by the voltage's response to {steps.count} current step{'s' * (steps.count > 1)}")
    if evidence.trend_sign and not steps.sign():
        return _found(evidence.trend_sign, "by the voltage's trend under load")
    if not has_voltage:
        return _found(1, "by assumption, as there is no voltage to show it")
    if evidence.only_noise:
        return Verdict(1, f"only noise of up to {evidence.peak:g} A flows in this log, so its sign is left as it is")
    raise ValueError(
        "the voltage does not show which way the current points. Give --positive discharge or --positive charge."
    )


def _found(sign: int, reason: str) -> Verdict:
    return Verdict(sign, f"positive current in the file is {'discharge' if sign > 0 else 'charge'}, {reason}")
