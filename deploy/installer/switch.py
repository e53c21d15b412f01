"""Puts a checked plan into effect. All that can be done while the old service runs is done before it is stopped."""

import os
from functools import partial
from pathlib import Path
from typing import NamedTuple

from installer.buses import Bus, is_up_at
from installer.changes import Changes, File
from installer.host import SERVICE, USER, Host, InstallError
from installer.units import DROP_IN

_JOURNAL_LINES = 12


class Plan(NamedTuple):
    files: dict[Path, File]  # none without a pack file
    buses: list[Bus]
    has_new_program: bool


def switch(host: Host, plan: Plan, changes: Changes) -> None:
    """If it raises, `changes.undo` brings the old service back."""
    changes.link(host.command, host.program / "bin/bms")
    if plan.has_new_program:
        os.sync()  # A power cut must not leave the new name on files that are not on the disk yet.
    if not plan.files:
        _swap_program(host, plan, changes)
        return
    state = host.unit_property(SERVICE, "ActiveState")
    was_running = state == "active"
    restarts: list[str] = []

    def resume() -> None:
        host.run("systemctl", "daemon-reload")
        for unit in restarts:
            host.attempt("systemctl", "restart" if host.unit_is("enabled", unit) else "stop", unit)
        if was_running:
            host.run("systemctl", "start", SERVICE)
        elif state == "activating":  # It was trying again and again, and goes back to that.
            host.run("systemctl", "start", "--no-block", SERVICE)

    changes.on_undo(resume)
    if host.attempt("getent", "passwd", USER).returncode:
        host.run("useradd", "--system", "--no-create-home", "--user-group", "--groups", "dialout", USER)
        changes.on_undo(partial(host.run, "userdel", USER))
        changes.said.append(f"Made the user {USER}.")
    written = [path for path, file in plan.files.items() if changes.write(path, file)]
    _set_buses(host, plan.buses, changes)
    host.run("systemctl", "daemon-reload")
    _enable(host, SERVICE, changes)
    due = [bus.unit for bus in plan.buses if _enable_bus(host, bus, changes)]
    if was_running and not (written or due or plan.has_new_program):
        changes.said.append("The service is up to date, and was not restarted.")
        return
    host.run("systemctl", "stop", SERVICE)
    _swap_program(host, plan, changes)
    for unit in due:
        restarts.append(unit)
        host.run("systemctl", "restart", unit, mend=f"Check the bit rate; `journalctl -u '{unit}'` has the cause.")
    changes.on_undo(partial(host.run, "systemctl", "stop", SERVICE))
    _start(host)
    changes.said.append(f"{'Restarted' if was_running else 'Started'} the service, and it is ready.")


def _swap_program(host: Host, plan: Plan, changes: Changes) -> None:
    if not plan.has_new_program:
        return
    if upgrades := host.program.exists():
        changes.rename(host.program, host.old_program)
    changes.rename(host.new_program, host.program)
    changes.said.append(f"{'Upgraded' if upgrades else 'Installed'} the program in {host.program}.")


def _set_buses(host: Host, buses: list[Bus], changes: Changes) -> None:
    """An interface that an earlier pack file used stays up until the next boot."""
    drop_ins = {host.units / f"{bus.unit}.d" / DROP_IN: bus.drop_in for bus in buses}
    for path in sorted(host.units.glob(f"bms-can@*.service.d/{DROP_IN}")):
        if path not in drop_ins:
            unit = path.parent.name.removesuffix(".d")
            host.run("systemctl", "disable", unit)
            changes.on_undo(partial(host.run, "systemctl", "enable", unit))
            changes.said.append(f"Disabled {unit}.")
            changes.remove(path)
    for path, file in drop_ins.items():
        changes.write(path, file)


def _enable(host: Host, unit: str, changes: Changes) -> None:
    if not host.unit_is("enabled", unit):
        host.run("systemctl", "enable", unit)
        changes.on_undo(partial(host.run, "systemctl", "disable", unit))
        changes.said.append(f"Enabled {unit}.")


def _enable_bus(host: Host, bus: Bus, changes: Changes) -> bool:
    """Whether its unit must be restarted."""
    _enable(host, bus.unit, changes)
    bitrate = host.unit_variable(bus.unit, "BITRATE")
    if bus.stated_bitrate and bitrate != str(bus.stated_bitrate):
        changes.said.append(f"Your own drop-in for {bus.unit} overrules the pack file's {bus.stated_bitrate} bit/s.")
    if not bus.is_present:  # To start its unit would wait for it.
        changes.said.append(f"{bus.interface} is absent. It is set to {bitrate} bit/s when it appears.")
        return False
    if host.unit_is("active", bus.unit) and is_up_at(host, bus, bitrate):
        return False
    changes.said.append(f"Brought {bus.interface} up at {bitrate} bit/s.")
    return True


def _start(host: Host) -> None:
    """systemctl returns once the service has said that it is ready."""
    shown = host.attempt("journalctl", "--lines=1", "--output=cat", "--show-cursor").stdout
    _, found, cursor = shown.rpartition("-- cursor: ")
    if host.attempt("systemctl", "start", SERVICE).returncode:
        since = [f"--after-cursor={cursor.strip()}"] * bool(found)
        host.attempt("journalctl", "--sync")
        journal = host.attempt("journalctl", f"--unit={SERVICE}", "--output=cat", *since).stdout
        lines = (f"    {line}" for line in journal.splitlines()[-_JOURNAL_LINES:])
        raise InstallError("\n".join(["The service did not become ready:", *lines]))
