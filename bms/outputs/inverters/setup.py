"""Checks that a pack suits its inverter, and makes the sender."""

import logging
import os
from collections.abc import Callable, Iterable

from bms.estimation.estimate import Estimate
from bms.loop.cycle import Result
from bms.outputs.inverters import low_voltage, pylontech_rs485, sma
from bms.outputs.inverters.details import details_of, learnt_details
from bms.outputs.inverters.dronecan import DroneCan
from bms.outputs.inverters.opening import Opening
from bms.outputs.inverters.pylontech import Pylontech
from bms.outputs.inverters.pylontech_variants import LuxPower, PylontechV2, SolArk
from bms.outputs.inverters.report import Reporter
from bms.outputs.inverters.sender import Encoder, Sender
from bms.outputs.inverters.victron import Victron
from bms.pack.can_ids import ID_COUNT
from bms.pack.file import Pack, SerialSource
from bms.pack.inverter_settings import SERIAL_DIALECT, InverterSettings
from hal.errors import InputError
from hal.interface import Frame, Sink

ENCODERS: dict[str, Callable[[InverterSettings], Encoder]] = {
    "pylontech": Pylontech,
    "pylontech-v2": PylontechV2,
    "luxpower": LuxPower,
    "sol-ark": SolArk,
    SERIAL_DIALECT: pylontech_rs485.PylontechRs485,
    "sma": sma.Sma,
    "victron": Victron,
    "dronecan": DroneCan,
}
_LEAST_STALL_S, _MISSED_TICKS = 2.0, 3

log = logging.getLogger(__name__)


def make_reporter(pack: Pack) -> Reporter:
    plan = pack.charge_plan()
    return Reporter(pack.series, plan.absorption_v, plan.discharge_v)


def make_encoder(pack: Pack) -> Encoder:
    return ENCODERS[str(pack.output.inverter)](pack.output.inverter_settings)


def make_sender(pack: Pack, sink: Sink[Frame], restored: Estimate) -> Sender:
    """It sends before the first tick, so a ride-through must come from the `restored` estimate."""
    reporter = make_reporter(pack)
    reporter.first = reporter.first.riding(restored.discharge_ride_through_a, restored.discharge_ride_through_s)
    stall_s = max(_LEAST_STALL_S, _MISSED_TICKS * pack.period_s)
    return Sender(sink, make_encoder(pack), reporter, stall_s, learnt_details(restored))


def make_teller(pack: Pack) -> Callable[[Result], list[Frame]]:
    """Gives what a sender would send after each result, with the ticks for its clock."""
    reporter, encoder, opening = make_reporter(pack), make_encoder(pack), Opening()

    def tell(result: Result) -> list[Frame]:
        report = reporter.report(result)
        return encoder.frames(report, details_of(result)) if opening.admits(report, result.tick.time_s) else []

    return tell


def check_inverter(pack: Pack, source_ids: Iterable[int]) -> None:
    """Raises for what would be unsafe, and warns of the rest. `source_ids` are those read from the inverter's bus."""
    output, source_ids = pack.output, set(source_ids)
    place = f"{pack.path}: output.inverter"
    if output.inverter == SERIAL_DIALECT:
        _check_serial(pack, place)
        return
    if output.inverter_settings.port:
        raise InputError(f"{place}: {output.inverter} is sent on CAN; remove the port, or choose {SERIAL_DIALECT}")
    if not output.inverter_bus:
        raise InputError(f'{place}: has no bus; give --can, or add can = "socketcan:can0" to [output]')
    if output.inverter == "dronecan":
        return
    if taken := source_ids.intersection(low_voltage.CAN_IDS):
        raise InputError(
            f"{place}: a source on {output.inverter_bus} sends {min(taken):#x}, which the inverter would also obey; "
            "give the inverter its own bus, as `can` in [output.inverter_settings]"
        )
    own_ids = range(output.base_id, output.base_id + ID_COUNT)
    if output.frames_bus == output.inverter_bus and set(own_ids).intersection(low_voltage.CAN_IDS):
        raise InputError(f"{pack.path}: output.base_id: its IDs include the inverter's; choose another base")
    charge_v = make_reporter(pack).first.charge_v
    if charge_v > (largest_v := low_voltage.LARGEST_SIGNED * output.inverter_settings.voltage_step_v):
        log.warning(
            "%s: the pack's voltage is sent as %g V at most; if the inverter takes it, set voltage_step_v = 0.1 in "
            "[output.inverter_settings]",
            *(place, largest_v),
        )
    if output.inverter != "sma":
        return
    outside = (
        f"{place}: the pack charges to {charge_v:.1f} V, and an SMA takes only {sma.LOWEST_CHARGE_V:g} to "
        f"{sma.HIGHEST_CHARGE_V:g} V; check `series` and `limits.charge_v`"
    )
    if charge_v < sma.LOWEST_CHARGE_V:  # It would overcharge the pack to some earlier value.
        raise InputError(outside)
    if charge_v > sma.HIGHEST_CHARGE_V:
        log.warning("%s", outside)
    if source_ids:
        log.warning("%s: SMA allows no other device on its bus; give it its own, in [output.inverter_settings]", place)


def _check_serial(pack: Pack, place: str) -> None:
    settings = pack.output.inverter_settings
    if not settings.port:
        raise InputError(f"{place}: has no port; give --inverter-port, or add `port` to [output.inverter_settings]")
    if settings.can:
        raise InputError(f"{place}: {SERIAL_DIALECT} uses no bus; remove `can` from [output.inverter_settings]")
    sources = (source for part in (pack, *pack.strings) for source in part.sources)
    taken = {os.path.realpath(source.port) for source in sources if isinstance(source, SerialSource)}
    if os.path.realpath(settings.port) in taken:
        raise InputError(f"{place}: a source is read on {settings.port}; give the inverter an adapter of its own")
    if (charge_v := make_reporter(pack).first.charge_v) > pylontech_rs485.LARGEST_V:
        raise InputError(
            f"{place}: the pack charges to {charge_v:.1f} V, and {SERIAL_DIALECT} carries at most "
            f"{pylontech_rs485.LARGEST_V:.1f} V; check `series`"
        )
