"""Plays a pack file's devices on a CAN bus and on serial ports, for `bms plant`."""

import contextlib
from collections.abc import Callable, Sequence

from bms.pack.file import CanSource, Pack, SerialSource, load_pack
from bms.plant.closed_loop import LimitReader
from bms.runtime.devices import bus_options, signal_map
from hal.boards.serial_emulator import EmulatedDevice, SerialEmulator
from hal.can.link import CanLink
from hal.can.signals import SignalMap
from hal.errors import InputError
from hal.interface import Clock, Quantity, Reported, Sample
from hal.virtual.follower import Follower

_SENSOR_PACK = "bench-can"  # whose frames are sent for a pack file with no CAN source

Heard = Sequence[list[Sample] | None]  # for each of the `parts_of` a pack; None while it is unplugged
Player = Callable[[Heard], None]


def parts_of(pack: Pack) -> list[Pack]:
    """Those that have devices: a bank's strings and then its shunt, or else the pack itself."""
    return [*pack.strings, *[pack] * bool(pack.sources)] if pack.strings else [pack]


def signal_maps(pack: Pack) -> list[list[SignalMap]]:
    """For each part."""
    if not (pack.strings or _can_sources(pack)):
        series, pack = pack.series, load_pack(_SENSOR_PACK)
        pack.series = series
    parts = parts_of(pack)
    maps = [[signal_map(part, source) for source in _can_sources(part)] for part in parts]
    can_ids = [can_id for own in maps for can_id in {can_id for signals in own for can_id in signals.can_ids}]
    if len(can_ids) != len(set(can_ids)):
        raise InputError(f"{pack.path}: two strings send the same CAN IDs, but --can is one bus; give each its own IDs")
    return maps


def can_player(
    pack: Pack,
    maps: list[list[SignalMap]],
    bus: str,
    follower: Follower | None,
    clock: Clock,
    stack: contextlib.ExitStack,
) -> Player:
    options = bus_options(pack, [source for part in parts_of(pack) for source in _can_sources(part)])
    if any(signals.needs_fd for own in maps for signals in own):
        options.setdefault("fd", True)
    readers = [LimitReader(follower, pack.output.base_id)] if follower else []
    link = stack.enter_context(contextlib.closing(CanLink(bus, clock, readers, options)))

    def play(heard: Heard) -> None:
        parts = zip(maps, heard, strict=True)
        link.send([frame for own, samples in parts for signals in own for frame in signals.encode(samples or [])])

    return play


def serial_players(pack: Pack, ports: list[str], clock: Clock, stack: contextlib.ExitStack) -> list[Player]:
    """A bank's sources that name one port share one of `ports`."""
    parts = parts_of(pack)
    roles = [
        (index, source, part.quantities_of(source))
        for index, part in enumerate(parts)
        for source in part.sources
        if isinstance(source, SerialSource)
    ]
    if not (roles or pack.strings):
        roles = [(0, SerialSource(port=""), set(Quantity))]
    lines = [source.port if pack.strings else str(number) for number, (_, source, _) in enumerate(roles)]
    if len(ports) != len(set(lines)):
        raise InputError(
            f"{pack.path}: has {len(set(lines))} serial {'port' if pack.strings else 'device'}(s) to play, "
            f"but {len(ports)} port(s) are named; give --serial once for each, in the file's order"
        )
    port_of = dict(zip(dict.fromkeys(lines), ports, strict=True))
    emulators: dict[str, SerialEmulator] = {}
    players = []
    for line, (index, source, taken) in zip(lines, roles, strict=True):
        rated_ah = sum(each.load_cell().rated_ah * each.parallel for each in parts[index].strings or [parts[index]])
        if line in emulators:
            device = emulators[line].join(source.board, source.calibration, rated_ah)
        else:
            emulator = SerialEmulator(port_of[line], clock, source.baud, source.board, source.calibration, rated_ah)
            emulators[line], device = stack.enter_context(contextlib.closing(emulator)), emulator.device
        players.append(_serial_player(device, index, source, taken))
    return players


def _serial_player(device: EmulatedDevice, index: int, source: SerialSource, taken: set[Quantity]) -> Player:
    # A board sends all that it has.
    sent = {*source.board.quantities, Reported.BOARD_SOC} if source.board.reply else taken

    def play(heard: Heard) -> None:
        if (samples := heard[index]) is None:
            device.unplug()
        else:
            device.play(sample for sample in samples if sample.quantity in sent)

    return play


def _can_sources(pack: Pack) -> list[CanSource]:
    return [source for source in pack.sources if isinstance(source, CanSource)]
