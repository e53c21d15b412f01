"""Our faults, as the few alarms that other protocols know."""

import enum
from functools import lru_cache

from bms.safety.faults import FAULTS, Fault


class Alarm(enum.Flag):
    GENERAL = enum.auto()
    HIGH_VOLTAGE = enum.auto()
    LOW_VOLTAGE = enum.auto()
    HOT = enum.auto()
    COLD = enum.auto()
    DISCHARGE_CURRENT = enum.auto()
    CHARGE_CURRENT = enum.auto()
    INTERNAL = enum.auto()
    IMBALANCE = enum.auto()


NONE = Alarm(0)
_BY_NAME = {
    "over_voltage": Alarm.HIGH_VOLTAGE,
    "under_voltage": Alarm.LOW_VOLTAGE,
    "charge_over_current": Alarm.CHARGE_CURRENT,
    "discharge_over_current": Alarm.DISCHARGE_CURRENT,
    "over_temperature": Alarm.HOT,
    "under_temperature": Alarm.COLD,
    "abnormal_heating": Alarm.HOT,
    "thermal_runaway": Alarm.HOT | Alarm.GENERAL,
    "imbalance": Alarm.IMBALANCE,
}


def alarm_of(fault: Fault) -> Alarm:
    other = Alarm.INTERNAL if fault.kind == "sensor" else Alarm.GENERAL
    return _BY_NAME.get(fault.name.removesuffix("_warning"), other)


@lru_cache(256)
def trips_and_warnings(fault_bits: int, only_warning_bits: int = 0) -> tuple[Alarm, Alarm]:
    found = {"trip": NONE, "warning": NONE}
    for bit, fault in enumerate(FAULTS):
        if fault_bits >> bit & 1:
            found["warning" if only_warning_bits >> bit & 1 else fault.severity] |= alarm_of(fault)
    return found["trip"], found["warning"]
