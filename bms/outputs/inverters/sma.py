"""The dialect of an SMA Sunny Island. Unused fields are marked as such, not left at zero."""

import math

from bms.outputs.inverters import low_voltage
from bms.outputs.inverters.alarms import NONE
from bms.outputs.inverters.details import NO_DETAILS, Details
from bms.outputs.inverters.report import Report
from bms.pack.inverter_settings import InverterSettings
from hal.interface import Frame

LOWEST_CHARGE_V, HIGHEST_CHARGE_V = 41.0, 63.0  # Outside these it silently keeps the previous value.
_LOWEST_DISCHARGE_V, _HIGHEST_DISCHARGE_V = 41.0, 48.0  # likewise
_EVENTS_ID, _BATTERY_ID = 0x35B, 0x35F
_UNUSED = low_voltage.unsigned(math.nan)


class Sma:
    period_s = 1.0

    def __init__(self, settings: InverterSettings) -> None:
        self._settings = settings

    def frames(self, report: Report, details: Details = NO_DETAILS) -> list[Frame]:
        # A pack that is already above the range is not asked to come down to it.
        highest_v = math.inf if report.pack_v > HIGHEST_CHARGE_V else HIGHEST_CHARGE_V
        report = report._replace(
            charge_v=min(max(report.charge_v, LOWEST_CHARGE_V), highest_v),
            discharge_v=min(max(report.discharge_v, _LOWEST_DISCHARGE_V), _HIGHEST_DISCHARGE_V),
        )
        if report.may_charge or report.may_discharge:  # Any alarm stops both, so an empty pack would stay empty.
            report = report._replace(trips=NONE, warnings=report.warnings | report.trips)
        return [
            low_voltage.limits(report),
            *low_voltage.charge(report, low_voltage.unsigned(min(report.soc, 1.0), 0.0001) + _UNUSED),
            *low_voltage.measured(report, self._settings, math.nan, _UNUSED),
            low_voltage.alarms(report),
            Frame(_EVENTS_ID, bytes(8)),
            low_voltage.name(self._settings.name or low_voltage.DEFAULT_NAME),
            Frame(_BATTERY_ID, 2 * _UNUSED + low_voltage.unsigned(report.capacity_ah) + _UNUSED),
        ]
