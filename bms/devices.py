"""Opens what a pack file names."""

import contextlib
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from bms.frames import ID_COUNT
from bms.injection import Scenario
from bms.inverters.setup import check_inverter
from bms.model import CellString
from bms.pack import AnySource, BusSettings, CanSource, Pack, SerialSource, TableSource
from bms.plant.battery import Battery
from bms.plant.charger import Charger
from bms.plant.house import House, HouseSpec
from bms.plant.settings import Virtual
from bms.plant.sun import Sun, SunSpec
from bms.ticks import Assembler
from hal.can_link import CanLink
from hal.can_log import can_log_samples
from hal.can_signals import Decoder, SignalMap
from hal.dbc import Dbc
from hal.errors import InputError
from hal.follower import Follower
from hal.interface import Clock, Floats, Frame, Kind, Quantity, Sample, Sink, Source, Status
from hal.load import Load
from hal.nissan_leaf import LeafMap
from hal.replay import ReplaySource, table_samples
from hal.serial_link import SerialLink
from hal.virtual import Demand, VirtualPack

Opened = TypeVar("Opened", bound=Source)

_LEAST_SOH = 0.05
_MISSED_FRAMES, _LEAST_SILENCE_S = 3, 2.0  # after which a virtual charger gives up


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
    pack: Pack, clock: Clock, stack: contextlib.ExitStack, taps: Mapping[str, Decoder] | None = None
) -> Devices:
    """`stack` closes them. A bus is opened once, however many sources and outputs share it.

    `taps` also get every frame of the bus that they are named for.
    """
    if not pack.sources:
        raise InputError(f'{pack.path}: source: missing; add a [[source]], such as one with type = "virtual"')

    def keep(device: Opened) -> Opened:
        stack.callback(device.close)
        return device

    maps: dict[str, list[SignalMap]] = defaultdict(list)
    settings: dict[str, list[BusSettings]] = defaultdict(list)
    sources: list[Source] = []
    followers: list[Follower] = []
    for source in pack.sources:
        if isinstance(source, CanSource) and source.bus:
            maps[source.bus].append(signal_map(pack, source))
            settings[source.bus].append(source)
        else:
            opened = keep(_open_source(pack, source, clock))
            sources.append(_Selection(opened, pack.taken_from(source)))
            if isinstance(opened, VirtualPack) and opened.follower:
                followers.append(opened.follower)
    if output := pack.output.frames_bus:
        settings[output].append(pack.output)
    check_output(pack, maps)
    if inverter := pack.output.inverter_bus:
        own = BusSettings(bitrate=pack.output.inverter_settings.bitrate, options=pack.output.options)
        settings[inverter] += [own, pack.output] if inverter == pack.output.can else [own]
    decoders = {bus: [*maps[bus], *([taps[bus]] if taps and bus in taps else [])] for bus in maps}
    links = {
        bus: keep(CanLink(bus, clock, decoders.get(bus, ()), bus_options(pack, settings[bus]))) for bus in settings
    }
    for bus in maps:
        for signals in maps[bus]:
            if isinstance(signals, LeafMap):
                signals.start_polling(links[bus].send)
    return Devices(
        [*sources, *(links[bus] for bus in maps)], links.get(output or ""), followers, links.get(inverter or "")
    )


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


def virtual_step_s(pack: Pack) -> float:
    return pack.virtual.step_s or min(pack.period_s, 0.1)


def make_virtual_pack(pack: Pack, temperature_count: int = 0) -> tuple[VirtualPack, CellString]:
    """The pack as its sensors show it, and as it truly is."""
    spec = pack.virtual
    # Separate streams, so that a change of sensors leaves the cells and the load as they were.
    cell_random, load_random, sensor_random, joint_random = np.random.default_rng(spec.seed).spawn(4)
    soc_z, capacity_z, resistance_z = np.clip(cell_random.standard_normal((3, pack.series)), -3, 3)
    cell = pack.load_virtual_cell().scaled(pack.parallel)
    capacity_scale = spec.capacity_scale * (1 + spec.capacity_spread * capacity_z)
    plant = CellString(
        cell,
        np.clip(spec.soc + spec.soc_spread * soc_z, 0, 1),
        capacity_scale=capacity_scale,
        resistance_scale=spec.resistance_scale * (1 + spec.resistance_spread * resistance_z),
        ambient_c=spec.ambient_c,
        setting=spec.model,
        ageing=1.0 if spec.ageing is None else spec.ageing,
        **{key: _wear(pack, key) for key in ("lli", "lam_n", "lam_p", "added_ohm")},
    )
    if (soh := plant.capacity_ah / (capacity_scale * cell.capacity_ah)).min() < _LEAST_SOH:
        raise InputError(
            f"{pack.path}: virtual: cell {soh.argmin() + 1} has no capacity left, since its electrodes cannot hold "
            "its lithium; lower `lam_n` and `lam_p`, or raise `lli`"
        )
    silence_s = max(_LEAST_SILENCE_S, _MISSED_FRAMES * max(pack.period_s, pack.output.period_s))
    battery = Battery(plant, _joints_ohm(pack, joint_random), spec.balancer, spec.site)
    sensed = VirtualPack(
        battery,
        _demand(spec, battery, cell.capacity_ah, load_random),
        {quantity: getattr(spec, quantity.value) for quantity in Quantity},
        sensor_random,
        step_s=virtual_step_s(pack),
        temperature_count=temperature_count or spec.temperature_sensors,
        disturbance=Scenario(spec.fault, plant, cell) if spec.fault else None,
        follower=Follower(spec.load.lag_s, silence_s) if spec.load.obeys_limits else None,
    )
    return sensed, plant


def _joints_ohm(pack: Pack, random: "np.random.Generator") -> Floats:
    spec = pack.virtual
    joints_ohm = spec.busbar_ohm * (1 + spec.busbar_spread * np.clip(random.standard_normal(pack.series), -3, 3))
    for link in spec.link:
        joints_ohm[link.cell - 1] += link.ohm
    return joints_ohm


def _demand(spec: Virtual, battery: Battery, capacity_ah: float, random: "np.random.Generator") -> Demand:
    sun_random, house_random = random.spawn(2)
    sun, house = Sun(spec.sun or SunSpec(), spec.site, sun_random), House(spec.house or HouseSpec(), house_random)

    def home_a(time_s: float) -> float:
        return (house.power_w(time_s) - sun.power_w(time_s)) / battery.pack_v

    load = Load(spec.load, capacity_ah, random, home_a if spec.load.profile == "solar" else None)
    return Charger(spec.charger, load, battery, capacity_ah) if spec.charger else load


def _wear(pack: Pack, key: str) -> Floats:
    values = np.full(pack.series, getattr(pack.virtual, key), dtype=float)
    for aged in pack.virtual.aged:
        if (value := getattr(aged, key)) is not None:
            values[np.array(aged.cell_numbers) - 1] = value
    return values


def _open_source(pack: Pack, source: AnySource, clock: Clock) -> Source:
    origin = f"{pack.path}: source[{pack.sources.index(source)}]"
    if isinstance(source, SerialSource):
        return SerialLink(source.port, clock, source.baud, source.board, source.calibration)
    if isinstance(source, CanSource):
        if not source.log:
            raise InputError(f'{origin}.bus: missing; add it, as in bus = "socketcan:can0"')
        status = Status(source.log)
        return ReplaySource(can_log_samples(Path(source.log), [signal_map(pack, source)], status), status)
    if isinstance(source, TableSource):
        from hal.table import open_table  # A live pack has no need of its memory.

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
