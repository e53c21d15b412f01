"""The last release, installed by its own guide, and then upgraded from wheels with no compiler."""

import time

from tools.checks.service import bench
from tools.checks.service.bench import GUIDE, PACK, STATE, board, show
from tools.checks.service.guest import Guest, expect

_BITRATE = 500_000
_OWN_FLAGS = "--record /var/lib/bms/recordings"
_UPGRADE = "sudo deploy/install --wheels dist/wheels"
_FINGERPRINT = (
    "ls -A /opt /usr/local/bin; find /etc/bms /etc/systemd/system /opt/bms/share -type f | sort | xargs cksum"
)


def last_release_by_its_guide(guest: Guest) -> str:
    guest.write("/home/owner/last-release/my-pack.toml", PACK)
    for line in bench.block(guest.run("cat /home/owner/last-release/docs/deployment.md"), "useradd"):
        if "-m venv" in line:  # service.sh has run this line on the same disk.
            guest.run("mv /srv/last-release /opt/bms")
        elif not line.startswith("journalctl -f"):  # It never ends.
            guest.type(line, folder="last-release")
    bench.set_flags(guest, _OWN_FLAGS)
    guest.run("systemctl restart bms")
    bench.connect_inverter(guest, _BITRATE)
    bench.latch_a_fault(guest)
    return "it runs, and has saved a latched fault"


def failed_build(guest: Guest) -> str:
    guest.run("rm /usr/bin/*gcc* /usr/bin/cc")
    before = guest.run(_FINGERPRINT), show(guest, "MainPID")
    expect("apt install" in guest.type("sudo deploy/install", status=2), "the mend is not given")
    expect((guest.run(_FINGERPRINT), show(guest, "MainPID")) == before, "something changed")
    return "with no compiler it gives the mend, and leaves the same files and the same process"


def failed_start(guest: Guest) -> str:
    guest.write("/home/owner/checkout/my-pack.toml", PACK + "[web]\nlisten = 1883\n")
    guest.run("systemctl start mosquitto")
    before = guest.run(_FINGERPRINT)
    said = guest.type(bench.block(GUIDE, "--wheels")[-1], status=2)
    expect("already in use" in said, "the cause is not shown")
    expect(guest.run(_FINGERPRINT) == before, "the old files are not back")
    expect(show(guest, "ActiveState") == "active", "the old service is not back")
    return "with its web port taken, the last release is put back and runs"


def upgrade(guest: Guest) -> str:
    with board(guest):
        with bench.longest_silence_s(guest) as in_a_restart_s:
            guest.run("systemctl restart bms")
        old, start_s = bench.saved(guest), time.monotonic()
        with bench.longest_silence_s(guest) as in_the_upgrade_s:
            guest.type(_UPGRADE)
        took_s = time.monotonic() - start_s
        expect(_OWN_FLAGS in guest.run(f"tr '\\0' ' ' </proc/{show(guest, 'MainPID')}/cmdline"), "own flags are lost")
        guest.wait_for(f"head -1 {STATE}/state | grep -v '^bms-state {old['version']} '")
    new, names = bench.saved(guest), guest.run(f"ls {STATE}")
    expect("damaged" not in names and "other-pack" not in names, f"the state was set aside:\n{names}")
    faults = [[each["fault"] for each in state["latched"]] for state in (old, new)]
    expect(faults[0] == faults[1] != [], f"the latched faults changed: {faults}")
    ran_s = float(guest.run("cut -d' ' -f1 /proc/uptime")) - int(show(guest, "ExecMainStartTimestampMonotonic")) / 1e6
    expect(new["running_s"] > ran_s, "the estimate started afresh")
    guest.run("/opt/bms/bin/pip check")
    return (
        f"the state, the latch and the owner's drop-in are kept; it took {took_s:.0f} s, and the limits frame paused "
        f"for {in_the_upgrade_s[0]:.0f} s, against {in_a_restart_s[0]:.0f} s in a restart of the last release"
    )
