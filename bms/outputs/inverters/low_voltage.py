"""The frames that the low-voltage inverter dialects share. Little-endian; a value out of range saturates."""

import math
import struct
from functools import lru_cache

from bms.constants import KELVIN_AT_0_C
from bms.outputs.inverters.alarms import NONE, Alarm
from bms.outputs.inverters.details import Details
from bms.outputs.inverters.report import Report
from bms.pack.inverter_settings import InverterSettings
from hal.interface import Frame

LIMITS_ID, CHARGE_ID, MEASURED_ID, ALARMS_ID, NAME_ID = 0x351, 0x355, 0x356, 0x35A, 0x35E
CAN_IDS = range(0x351, 0x380)
LARGEST_SIGNED = 0x7FFF
DEFAULT_NAME = "BMS"
_EXTREMES_ID = 0x373
_COLD_C = 10.0
_ACTIVE, _CLEAR = 0b01, 0b10
# From the low bits of byte 0. The empty places are too hot or cold to charge, contactor and short circuit.
_ALARM_PLACES = (
    *(Alarm.GENERAL, Alarm.HIGH_VOLTAGE, Alarm.LOW_VOLTAGE, Alarm.HOT),
    *(Alarm.COLD, NONE, NONE, Alarm.DISCHARGE_CURRENT),
    *(Alarm.CHARGE_CURRENT, NONE, NONE, Alarm.INTERNAL),
    *(Alarm.IMBALANCE, NONE, NONE, NONE),
)


def unsigned(value: float, step: float = 1.0) -> bytes:
    return struct.pack("<H", 0xFFFF if math.isnan(value) else round(min(max(value / step, 0), 0xFFFE)))


def signed(value: float, step: float) -> bytes:
    raw = -0x8000 if math.isnan(value) else round(min(max(value / step, -LARGEST_SIGNED), LARGEST_SIGNED))
    return struct.pack("<h", raw)


def limits(report: Report) -> Frame:
    currents = struct.pack("<hh", limit_tenths(report.charge_a), limit_tenths(report.discharge_a))
    return Frame(LIMITS_ID, unsigned(report.charge_v, 0.1) + currents + unsigned(report.discharge_v, 0.1))


def charge(report: Report, tail: bytes = b"") -> list[Frame]:
    """Nothing while the SOC is unknown: a placeholder would shut an inverter down or start a charge from the grid."""
    if math.isnan(report.soc):
        return []
    return [Frame(CHARGE_ID, unsigned(min(report.soc, 1.0), 0.01) + unsigned(min(report.soh, 1.0), 0.01) + tail)]


def measured(report: Report, settings: InverterSettings, otherwise_c: float, tail: bytes = b"") -> list[Frame]:
    """Nothing while the voltage or the current is unknown. `otherwise_c` is for a pack without a thermometer."""
    if math.isnan(report.pack_v) or math.isnan(report.current_a):
        return []
    coldest_c, warmest_c = report.temperatures_c
    temperature_c = otherwise_c if math.isnan(warmest_c) else coldest_c if coldest_c < _COLD_C else warmest_c
    current_a = report.current_a if settings.positive == "discharge" else -report.current_a
    data = signed(report.pack_v, settings.voltage_step_v) + signed(current_a, 0.1) + signed(temperature_c, 0.1)
    return [Frame(MEASURED_ID, data + tail)]


def alarms(report: Report) -> Frame:
    return Frame(ALARMS_ID, _bit_pairs(report.trips) + _bit_pairs(report.warnings))


def extremes(report: Report) -> list[Frame]:
    values = [*(1000 * cell_v for cell_v in report.cells_v), *(KELVIN_AT_0_C + each for each in report.temperatures_c)]
    return [] if any(map(math.isnan, values)) else [Frame(_EXTREMES_ID, b"".join(map(unsigned, values)))]


def ends_v(report: Report, details: Details) -> tuple[float, float]:
    """The lowest and highest cell, or else the average one."""
    return (report.pack_v / details.series,) * 2 if math.isnan(report.cells_v[0]) else report.cells_v


def ends_c(report: Report) -> tuple[float, float]:
    """The coldest and warmest sensor, or else the model's temperature."""
    return (report.modelled_c,) * 2 if math.isnan(report.temperatures_c[0]) else report.temperatures_c


def name(text: str, padding: bytes = b"\0") -> Frame:
    return Frame(NAME_ID, text.encode("ascii").ljust(8, padding))


def limit_tenths(current_a: float) -> int:
    """Rounded down, and 0 if unknown."""
    return int(min(10 * current_a + 1e-6, LARGEST_SIGNED)) if current_a > 0 else 0


@lru_cache(64)
def _bit_pairs(active: Alarm) -> bytes:
    pairs = (_ACTIVE if alarm & active else _CLEAR for alarm in _ALARM_PLACES)
    return sum(pair << 2 * place for place, pair in enumerate(pairs)).to_bytes(4, "little")
