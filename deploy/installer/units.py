"""Plans the units, and the drop-in with what this pack needs of them."""

import grp
import hashlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from installer.changes import File
from installer.host import HIDDEN_FOLDERS, SERVICE, Host, InstallError, is_under
from installer.needs import Needs

# systemd reads drop-ins in the order of their names, so the owner's override.conf overrules this one.
DROP_IN = "10-pack.conf"
HEADING = "# deploy/install writes this from the pack file. Make your own changes with `systemctl edit`.\n"
_ALLOWED_PORT = re.compile(r"/dev/(tty(USB|ACM|AMA|S)\d+|serial\d|serial/by-(id|path)/.*)")


def plan_units(host: Host, program: Path, needs: Needs, settings: dict[Path, File]) -> dict[Path, File]:
    shipped, files = program / "share/bms", {}
    for unit in sorted(shipped.glob("*.service")):
        installed, original = host.units / unit.name, host.program / "share/bms" / unit.name
        unedited = installed.exists() and original.exists() and installed.read_bytes() == original.read_bytes()
        files[installed] = File(unit.read_bytes(), keeps_copy=not unedited)
    # With this line, a pack file that was edited in place changes the drop-in, and so restarts the service.
    digest = hashlib.sha256(b"".join(file.content for file in settings.values())).hexdigest()
    parts = [f"{HEADING}# Settings: {digest[:16]}\n"]
    if needs.network:
        parts.append(_without_comments(shipped / "network.conf"))
    if "bluetooth" in needs.extras:
        if host.attempt("getent", "group", "bluetooth").returncode:
            raise InstallError("The pack has a board on Bluetooth, and BlueZ is missing. Run `sudo apt install bluez`.")
        parts.append(_without_comments(shipped / "bluetooth.conf"))
    if lines := [line for port in needs.ports for line in _port_lines(port)]:
        parts.append("\n".join(["[Service]", *dict.fromkeys(lines), ""]))
    return files | {host.units / f"{SERVICE}.d" / DROP_IN: File("\n".join(parts).encode())}


def device_notes(needs: Needs) -> Iterator[str]:
    for port in needs.ports:
        if not os.path.exists(port):
            yield f"{port} is absent. The service waits for it."
        elif (status := os.stat(port)).st_gid == 0 and status.st_mode & 0o006 != 0o006:
            yield f'Only root may open {port}. Give it a udev rule with GROUP="dialout", MODE="0660".'
    for bus in needs.other_buses:
        yield f"{bus} needs its driver in /opt/bms, and a DeviceAllow= for its device from `systemctl edit bms`."


def _without_comments(path: Path) -> str:
    return re.sub(r"(?m)^#.*\n", "", path.read_text("utf-8"))


def _port_lines(port: str) -> Iterator[str]:
    if not port.startswith("/") or is_under(port, HIDDEN_FOLDERS):
        raise InstallError(f"{port}: the service cannot reach this port. Name it by its path under /dev.")
    device = os.path.realpath(port)
    if device.startswith("/dev/") and not _ALLOWED_PORT.fullmatch(device):
        if not re.fullmatch(r"[\w/:.+@=,-]+", device, re.ASCII):
            raise InstallError(f"{port!r}: a unit cannot name this port. Give its plain name, such as /dev/ttyUSB0.")
        yield f"DeviceAllow={device} rw"
    group_id = os.stat(device).st_gid if os.path.exists(device) else 0
    if group_id and group_id not in [group.gr_gid for group in grp.getgrall() if group.gr_name == "dialout"]:
        yield f"SupplementaryGroups={group_id}"
