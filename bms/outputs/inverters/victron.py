"""The dialect of a Victron GX device's BMS-Can port. Every frame has 8 bytes, as a BYD battery's do."""

import math

from bms.constants import KELVIN_AT_0_C
from bms.outputs.inverters import low_voltage
from bms.outputs.inverters.report import Report
from bms.pack.inverter_settings import InverterSettings
from hal.interface import Frame

_EXTREMES_ID = 0x373


class Victron:
    period_s = 0.5  # It gives up after 3 s without the limits.

    def __init__(self, settings: InverterSettings) -> None:
        self._settings = settings

    def frames(self, report: Report) -> list[Frame]:
        return [
            low_voltage.limits(report),
            *low_voltage.charge(report, bytes(4)),
            *low_voltage.measured(report, self._settings, report.modelled_c, bytes(2)),
            low_voltage.alarms(report),
            low_voltage.name(self._settings.name or low_voltage.DEFAULT_NAME),
            *_extremes(report),
        ]


def _extremes(report: Report) -> list[Frame]:
    values = [*(1000 * cell_v for cell_v in report.cells_v), *(KELVIN_AT_0_C + each for each in report.temperatures_c)]
    return [] if any(map(math.isnan, values)) else [Frame(_EXTREMES_ID, b"".join(map(low_voltage.unsigned, values)))]
