"""A first install by the guide, and the service's everyday life. Each trial builds on those before it."""

import json
import re
import time

from tools.checks.service import bench
from tools.checks.service.bench import GUIDE, LIMITS_ID, MEASURED_ID, PACK, SOC_ID, STATE, board, follow, show
from tools.checks.service.guest import Guest, expect

BITRATE = 250_000
WATCHDOG_S = 30
WEB = "\n[web]\nlisten = 8080\n"
MQTT = '\n[mqtt]\nurl = "mqtt://127.0.0.1"\nid = "shed"\nusername = "shed"\npassword_file = "~/mqtt password"\n'
_OWNERS_PACK = PACK.replace('"generic-lfp"', '"cells/mine.toml"') + f"bitrate = {BITRATE}\n"
_HOME = "/home/owner"
_FETCH = (
    "python3 -c 'import urllib.request as r; print(r.urlopen(\"http://127.0.0.1:8080/status.json\").read().decode())'"
)


def install_by_the_guide(guest: Guest) -> str:
    guest.write(f"{_HOME}/checkout/my-pack.toml", _OWNERS_PACK)
    guest.run(f"cd {_HOME}/checkout; install -D config/cells/generic-lfp.toml cells/mine.toml; chown -R owner: .")
    follow(guest, "deploy/install my-pack.toml")
    expect(show(guest, "ActiveState") == "active", "the command ended before the service was ready")
    expect(guest.type("bms --version").startswith("bms-runtime"), "bms is not on the PATH")
    expect(not (left := guest.run(f"find {_HOME}/checkout -user root")), f"root left files in the checkout:\n{left}")
    return f"ready with no readings, as `{show(guest, 'StatusText')}`"


def board_to_inverter(guest: Guest) -> str:
    expect(bench.bitrate_of_can0(guest) == BITRATE, "can0 is not at the pack file's rate")
    bench.connect_inverter(guest, BITRATE)
    with board(guest):
        bench.wait_for_status(guest, "^running")
        bench.wait_for_frame(guest, LIMITS_ID, ".{8}C800")  # 20.0 A
    return f"a board on ttyUSB0 is read, and its limits arrive over can0 at {BITRATE} bit/s"


def second_install(guest: Guest) -> str:
    before = show(guest, "MainPID")
    said = guest.type("sudo deploy/install my-pack.toml")
    expect(show(guest, "MainPID") == before and "Wrote" not in said, "it restarted or rewrote something")
    return "nothing is built, written or restarted"


def bad_pack_file(guest: Guest) -> str:
    fingerprint = (
        "systemctl show --property=MainPID bms; ls /opt; find /etc/bms /etc/systemd/system -type f | xargs cksum"
    )
    before = guest.run(fingerprint)
    guest.write(f"{_HOME}/checkout/bad.toml", _OWNERS_PACK.replace("series", "seris"))
    expect("seris" in guest.type("sudo deploy/install bad.toml", status=2), "the wrong key is not named")
    expect(guest.run(fingerprint) == before, "something changed")
    return "refused, with the same files and the same process"


def clear_faults_and_set_soc(guest: Guest) -> str:
    bench.latch_a_fault(guest)
    with board(guest):
        bench.wait_for_frame(guest, MEASURED_ID, ".{6}(00|FF)")  # The overload is over.
        expect("discharge over current" in show(guest, "StatusText"), "systemd does not show the latched fault")
        before_pct = bench.next_frame(guest, SOC_ID)[0]
        wanted_pct = round(100 * float(re.search(r"bms soc .* --set (\S+)", GUIDE)[1]))
        expect(abs(before_pct - wanted_pct) > 2, "the SOC is the guide's already, so this would show nothing")
        follow(guest, "bms faults")
        guest.wait_for(f"""grep -q '"latched":\\[\\]' {STATE}/state""")
        bench.wait_for_frame(guest, SOC_ID, f"{wanted_pct:02X}00")
    return f"the latch is gone, and the inverter's SOC went from {before_pct} to {wanted_pct} %"


def watchdog(guest: Guest) -> str:
    expect(show(guest, "NRestarts") == "0", "the service has been restarted while it ticked")
    hung, start_s = show(guest, "MainPID"), time.monotonic()
    guest.run(f"kill -STOP {hung}")
    bench.wait_for_journal(guest, "Watchdog timeout")
    waited_s = time.monotonic() - start_s
    expect(waited_s > WATCHDOG_S - 5, f"it fired after only {waited_s:.0f} s")
    guest.wait_for(f"systemctl is-active bms && test $(systemctl show --value --property=MainPID bms) != {hung}")
    return f"a stopped process was killed after {waited_s:.0f} s, and a new one is ready"


def network_drop_in(guest: Guest) -> str:
    guest.write("/etc/bms/pack.toml", _OWNERS_PACK + WEB)
    guest.run("systemctl restart bms", status=1)
    bench.wait_for_journal(guest, "the web page cannot be served")
    expect(guest.attempt(_FETCH)[0], "the page is served without the drop-in")
    follow(guest, "sudo deploy/install\n")
    expect(json.loads(guest.run(_FETCH)), "the status is empty")
    return "the page is refused without it, and served with it"


def mqtt(guest: Guest) -> str:
    guest.run("systemctl start mosquitto")
    guest.write(f"{_HOME}/mqtt password", "secret\n")
    guest.write(f"{_HOME}/checkout/with-mqtt.toml", _OWNERS_PACK + MQTT)
    guest.type("sudo deploy/install with-mqtt.toml")
    expect(json.loads(guest.run("mosquitto_sub -h 127.0.0.1 -t bms/shed/status -C 1 -W 120")), "the status is empty")
    guest.type("cat '/etc/bms/mqtt password'", status=1)
    guest.type("sudo deploy/install my-pack.toml")
    expect("AF_INET" not in show(guest, "RestrictAddressFamilies"), "the network stays allowed")
    return "the extra is added, the password is the service's alone, and the network is closed again afterwards"


def own_flags(guest: Guest) -> str:
    guest.write(bench.OVERRIDE, "\n".join([*bench.block(GUIDE, "BMS_FLAGS="), ""]))
    guest.run("systemctl daemon-reload; systemctl restart bms")
    process = show(guest, "MainPID")
    expect("SCHED_FIFO" in guest.run(f"chrt --pid {process}"), "--priority has no effect")
    guest.run(f"grep -E '^VmLck:\\s+[1-9]' /proc/{process}/status")
    guest.wait_for(f"ls {STATE}/recordings/*")
    return "the guide's flags give a real-time priority, locked memory and a recording"


def reboot(guest: Guest) -> str:
    guest.reboot()
    guest.wait_for("systemctl is-active bms")
    expect(bench.bitrate_of_can0(guest) == BITRATE, "can0 is not at the pack file's rate")
    bench.connect_inverter(guest, BITRATE)
    with board(guest):
        bench.wait_for_status(guest, "^running")
        bench.next_frame(guest, LIMITS_ID)
    guest.run("modprobe -r kvaser_pci; modprobe kvaser_pci; udevadm settle")
    bench.connect_inverter(guest, BITRATE)
    bench.next_frame(guest, LIMITS_ID)
    expect(show(guest, "NRestarts") == "0", "the service has been restarted")
    return "the service and can0 come up by themselves, and frames resume after can0 has gone and come back"


def removal(guest: Guest) -> str:
    follow(guest, "systemctl disable")
    expect(not (left := guest.run("find /etc/systemd /opt /usr/local -name 'bms*'")), f"it leaves:\n{left}")
    expect(show(guest, "MainPID") == "0", "the service still runs")
    guest.run(f"test -s {STATE}/state -a -s /etc/bms/pack.toml")
    return "only the settings and the state are left"
