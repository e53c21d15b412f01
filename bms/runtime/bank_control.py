"""One tick of a bank, live or replayed: its strings, their combination, and the one charge controller."""

import math
from collections.abc import Callable, Sequence

from bms.bank.combiner import Combiner
from bms.bank.member import CHARGE, Rating
from bms.estimation.estimator import Estimator
from bms.estimation.spec import EstimatorSpec
from bms.loop.cycle import Result
from bms.loop.ticks import Tick
from bms.pack.file import Pack
from bms.runtime.charging import seen_in, seen_in_bank
from bms.safety.charge_control import ChargeController
from bms.safety.faults import COUNTED_BY_BANK
from bms.safety.limits import DISCHARGE_C
from hal.boards.board import PROTECTION_BOARD_ERROR


class BankControl:
    def __init__(self, pack: Pack, strings: Sequence[tuple[Estimator, EstimatorSpec]]) -> None:
        self._estimators = [estimator for estimator, _ in strings]
        self.combiner = Combiner([_rating(own, spec) for own, (_, spec) in zip(pack.strings, strings, strict=True)])
        self._progress = self._estimators[0].charging  # The stage is saved with the first string.
        self._charger = ChargeController(pack.charge_plan(), self._progress)

    def step(self, ticks: Sequence[Tick], shunt: Tick, advance: Callable[[int, Tick], Result]) -> Result:
        """`advance` steps the string of that index."""
        combiner, results, seen = self.combiner, [], []
        for index, (member, tick) in enumerate(zip(combiner.members, ticks, strict=True)):
            counted_soc = combiner.unseen.hand_over(member, tick)
            if not math.isnan(counted_soc) and math.isnan(tick.sets_soc):
                tick = tick._replace(sets_soc=counted_soc)
            result = advance(index, tick)
            if result.events or result.active_faults:
                result = _named(result, member.rating.name, counted=result.tick.sets_soc == counted_soc)
            results.append(result)
            seen.append(seen_in(result.tick, result.estimate, self._estimators[index]))
        result = combiner.combine(results, shunt, full=self._progress.stage == "float")
        takes_charge = [member.heard and not member.open[CHARGE] for member in combiner.members]
        return result._replace(charge=self._charger.step(shunt.dt_s, seen_in_bank(result, seen, takes_charge)))


def _named(result: Result, name: str, *, counted: bool) -> Result:
    """`counted` says that it was the bank that set the SOC, and not the owner."""
    events = (
        event._replace(string=name, fault=COUNTED_BY_BANK if counted and event.is_note else event.fault)
        for event in result.events
    )
    active = (event._replace(string=name) for event in result.active_faults)
    return result._replace(events=tuple(events), active_faults=tuple(active))


def _rating(string: Pack, spec: EstimatorSpec) -> Rating:
    rated_ah, accuracy = string.charge_plan().rated_ah, spec.accuracy
    offset_a, gain = (accuracy.current_error_a, accuracy.current_gain_error) if accuracy else (None, None)
    return Rating(
        string.name,
        rated_ah,
        string.limits.discharge_a or DISCHARGE_C * rated_ah,
        string.limits.rise_time_s,
        PROTECTION_BOARD_ERROR.offset_a if offset_a is None else offset_a,
        PROTECTION_BOARD_ERROR.gain if gain is None else gain,
    )
