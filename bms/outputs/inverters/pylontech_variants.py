"""The dialects that add to Pylontech's, or give its spare bytes a meaning. Every frame has 8 bytes."""

import math

import numpy as np

from bms.outputs.inverters import low_voltage, pylontech
from bms.outputs.inverters.details import NO_DETAILS, Details
from bms.outputs.inverters.low_voltage import signed, unsigned
from bms.outputs.inverters.report import Report
from hal.interface import Frame

_MODULES_ID, _FIRST_PLACE_ID, _CAPACITY_ID = 0x372, 0x374, 0x379


class SolArk(pylontech.Pylontech):
    def frames(self, report: Report, details: Details = NO_DETAILS) -> list[Frame]:
        return _padded([*super().frames(report), Frame(_CAPACITY_ID, unsigned(details.capacity_ah))])


class PylontechV2(SolArk):
    def frames(self, report: Report, details: Details = NO_DETAILS) -> list[Frame]:
        online = self._settings.modules
        counts = online, online * (not report.may_charge), online * (not report.may_discharge), 0
        added = [low_voltage.alarms(report), Frame(_MODULES_ID, b"".join(map(unsigned, counts)))]
        if extremes := low_voltage.extremes(report):
            added += [*extremes, *_places_of_extremes(details)]
        return super().frames(report, details) + _padded(added)


class LuxPower(pylontech.Pylontech):
    def frames(self, report: Report, details: Details = NO_DETAILS) -> list[Frame]:
        cells_v = low_voltage.ends_v(report, details)
        coldest_c, warmest_c = low_voltage.ends_c(report)
        frames = {frame.can_id: frame.data for frame in super().frames(report)}
        for can_id, start, tail in (
            (low_voltage.CHARGE_ID, 4, unsigned(cells_v[1], 0.001) + unsigned(cells_v[0], 0.001)),
            (low_voltage.MEASURED_ID, 4, signed(warmest_c, 0.1) + signed(coldest_c, 0.1)),
            (pylontech.FLAGS_ID, 5, unsigned(details.capacity_ah)),
            (pylontech.REQUESTS_ID, 2, unsigned(details.cycles)),
        ):
            if can_id in frames:
                frames[can_id] = frames[can_id][:start] + tail
        if math.isnan(cells_v[0]):  # It has no mark for unknown, and any number would read as a cell's.
            frames.pop(low_voltage.CHARGE_ID, None)
        return _padded([Frame(*each) for each in frames.items()])


def _places_of_extremes(details: Details) -> list[Frame]:
    """The numbers of the lowest and highest cell and of the coldest and warmest sensor, as text."""
    readings = details.cells_v, details.temperatures_c
    if any(np.isnan(values).all() for values in readings):
        return []
    places = (find(values) + 1 for values in readings for find in (np.nanargmin, np.nanargmax))
    return [Frame(can_id, b"%d" % place) for can_id, place in enumerate(places, _FIRST_PLACE_ID)]


def _padded(frames: list[Frame]) -> list[Frame]:
    return [frame._replace(data=frame.data.ljust(8, b"\0")) for frame in frames]
