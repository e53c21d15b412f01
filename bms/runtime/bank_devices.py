"""Opens what a bank's pack file names."""

import contextlib
import itertools
import math
import os
from collections import defaultdict
from typing import NamedTuple

from bms.pack.file import BluetoothSource, CanSource, Pack, SerialSource, VirtualSource
from bms.plant.build_bank import make_virtual_bank
from bms.runtime.devices import Devices, check_output, open_devices, signal_map
from hal.boards.shared_port import SharedPort, Station, longest_round_s
from hal.can.signals import SignalMap
from hal.errors import InputError
from hal.interface import Clock, Source

Ports = dict[str, list[tuple[Pack, SerialSource]]]


class BankDevices(NamedTuple):
    whole: Devices  # with every source
    strings: list[list[Source]]
    shunt: list[Source]


def open_bank_devices(pack: Pack, clock: Clock, stack: contextlib.ExitStack) -> BankDevices:
    """`stack` closes them."""
    check_bank_devices(pack)
    opened: dict[int, Source] = {}
    for users in _shared_ports(pack).values():
        first = users[0][1]
        stations = [Station(first.port, source.board, source.calibration) for _, source in users]
        stack.callback(SharedPort(first.port, clock, first.baud, stations).close)
        opened |= {id(source): station for (_, source), station in zip(users, stations, strict=True)}
    parts = [*pack.strings, pack]
    virtual = [(n, s) for n, part in enumerate(parts) for s in part.sources if isinstance(s, VirtualSource)]
    followers = []
    if virtual:
        bank = make_virtual_bank(pack)[0]
        opened |= {id(source): bank.source(n, f"virtual {parts[n].name}") for n, source in virtual}
        followers = [bank.follower] if bank.follower else []
    *strings, own = (open_devices(part, clock, stack, opened=opened) for part in parts)
    sources = [source for devices in (*strings, own) for source in devices.sources]
    whole = own._replace(sources=sources, followers=followers)
    return BankDevices(whole, [devices.sources for devices in strings], own.sources)


def check_bank_devices(pack: Pack) -> None:
    """Two strings that read one device would each seem to carry its current."""
    for index, string in enumerate(pack.strings):
        if not string.sources:
            raise InputError(f"{pack.path}: string[{index}].source: missing; add a [[string.source]] for {string.name}")
    for users in _shared_ports(pack).values():
        _check_port(pack, users)
    maps: dict[str, list[SignalMap]] = defaultdict(list)
    readers: dict[str, Pack] = {}
    for part in (*pack.strings, pack):
        if sum(isinstance(source, VirtualSource) for source in part.sources) > 1:
            raise InputError(f"{pack.path}: source: {part.name} has several virtual ones; keep one")
        for source in part.sources:
            devices = [source.address.upper()] if isinstance(source, BluetoothSource) else []
            if isinstance(source, CanSource) and source.bus:
                maps[source.bus].append(signals := signal_map(part, source))
                devices = [f"{can_id:#x} on {source.bus}" for can_id in signals.can_ids]
            for device in devices:
                if (other := readers.setdefault(device, part)) is not part:
                    raise InputError(f"{pack.path}: {other.name} and {part.name} both read {device}; give each its own")
    check_output(pack, maps)


def slowest_round_s(pack: Pack) -> float:
    """Of the ports that boards share."""
    rounds_s = (longest_round_s(source.board for _, source in users) for users in _shared_ports(pack).values())
    return max(rounds_s, default=0.0)


def _shared_ports(pack: Pack) -> Ports:
    ports: Ports = defaultdict(list)
    for part in (*pack.strings, pack):
        for source in part.sources:
            if isinstance(source, SerialSource):
                ports[os.path.realpath(source.port)].append((part, source))
    return {port: users for port, users in ports.items() if len(users) > 1}


def _check_port(pack: Pack, users: list[tuple[Pack, SerialSource]]) -> None:
    place = f"{pack.path}: {users[0][1].port}"
    for _, source in users:
        if not source.board.addressing:
            raise InputError(f"{place}: {source.protocol} has no address to share a port by; give each its own adapter")
    for (one, its), (other, theirs) in itertools.combinations(users, 2):
        if (its.protocol, its.baud) != (theirs.protocol, theirs.baud):
            raise InputError(f"{place}: {one.name} and {other.name} differ in `protocol` or `baud`; use two adapters")
        if its.board.polls == theirs.board.polls:
            raise InputError(f"{place}: {one.name} and {other.name} have one `address`; set each board to its own")
    round_s = longest_round_s(source.board for _, source in users)
    for key in ("current_timeout_s", "voltage_timeout_s"):
        if any(getattr(part, key) < round_s for part, _ in users):
            raise InputError(
                f"{place}: asking its {len(users)} boards can take {round_s:.3g} s; "
                f"set `{key}` to {math.ceil(round_s) + 1} or more, or use more adapters"
            )
