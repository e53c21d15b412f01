"""Opens what a pack file names."""

import contextlib
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

from bms.loop.ticks import Assembler
from bms.outputs.inverters.rs485_port import Rs485Port
from bms.outputs.inverters.setup import check_inverter
from bms.pack.can_ids import ID_COUNT
from bms.pack.file import AnySource, BluetoothSource, BusSettings, CanSource, Pack, SerialSource, TableSource
from bms.plant.build import make_virtual_pack
from hal.boards.capture import Wiretap
from hal.boards.serial_link import SerialLink
from hal.can.dbc import Dbc
from hal.can.link import CanLink, split_bus
from hal.can.nissan_leaf import LeafMap
from hal.can.signals import Decoder, SignalMap
from hal.errors import InputError
from hal.interface import Clock, Frame, Kind, Quantity, Sample, Sink, Source, Status
from hal.logs.can_log import can_log_samples
from hal.logs.replay import ReplaySource, table_samples
from hal.logs.table import open_table
from hal.virtual.follower import Follower
from hal.virtual.pack import VirtualPack

Opened = TypeVar("Opened", bound=Source)


class Devices(NamedTuple):
    sources: list[Source]
    can_output: Sink[Frame] | None
    followers: list[Follower]  # of the virtual sources that obey the limits
    inverter_output: Sink[Frame] | None = None

    @property
    def statuses(self) -> list[Status]:
        sinks = filter(None, [self.can_output, self.inverter_output])
        statuses = [source.status for source in self.sources] + [sink.status for sink in sinks]
        return list({id(status): status for status in statuses}.values())  # One link can be both.


class _Selection:
    """Passes on only what the pack takes from a source."""

    def __init__(self, source: Source, quantities: set[Kind]) -> None:
        self.status, self._source, self._quantities = source.status, source, quantities

    def read(self, now_s: float) -> list[Sample]:
        return [sample for sample in self._source.read(now_s) if sample.quantity in self._quantities]

    def close(self) -> None:
        self._source.close()


def open_devices(
    pack: Pack,
    clock: Clock,
    stack: contextlib.ExitStack,
    taps: Mapping[str, Decoder] | None = None,
    wiretaps: Mapping[str, Wiretap] | None = None,
    opened: Mapping[int, Source] | None = None,
) -> Devices:
    """`stack` closes them. A bus is opened once, however many sources and outputs share it.

    `taps` also get every frame of the bus that they are named for, and `wiretaps` every byte of their port.
    `opened` has the sources that a bank's strings share, by the `id` of their tables.
    """
    _check_has_sources(pack)

    def keep(device: Opened) -> Opened:
        stack.callback(device.close)
        return device

    maps: dict[str, list[SignalMap]] = defaultdict(list)
    sources: list[Source] = []
    followers: list[Follower] = []
    for source in pack.sources:
        if isinstance(source, CanSource) and source.bus:
            maps[source.bus].append(signal_map(pack, source))
        else:
            device = (opened or {}).get(id(source)) or keep(_open_source(pack, source, clock, wiretaps or {}))
            sources.append(_Selection(device, pack.taken_from(source)))
            if isinstance(device, VirtualPack) and device.follower:
                followers.append(device.follower)
    check_output(pack, maps)
    output, inverter, settings = pack.output.frames_bus, pack.output.inverter_bus, bus_users(pack)
    decoders = {bus: [*maps[bus], *([taps[bus]] if taps and bus in taps else [])] for bus in maps}
    links = {
        bus: keep(CanLink(bus, clock, decoders.get(bus, ()), bus_options(pack, settings[bus]))) for bus in settings
    }
    for bus in maps:
        for signals in maps[bus]:
            if isinstance(signals, LeafMap):
                signals.start_polling(links[bus].send)
    to_inverter: Sink[Frame] | None = links.get(inverter or "")
    if pack.output.inverter and not inverter:
        to_inverter = Rs485Port(pack.output.inverter_settings, clock)
        stack.callback(to_inverter.close)
    return Devices([*sources, *(links[bus] for bus in maps)], links.get(output or ""), followers, to_inverter)


def check_devices(pack: Pack, clock: Clock) -> None:
    """Checks the buses, DBCs and logs as `open_devices` does, but opens no hardware, which a service may be using."""
    _check_has_sources(pack)
    maps: dict[str, list[SignalMap]] = defaultdict(list)
    for source in pack.sources:
        if isinstance(source, CanSource) and source.bus:
            maps[source.bus].append(signal_map(pack, source))
        elif isinstance(source, CanSource | TableSource):
            _open_source(pack, source, clock, {}).close()
    check_output(pack, maps)
    for bus, users in bus_users(pack).items():
        split_bus(bus)
        bus_options(pack, users)


def bus_users(pack: Pack) -> dict[str, list[BusSettings]]:
    """The settings of every source and output, by its bus."""
    settings: dict[str, list[BusSettings]] = defaultdict(list)
    for source in pack.sources:
        if isinstance(source, CanSource) and source.bus:
            settings[source.bus].append(source)
    if output := pack.output.frames_bus:
        settings[output].append(pack.output)
    if inverter := pack.output.inverter_bus:
        own = BusSettings(bitrate=pack.output.inverter_settings.bitrate, options=pack.output.options)
        settings[inverter] += [own, pack.output] if inverter == pack.output.can else [own]
    return settings


def check_output(pack: Pack, maps: Mapping[str, list[SignalMap]]) -> None:
    """`maps` are those of the sources, by bus."""
    _check_ids(pack, maps.get(pack.output.frames_bus or "", []))
    if pack.output.inverter:
        sharing = maps.get(pack.output.inverter_bus or "", [])
        check_inverter(pack, (can_id for signals in sharing for can_id in signals.can_ids))


def signal_map(pack: Pack, source: CanSource) -> SignalMap:
    origin = f"{pack.path}: source[{pack.sources.index(source)}]."
    try:
        dbc = Dbc(Path(source.dbc))
    except InputError as error:
        raise InputError(f"{origin}dbc: {error}") from None
    arguments = dbc, source.signals, pack.series, origin
    signals = LeafMap(*arguments, source.leaf) if source.leaf else SignalMap(*arguments)
    signals.log_channel = source.log_channel
    return signals


def bus_options(pack: Pack, users: list[BusSettings]) -> dict[str, object]:
    merged: dict[str, object] = {}
    for user in users:
        for key, value in user.bus_options().items():
            if merged.setdefault(key, value) != value:
                raise InputError(f"{pack.path}: {key}: one bus is given both {merged[key]} and {value}; keep one")
    return merged


def make_assembler(pack: Pack, origin_s: float = 0.0) -> Assembler:
    cell_count = pack.series if Quantity.CELLS_V in pack.quantities else 0
    return Assembler(cell_count, pack.current_timeout_s, pack.voltage_timeout_s, origin_s)


def _check_has_sources(pack: Pack) -> None:
    if not (pack.sources or pack.strings):
        raise InputError(f'{pack.path}: source: missing; add a [[source]], such as one with type = "virtual"')


def _open_source(pack: Pack, source: AnySource, clock: Clock, wiretaps: Mapping[str, Wiretap]) -> Source:
    origin = f"{pack.path}: source[{pack.sources.index(source)}]"
    if isinstance(source, SerialSource):
        return SerialLink(source.port, clock, source.baud, source.board, source.calibration, wiretaps.get(source.port))
    if isinstance(source, BluetoothSource):
        from hal.bluetooth.link import BluetoothLink  # asyncio is slow to import

        return BluetoothLink(source.address, source.make, clock, source.calibration)
    if isinstance(source, CanSource):
        if not source.log:
            raise InputError(f'{origin}.bus: missing; add it, as in bus = "socketcan:can0"')
        status = Status(source.log)
        return ReplaySource(can_log_samples(Path(source.log), [signal_map(pack, source)], status), status)
    if isinstance(source, TableSource):
        table = open_table(source.log)
        if Quantity.CELLS_V in pack.quantities_of(source) and (table.cell_count or 1) != pack.series:
            raise InputError(
                f"{origin}: {source.log} has {table.cell_count} cell columns for {pack.series} cells; "
                'mend `series`, or set use = ["current", "pack_voltage", "temperatures"]'
            )
        status = Status(source.log)
        return ReplaySource(table_samples(table.blocks(), status), status)
    return make_virtual_pack(pack)[0]


def _check_ids(pack: Pack, maps_on_output: list[SignalMap]) -> None:
    for can_id in (can_id for signals in maps_on_output for can_id in signals.can_ids):
        if 0 <= can_id - pack.output.base_id < ID_COUNT:
            raise InputError(
                f"{pack.path}: output.base_id: the {ID_COUNT} IDs from {pack.output.base_id:#x} include {can_id:#x}, "
                "which a source on that bus sends; choose another base"
            )
