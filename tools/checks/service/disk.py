"""The installed service on a disk that turns read-only, and one that loses its power."""

from tools.checks.service import bench
from tools.checks.service.bench import STATE, show
from tools.checks.service.guest import Guest, expect

POWER_OFFS = 6
_WRITES_PER_S = 30  # so that a save lasts long enough to be hit
# At this speed a save is due ten times a second.
_FLAGS = "--speed 600 --no-learning"
_PACK = """version = 1
cell = "lg-m50"
series = 16
period_s = 10
current_timeout_s = 30

[[source]]
type = "virtual"

[virtual]
step_s = 10
load = { profile = "rest" }
"""
_RUNNING_S = f"""grep -oP '"running_s":\\K[0-9.]+' {STATE}/state"""
# Ends once a thread of the service waits in fsync (call 74) on the path, and prints the last save that was completed.
_AWAIT_FSYNC = """python3 - {process} {path} <<'END'
import contextlib, glob, os, sys, time
process, path = sys.argv[1:]
deadline_s = time.monotonic() + 120
def syncing():
    for thread in glob.glob(f"/proc/{{process}}/task/*/syscall"):
        call = open(thread).read().split()
        if call[0] == "74" and os.readlink(f"/proc/{{process}}/fd/{{int(call[1], 16)}}") == path:
            return True
while time.monotonic() < deadline_s:
    with contextlib.suppress(OSError):
        completed = open("/var/lib/bms/state.previous").read()
        if syncing():
            print(completed.partition('"running_s":')[2].partition(",")[0], flush=True)
            with open("/var/unsynced", "w") as control:
                control.write("never flushed")
            os._exit(0)
sys.exit("no save was seen")
END"""


def _save_quickly(guest: Guest) -> None:
    guest.write("/etc/bms/pack.toml", _PACK)
    bench.set_flags(guest, _FLAGS)
    guest.type("sudo deploy/install")


def _wait_for_a_save(guest: Guest) -> None:
    before = guest.wait_for(f"head -1 {STATE}/state")
    guest.wait_for(f"""now=$(head -1 {STATE}/state); test "$now" != '{before}'""")


def read_only_disk(guest: Guest) -> str:
    _save_quickly(guest)
    _wait_for_a_save(guest)
    process = show(guest, "MainPID")
    freeze = "sync; echo u >/proc/sysrq-trigger"  # as the kernel does after an error, with files open for writing
    guest.run(freeze)
    bench.wait_for_journal(guest, "cannot be saved (Read-only file system)")
    guest.run(f"bms faults --state {STATE}; mount -o remount,rw /dev/vda /")
    _wait_for_a_save(guest)
    expect(show(guest, "MainPID") == process, "the service did not survive")
    guest.run(freeze)
    guest.wait_for("! touch /var/probe")
    guest.run("systemctl restart bms")
    bench.wait_for_status(guest, "^running")
    guest.run("mount -o remount,rw /dev/vda /")
    _wait_for_a_save(guest)
    return "the run goes on, it also starts on such a disk, and each time saves resume once it is writable"


def power_offs(guest: Guest) -> str:
    guest.reboot(_WRITES_PER_S)
    controls_lost = fallbacks = 0
    for number in range(POWER_OFFS):
        guest.wait_for("systemctl is-active bms")
        guest.run("rm -f /var/unsynced; sync")
        for _ in range(2):
            _wait_for_a_save(guest)
        path = (f"{STATE}/state.part", STATE)[number % 2]
        completed_s = float(guest.run(_AWAIT_FSYNC.format(process=show(guest, "MainPID"), path=path)))
        guest.cut_power()
        guest.boot(_WRITES_PER_S)
        controls_lost += bool(guest.attempt("test -s /var/unsynced")[0])
        found = guest.run("ls /run/state-at-boot").split()
        fallbacks += "state" not in found
        name = "state" if "state" in found else "state.previous"
        kept_s = bench.saved(guest, f"/run/state-at-boot/{name}")["running_s"]
        print(f"    cut in the fsync of {path}: {name} has {kept_s:.0f} s, and {completed_s:.0f} s were saved")
        expect(kept_s >= completed_s, "a completed save was lost")
        guest.wait_for("systemctl is-active bms")
        _wait_for_a_save(guest)
        expect("damaged" not in guest.run(f"ls {STATE}"), "a state file was damaged")
        expect(float(guest.wait_for(_RUNNING_S)) > kept_s, "the service did not carry on from the saved state")
    expect(controls_lost, "no cut lost an unflushed file, so the cuts show nothing")
    return (
        f"{POWER_OFFS} cuts during saves lost no completed save; {fallbacks} left only state.previous, "
        f"and {controls_lost} lost a file that was not flushed"
    )
