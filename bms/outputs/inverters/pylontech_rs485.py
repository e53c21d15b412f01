"""Pylontech's RS-485 protocol, in which the inverter asks. Big-endian; a value out of range saturates.

A frame here is a command with the data of its answer. `rs485_port.py` gives them out.
"""

import math

import numpy as np

from bms.outputs.inverters import low_voltage, pylontech
from bms.outputs.inverters.alarms import Alarm
from bms.outputs.inverters.details import NO_DETAILS, Details
from bms.outputs.inverters.report import Report
from bms.pack.inverter_settings import InverterSettings
from hal.interface import Frame

VERSION, MAKER = 0x4F, 0x51
MODULE_VALUES, MODULE_LIMITS = 0x42, 0x92
SYSTEM_NAME, SYSTEM_VALUES, SYSTEM_ALARMS, SYSTEM_LIMITS = SYSTEM_COMMANDS = range(0x60, 0x64)
COMMANDS = {VERSION, MAKER, MODULE_VALUES, MODULE_LIMITS, *SYSTEM_COMMANDS}
LARGEST_V = 65.535
_ZERO_C = 2731  # in tenths of a kelvin
_SOFTWARE_VERSION = b"\1\0"
_DATA_FLAG = 0x10  # as a real one sends
_MODULE = b"\1\1"  # where each extreme is
_MOST_SENSORS = 255
_SHARED_BITS = {
    Alarm.HIGH_VOLTAGE: 13,
    Alarm.LOW_VOLTAGE: 12,
    Alarm.HOT: 11,
    Alarm.COLD: 10,
    Alarm.CHARGE_CURRENT: 6,
    Alarm.DISCHARGE_CURRENT: 5,
}
_WARNING_BITS = _SHARED_BITS | {Alarm.IMBALANCE: 8, Alarm.INTERNAL | Alarm.GENERAL: 4}
_TRIP_BITS = _SHARED_BITS | {Alarm.INTERNAL | Alarm.GENERAL: 3}


class PylontechRs485:
    period_s = 0.5

    def __init__(self, settings: InverterSettings) -> None:
        self._settings = settings

    def frames(self, report: Report, details: Details = NO_DETAILS) -> list[Frame]:
        name = (self._settings.name or pylontech.NAME).encode("ascii")
        alarms = _bits(report.warnings, _WARNING_BITS) + _bits(report.trips, _TRIP_BITS)
        answers = {
            VERSION: b"",
            MAKER: name.ljust(10) + _SOFTWARE_VERSION + name.ljust(20),
            SYSTEM_NAME: name.ljust(10) + name.ljust(20) + _SOFTWARE_VERSION + b"\1" + name.ljust(16),
            SYSTEM_ALARMS: alarms,
            SYSTEM_LIMITS: _limits(report, 1),
            MODULE_LIMITS: bytes([self._settings.address]) + _limits(report, -1),
        }
        # These have no mark for a value that is not known.
        if not math.isnan(report.soc + report.pack_v + report.current_a):
            current_a = report.current_a if self._settings.positive == "discharge" else -report.current_a
            answers[SYSTEM_VALUES] = _system_values(report, details, current_a)
            if 0 < len(details.cells_v) <= _MOST_SENSORS and not np.isnan(details.cells_v).any():
                head = bytes([_DATA_FLAG, self._settings.address])
                answers[MODULE_VALUES] = head + _module_values(report, details, current_a)
        return [Frame(*answer) for answer in answers.items()]


def _limits(report: Report, discharge_sign: int) -> bytes:
    charge, discharge = map(low_voltage.limit_tenths, (report.charge_a, report.discharge_a))
    voltages = _unsigned(1000 * report.charge_v) + _unsigned(1000 * report.discharge_v)
    return voltages + _signed(charge) + _signed(discharge_sign * discharge) + bytes([pylontech.requests(report)])


def _system_values(report: Report, details: Details, current_a: float) -> bytes:
    lowest_v, highest_v = low_voltage.ends_v(report, details)
    coldest_c, warmest_c = low_voltage.ends_c(report)
    mean = _kelvin((coldest_c + warmest_c) / 2)
    temperatures = mean + _kelvin(warmest_c) + _MODULE + _kelvin(coldest_c) + _MODULE
    return b"".join(
        (
            _unsigned(1000 * report.pack_v) + _signed(100 * current_a) + _percent(report.soc),
            2 * _unsigned(details.cycles) + 2 * _percent(report.soh),  # each as the mean and the worst
            _unsigned(1000 * highest_v) + _MODULE + _unsigned(1000 * lowest_v) + _MODULE,
            3 * temperatures,  # The cells' also stand for the MOSFETs' and the board's.
        )
    )


def _module_values(report: Report, details: Details, current_a: float) -> bytes:
    sensors_c = details.temperatures_c[np.isfinite(details.temperatures_c)].tolist()[:_MOST_SENSORS]
    sensors_c = sensors_c or [report.modelled_c]
    full_mah = 1000 * (details.capacity_ah if math.isnan(report.capacity_ah) else report.capacity_ah)
    left_mah = min(report.soc, 1.0) * full_mah
    if full_mah < 0xFFFF:
        charge = _unsigned(left_mah) + b"\2" + _unsigned(full_mah) + _unsigned(details.cycles)
    else:
        charge = b"\xff\xff\4\xff\xff" + _unsigned(details.cycles) + _unsigned(left_mah, 3) + _unsigned(full_mah, 3)
    return b"".join(
        (
            bytes([len(details.cells_v)]),
            *(_unsigned(1000 * cell_v) for cell_v in details.cells_v.tolist()),
            bytes([len(sensors_c)]),
            *map(_kelvin, sensors_c),
            _signed(10 * current_a) + _unsigned(1000 * report.pack_v) + charge,
        )
    )


def _bits(active: Alarm, places: dict[Alarm, int]) -> bytes:
    return _unsigned(sum(1 << bit for alarms, bit in places.items() if alarms & active))


def _unsigned(value: float, size: int = 2) -> bytes:
    return round(min(max(value, 0), (1 << 8 * size) - 1)).to_bytes(size, "big")


def _signed(value: float) -> bytes:
    return low_voltage.signed(value, 1)[::-1]


def _percent(fraction: float) -> bytes:
    return _unsigned(100 * min(fraction, 1.0), 1)


def _kelvin(temperature_c: float) -> bytes:
    return _signed(_ZERO_C + 10 * temperature_c)
