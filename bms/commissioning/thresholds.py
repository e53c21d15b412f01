"""Compares the pack file's limits with the thresholds that a board reports of itself."""

import logging
from collections.abc import Iterable, Iterator

from bms.commissioning.diagnosis import Finding
from bms.loop.cycle import Every, Result
from bms.pack.file import Pack
from bms.safety.charge_settings import ChargePlan
from bms.safety.limits import DISCHARGE_C
from hal.interface import Status, Thresholds

# A charger or a load that lags overshoots by about this much.
_HIGH_MARGIN_V, _LOW_MARGIN_V = 0.02, 0.05
_PERIOD_S = 10.0

log = logging.getLogger(__name__)


def threshold_findings(pack: Pack, statuses: Iterable[Status]) -> Iterator[Finding]:
    plan = pack.charge_plan()
    for status in statuses:
        if status.thresholds:
            fine = Finding("ok", f"the limits lie inside the cut-offs of {status.name}")
            yield from list(_clashes(pack, plan, status.name, status.thresholds)) or [fine]


class ThresholdWatch:
    """Warns in a run, once for each set of thresholds, since the owner may change them on the board."""

    def __init__(self, pack: Pack, statuses: Iterable[Status]) -> None:
        self._pack, self._plan, self._statuses = pack, pack.charge_plan(), list(statuses)
        self._every = Every(_PERIOD_S)
        self._compared: dict[str, Thresholds] = {}

    def consume(self, result: Result) -> None:
        if not self._every.due(result.tick.time_s):
            return
        for status in self._statuses:
            if (board := status.thresholds) and self._compared.get(status.name) != board:
                self._compared[status.name] = board
                for finding in _clashes(self._pack, self._plan, status.name, board):
                    log.warning("%s: %s", self._pack.path, finding.text)

    def close(self) -> None:
        """It holds nothing."""


def _clashes(pack: Pack, plan: ChargePlan, name: str, board: Thresholds) -> Iterator[Finding]:
    def clash(key: str, ours: float, theirs: float, mend: float, unit: str) -> Finding:
        return Finding(
            "problem",
            f"{name} cuts off at {theirs:g} {unit}, and `limits.{key}` is {ours:g} {unit}; "
            f"set it to {mend:g} or {'more' if mend > ours else 'less'}, so that the board need not act",
        )

    if board.over_v and plan.charge_v > (most_v := round(board.over_v - _HIGH_MARGIN_V, 3)):
        yield clash("charge_v", plan.charge_v, board.over_v, most_v, "V")
    if board.under_v and plan.discharge_v < (least_v := round(board.under_v + _LOW_MARGIN_V, 3)):
        yield clash("discharge_v", plan.discharge_v, board.under_v, least_v, "V")
    discharge_a = pack.limits.discharge_a or DISCHARGE_C * plan.rated_ah
    for key, ours_a, its_a in (
        ("charge_a", plan.rated_a, board.charge_a),
        ("discharge_a", discharge_a, board.discharge_a),
    ):
        if its_a and ours_a > its_a:
            yield clash(key, ours_a, its_a, its_a, "A")
    if board.balance_from_v and board.balance_from_v > plan.absorption_v:
        yield Finding(
            "note",
            f"{name} balances only from {board.balance_from_v:g} V, above the {plan.absorption_v:g} V of "
            "`charging.absorption_v`; lower that setting on the board",
        )
