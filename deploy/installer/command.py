"""Install or upgrade the bms service from a pack file.

Without a pack file it upgrades with the installed one. If there is none yet, it installs only the `bms` command, so
that `bms init` can write one.

examples:
  sudo deploy/install my-pack.toml
  sudo deploy/install
  sudo deploy/install my-pack.toml --wheels dist/wheels
"""

import argparse
import fcntl
import os
import shutil
import signal
import sys
from pathlib import Path

from installer.buses import Bus, plan_buses
from installer.changes import Changes, File
from installer.host import SERVICE, Host, InstallError
from installer.needs import ask
from installer.program import Program
from installer.settings import plan_settings
from installer.switch import Plan, switch
from installer.units import device_notes, plan_units

CHECKOUT = Path(__file__).resolve().parents[2]
_NICENESS = 10  # A build must not hold up the service that still runs.


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="deploy/install", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pack", metavar="PACK.toml", nargs="?", type=Path, help="it is copied, with the files it names")
    parser.add_argument("--wheels", metavar="DIR", type=Path, help="install from these wheels, with no compiler")
    args = parser.parse_args()
    try:
        _take_machine()
        print(*install(Host(), args.pack, args.wheels and args.wheels.absolute()), sep="\n")
    except InstallError as error:
        print(f"install: {error}", file=sys.stderr)
        return 2
    return 0


def _take_machine() -> None:
    if os.geteuid():
        raise InstallError("This needs root. Run it with sudo.")
    if not os.path.isdir("/run/systemd/system"):
        raise InstallError("systemd is not running here. Install with pip, and start `bms run` by other means.")
    os.umask(0o022)
    os.nice(_NICENESS)
    os.environ["PATH"] = os.getenv("PATH", os.defpath) + ":/usr/sbin:/sbin"  # `su` leaves them out.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # A lost SSH connection must not leave the service stopped.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    os.makedirs("/opt", exist_ok=True)
    try:
        fcntl.flock(os.open("/opt", os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InstallError("Another install is under way. Wait for it to end.") from None


def install(host: Host, pack: Path | None, wheels: Path | None) -> list[str]:
    """Returns what it did."""
    if pack and not pack.is_file():
        raise InstallError(f"{pack}: no such pack file. Check the path. Without one, this installs `bms init`.")
    pack = pack or (host.pack if host.pack.exists() else None)
    changes = Changes()
    try:
        _tidy(host)
        plan, notes = _prepare(host, pack, wheels)
        switch(host, plan, changes)
    except BaseException as error:
        ending = "What was changed is put back." if changes.said else "Nothing was changed."
        if failures := changes.undo():
            ending = "\n".join(["Not all could be put back; see `systemctl status bms`.", *map(str, failures)])
        if not isinstance(error, InstallError | OSError | KeyboardInterrupt):
            raise
        raise InstallError(f"{_in_words(error)}\n{ending}") from None
    finally:
        shutil.rmtree(host.new_program, ignore_errors=True)
    _tidy(host)
    os.sync()
    if not pack:
        return [*changes.said, *notes, "Write a pack file with `bms init`, and give it to this command."]
    status = host.unit_property(SERVICE, "StatusText")
    return [*changes.said, *notes, f"It reports `{status}`. Follow it with `journalctl -fu bms`."]


def _prepare(host: Host, pack: Path | None, wheels: Path | None) -> tuple[Plan, list[str]]:
    """It writes only in the new program's folder. The notes are for the owner."""
    program = Program(host, CHECKOUT, wheels)
    program.build()
    files: dict[Path, File] = {}
    buses: list[Bus] = []
    notes: list[str] = []
    if pack:
        needs = ask(host, program.python, pack.absolute())
        for extra in needs.extras:
            program.add_extra(extra)
        if program.is_new and needs.extras:  # With its extras, it can check more.
            needs = ask(host, program.python, pack.absolute())
        settings = plan_settings(host, needs)
        files = settings | plan_units(host, program.folder, needs, settings)
        buses, notes = plan_buses(host, needs)
        notes += device_notes(needs)
    if program.is_new:
        program.readdress()
    return Plan(files, buses, program.is_new), program.notes + notes


def _tidy(host: Host) -> None:
    """Also after an install that lost its power."""
    if host.old_program.exists() and not host.program.exists():
        host.old_program.rename(host.program)
    if host.old_program.is_symlink():
        host.old_program.unlink()
    for folder in (host.new_program, host.old_program):
        if folder.exists():
            shutil.rmtree(folder)


def _in_words(error: BaseException) -> str:
    if isinstance(error, OSError):
        return f"{error}. Check that the disk is writable and has free space."
    return str(error) or "Interrupted."
