"""The dialect of a Victron GX device's BMS-Can port. Every frame has 8 bytes, as a BYD battery's do."""

from bms.outputs.inverters import low_voltage
from bms.outputs.inverters.details import NO_DETAILS, Details
from bms.outputs.inverters.report import Report
from bms.pack.inverter_settings import InverterSettings
from hal.interface import Frame


class Victron:
    period_s = 0.5  # It gives up after 3 s without the limits.

    def __init__(self, settings: InverterSettings) -> None:
        self._settings = settings

    def frames(self, report: Report, details: Details = NO_DETAILS) -> list[Frame]:
        return [
            low_voltage.limits(report),
            *low_voltage.charge(report, bytes(4)),
            *low_voltage.measured(report, self._settings, report.modelled_c, bytes(2)),
            low_voltage.alarms(report),
            low_voltage.name(self._settings.name or low_voltage.DEFAULT_NAME),
            *low_voltage.extremes(report),
        ]
