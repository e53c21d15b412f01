"""DroneCAN's BatteryInfo, and the NodeStatus without which a node counts as offline. Neither carries limits."""

import binascii
import collections
import math
import struct
import time

from bms.constants import KELVIN_AT_0_C
from bms.outputs.inverters.alarms import Alarm
from bms.outputs.inverters.details import NO_DETAILS, Details
from bms.outputs.inverters.low_voltage import DEFAULT_NAME
from bms.outputs.inverters.report import LEAST_LIMIT_A, Report
from bms.pack.inverter_settings import InverterSettings
from hal.interface import Frame

_PRIORITY = 16
_BATTERY_INFO, _BATTERY_INFO_SIGNATURE = 1092, 0x249C26548A711966
_NODE_STATUS = 341
_UNKNOWN_PCT = 127
_LARGEST_HALF = 65504.0
_FULL_SOC, _LEAST_TELLING_SOC = 0.995, 0.02
_NOT_IN_SIGHT_S = 360_000
_IN_USE, _CHARGING, _CHARGED = 1, 2, 4
_FLAGS = {
    Alarm.HOT: 8,
    Alarm.COLD: 16,
    Alarm.HIGH_VOLTAGE | Alarm.LOW_VOLTAGE | Alarm.CHARGE_CURRENT | Alarm.DISCHARGE_CURRENT: 32,
    Alarm.GENERAL | Alarm.IMBALANCE: 128,
    Alarm.INTERNAL: 256,
}
_BAD_BATTERY = 64


class DroneCan:
    period_s = 1.0

    def __init__(self, settings: InverterSettings) -> None:
        self._settings, self._start_s = settings, time.monotonic()
        self._transfers: collections.Counter[int] = collections.Counter()

    def frames(self, report: Report, details: Details = NO_DETAILS) -> list[Frame]:
        status = self._transfer(_NODE_STATUS, self._node_status(report))
        # ArduPilot would add a NaN to the charge used, after which its capacity failsafe never fires.
        if math.isnan(report.current_a) or math.isnan(report.pack_v):
            return status
        info = self._battery_info(report)
        crc = binascii.crc_hqx(struct.pack("<Q", _BATTERY_INFO_SIGNATURE) + info, 0xFFFF)
        return self._transfer(_BATTERY_INFO, struct.pack("<H", crc) + info) + status

    def _battery_info(self, report: Report) -> bytes:
        sign = -1.0 if self._settings.positive == "charge" else 1.0
        charging = report.current_a <= -LEAST_LIMIT_A
        halves = (
            report.temperatures_c[1] + KELVIN_AT_0_C,
            report.pack_v,
            sign * report.current_a,
            sign * report.mean_power_w,
            report.energy_wh,
            # Receivers divide the two energies to get a state of charge.
            report.energy_wh / report.soc if report.soc >= _LEAST_TELLING_SOC else math.nan,
            report.time_to_full_s / 3600 if charging and report.time_to_full_s < _NOT_IN_SIGHT_S else 0.0,
        )
        flags = sum(flag for alarms, flag in _FLAGS.items() if alarms & (report.trips | report.warnings))
        flags |= _IN_USE * (report.current_a >= LEAST_LIMIT_A) | _CHARGING * charging
        flags |= _CHARGED * (report.soc >= _FULL_SOC) | _BAD_BATTERY * (Alarm.GENERAL in report.trips)
        # A field's low byte goes first, and bits fill each byte from the top.
        word = (flags & 0xFF) << 3 | flags >> 8
        for fraction in (report.soh, report.soc, report.soc_deviation):
            word = word << 7 | (_UNKNOWN_PCT if math.isnan(fraction) else round(100 * min(max(fraction, 0), 1)))
        battery_and_instance_ids = bytes(5)
        name = (self._settings.name or DEFAULT_NAME).encode("ascii")
        return b"".join(map(_half, halves)) + word.to_bytes(4, "big") + battery_and_instance_ids + name

    def _node_status(self, report: Report) -> bytes:
        health = 2 if report.trips else 1 if report.warnings else 0
        initialising = math.isnan(report.soc) and not report.trips
        return struct.pack("<IBH", int(time.monotonic() - self._start_s), health << 6 | initialising << 3, 0)

    def _transfer(self, type_id: int, payload: bytes) -> list[Frame]:
        can_id = _PRIORITY << 24 | type_id << 8 | self._settings.node_id
        parts = [payload[start : start + 7] for start in range(0, len(payload), 7)]
        frames, transfer_id = [], self._transfers[type_id] % 32
        self._transfers[type_id] += 1
        for number, part in enumerate(parts):
            tail = (number == 0) << 7 | (number == len(parts) - 1) << 6 | number % 2 << 5 | transfer_id
            frames.append(Frame(can_id, part + bytes([tail]), extended=True))
        return frames


def _half(value: float) -> bytes:
    return struct.pack("<e", value if math.isnan(value) else min(max(value, -_LARGEST_HALF), _LARGEST_HALF))
