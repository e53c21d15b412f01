"""Plans which SocketCAN interfaces `bms-can@` brings up, and at which bit rate."""

import json
import re
from typing import Any, NamedTuple

from installer.changes import File
from installer.host import Host, InstallError
from installer.needs import Needs
from installer.units import HEADING

DEFAULT_BITRATE = 500_000


class Bus(NamedTuple):
    interface: str
    stated_bitrate: int | None
    is_present: bool

    @property
    def unit(self) -> str:
        return "bms-can@{}.service".format(self.interface.replace("-", r"\x2d"))

    @property
    def drop_in(self) -> File:
        return File(f"{HEADING}[Service]\nEnvironment=BITRATE={self.stated_bitrate or DEFAULT_BITRATE}\n".encode())


def plan_buses(host: Host, needs: Needs) -> tuple[list[Bus], list[str]]:
    """With a note on each that is left alone."""
    buses, notes = [], []
    for name, bitrate in needs.bitrates.items():
        if not re.fullmatch(r"\w[\w.-]{0,14}", name, re.ASCII):
            raise InstallError(f"{needs.path}: {name!r} is no name of an interface. Find it with `ip link`.")
        link = _link(host, name)
        details = link.get("linkinfo", {})
        timing = details.get("info_data", {})
        bus = Bus(name, bitrate, bool(link))
        if name.startswith(("vcan", "vxcan", "slcan")) or (link and details.get("info_kind") != "can"):
            notes.append(f"Left {name} for you to bring up, since bms-can@ is only for a CAN controller.")
        elif "FD" in timing.get("ctrlmode", ()):
            notes.append(f"Left {name} for you to bring up, since bms-can@ does not set up CAN FD.")
        else:
            present = timing.get("bittiming", {}).get("bitrate", DEFAULT_BITRATE)
            # A bus that works at a rate set by other means must not be cut off by a default.
            if not bitrate and present != DEFAULT_BITRATE and not host.unit_is("enabled", bus.unit):
                raise InstallError(
                    f"{needs.path}: {name} is set to {present} bit/s, and a bus with no `bitrate` would be set to "
                    f"{DEFAULT_BITRATE}. State its `bitrate`."
                )
            buses.append(bus)
    return buses, notes


def is_up_at(host: Host, bus: Bus, bitrate: str) -> bool:
    link = _link(host, bus.interface)
    present = link.get("linkinfo", {}).get("info_data", {}).get("bittiming", {}).get("bitrate")
    return "UP" in link.get("flags", ()) and str(present) == bitrate


def _link(host: Host, name: str) -> dict[str, Any]:
    """Empty if it is absent."""
    done = host.attempt("ip", "-details", "-json", "link", "show", "dev", name)
    return {} if done.returncode else json.loads(done.stdout)[0]
