"""Why a device cannot be opened, found without opening it."""

import contextlib
import grp
import os
from collections.abc import Iterator
from pathlib import Path

from bms.pack.file import CanSource, Pack, SerialSource
from hal.can.link import DEFAULT_BITRATE

NETWORK_INTERFACES = Path("/sys/class/net")
STABLE_PORTS = Path("/dev/serial/by-id")
_UP = 0x1


def access_problems(pack: Pack) -> Iterator[str]:
    output = pack.output
    sources = [source for part in (pack, *pack.strings) for source in part.sources]
    ports = [source.port for source in sources if isinstance(source, SerialSource)]
    bitrates = {output.inverter_bus: output.inverter_settings.bitrate, output.can: output.bitrate}
    bitrates |= {source.bus: source.bitrate for source in sources if isinstance(source, CanSource)}
    for bus, bitrate in bitrates.items():
        interface, _, channel = (bus or "").partition(":")
        if interface == "socketcan" and channel:
            yield from _interface_problems(channel, bitrate or DEFAULT_BITRATE)
        elif interface == "slcan":
            ports.append(channel.partition("@")[0])
    for port in dict.fromkeys(ports):
        if port.startswith("/"):
            yield from _port_problems(port)


def plugged_ports() -> list[str]:
    return sorted(map(str, STABLE_PORTS.glob("*")))


def _port_problems(port: str) -> Iterator[str]:
    try:
        group_id = os.stat(port).st_gid
    except OSError as error:
        others = ", ".join(plugged_ports())
        yield f"{port}: {error.strerror}; plug the adapter in, or " + (
            f"name one that is: {others}" if others else "mend the path"
        )
        return
    if os.access(port, os.R_OK | os.W_OK):
        return
    group = str(group_id)
    with contextlib.suppress(KeyError):
        group = grp.getgrgid(group_id).gr_name
    if group_id == 0 or group_id in os.getgroups():  # Joining the group would be unwise, or no help.
        mend = 'give it a udev rule with GROUP="dialout", MODE="0660", and be in that group'
    else:
        mend = f"run `sudo usermod -aG {group} $USER`, then log in again"
    yield f"{port}: this user has no permission to read and write it; {mend}"


def _interface_problems(name: str, bitrate: int) -> Iterator[str]:
    try:
        flags = int((NETWORK_INTERFACES / name / "flags").read_text(), 16)
    except (OSError, ValueError):
        yield f"{name}: no such interface; plug the adapter in or enable the CAN hat, and find its name in `ip link`"
        return
    if not flags & _UP:
        timing = "" if name.startswith("vcan") else f" type can bitrate {bitrate} restart-ms 100"
        yield f"{name}: is down; run `sudo ip link set {name} up{timing}`"
