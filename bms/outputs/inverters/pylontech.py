"""Pylontech's dialect, which Deye, Growatt and many other inverters also take. Lengths are as a real one sends."""

from functools import lru_cache

from bms.outputs.inverters import low_voltage
from bms.outputs.inverters.alarms import Alarm
from bms.outputs.inverters.details import NO_DETAILS, Details
from bms.outputs.inverters.report import Report
from bms.pack.inverter_settings import InverterSettings
from hal.interface import Frame

NAME = "PYLON"
FLAGS_ID, REQUESTS_ID = 0x359, 0x35C
_FLAG_BITS = {
    Alarm.HIGH_VOLTAGE: 1,
    Alarm.LOW_VOLTAGE: 2,
    Alarm.HOT: 3,
    Alarm.COLD: 4,
    Alarm.DISCHARGE_CURRENT: 7,
    Alarm.CHARGE_CURRENT: 8,
    Alarm.INTERNAL | Alarm.GENERAL: 11,
}


class Pylontech:
    period_s = 1.0

    def __init__(self, settings: InverterSettings) -> None:
        self._settings = settings

    def frames(self, report: Report, details: Details = NO_DETAILS) -> list[Frame]:
        flags = _flags(report.trips) + _flags(report.warnings) + bytes([self._settings.modules]) + b"PN"
        return [
            low_voltage.limits(report),
            *low_voltage.charge(report),
            *low_voltage.measured(report, self._settings, report.modelled_c),
            Frame(FLAGS_ID, flags),
            Frame(REQUESTS_ID, bytes([requests(report), 0])),
            low_voltage.name(self._settings.name or NAME, b" "),
        ]


def requests(report: Report) -> int:
    charge_now = report.may_charge and (Alarm.LOW_VOLTAGE in report.trips or Alarm.LOW_VOLTAGE in report.warnings)
    return report.may_charge << 7 | report.may_discharge << 6 | charge_now << 5 | report.full_charge_wanted << 3


@lru_cache(64)
def _flags(active: Alarm) -> bytes:
    return sum(1 << bit for alarms, bit in _FLAG_BITS.items() if alarms & active).to_bytes(2, "little")
