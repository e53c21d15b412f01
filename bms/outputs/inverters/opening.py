"""When a run may first speak. A limit of zero turns an off-grid inverter off at once, and silence only after a time."""

import math

from bms.outputs.inverters.alarms import Alarm
from bms.outputs.inverters.report import Report

LONGEST_SILENCE_S = 60.0  # The slowest devices take 36 s over their cells.


class Opening:
    def __init__(self) -> None:
        self._spoken = False

    def admits(self, report: Report, running_s: float) -> bool:
        """Once it has, it always does."""
        self._spoken = self._spoken or running_s >= LONGEST_SILENCE_S or _has_news(report)
        return self._spoken


def _has_news(report: Report) -> bool:
    """An estimate, a ride-through, or a trip that is more than the want of readings."""
    known = not math.isnan(report.soc + report.pack_v + report.current_a)
    if known and Alarm.INTERNAL not in report.trips | report.warnings:
        return True
    return report.may_charge or report.may_discharge or bool(report.trips & ~Alarm.INTERNAL)
