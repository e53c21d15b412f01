"""Follows the deployment guide in a guest, and tries the service there. `make test-service` prepares FOLDER."""

import argparse
import contextlib
import sys
import time
from pathlib import Path

from tools.checks.service import disk, fresh, upgrade
from tools.checks.service.guest import Failure, Guest

STORIES = {
    "upgrade": (upgrade.last_release_by_its_guide, upgrade.failed_build, upgrade.failed_start, upgrade.upgrade),
    "fresh": (
        fresh.install_by_the_guide,
        fresh.board_to_inverter,
        fresh.second_install,
        fresh.bad_pack_file,
        fresh.clear_faults_and_set_soc,
        fresh.watchdog,
        fresh.network_drop_in,
        fresh.mqtt,
        fresh.own_flags,
        fresh.reboot,
        disk.read_only_disk,
        disk.power_offs,
        fresh.removal,
    ),
}


def tell(folder: Path, story: str) -> tuple[int, bool]:
    """On a new disk. Returns how many trials passed, and whether one failed, which ends the story."""
    guest, passed = Guest(folder, story), 0
    try:
        guest.boot()
        for trial in STORIES[story]:
            name, start_s = trial.__name__.replace("_", " "), time.monotonic()
            print(f"{name}:")
            print(f"ok: {name}: {trial(guest)} ({time.monotonic() - start_s:.0f} s)")
            passed += 1
    except Failure as failure:
        print(f"FAILED: {failure}")
        with contextlib.suppress(Failure, OSError):  # The guest itself may be what has failed.
            print(guest.attempt("journalctl --unit='bms*' --lines=40", patience_s=60)[1])
        return passed, True
    finally:
        guest.cut_power()
    return passed, False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=STORIES)
    args = parser.parse_args()
    results = [tell(args.folder, story) for story in ([args.only] if args.only else STORIES)]
    passed, failed = map(sum, zip(*results, strict=True))
    print(f"{passed} passed, {failed} failed")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
