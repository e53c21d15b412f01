"""What the trials share: the guide's commands, a JK board on the guest's adapter, and an inverter's view of the bus."""

import contextlib
import itertools
import json
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tools.checks.service.guest import Guest, expect

ROOT = Path(__file__).parents[3]
GUIDE = (ROOT / "docs/reference/deployment.md").read_text("utf-8")
STATE = "/var/lib/bms"
OVERRIDE = "/etc/systemd/system/bms.service.d/override.conf"
LIMITS_ID, SOC_ID, MEASURED_ID = 0x351, 0x355, 0x356
PACK = """version = 1
cell = "generic-lfp"
capacity_ah = 280
series = 16
current_timeout_s = 20

[[source]]
type = "serial"
protocol = "jk"
port = "/dev/ttyUSB0"

[limits]
charge_a = 20
discharge_a = 20

[output]
can = "socketcan:can0"
inverter = "pylontech"
"""
OVERLOAD_A = 60


def block(page: str, holding: str) -> list[str]:
    """The lines of the page's first code block that holds this text."""
    found = [text for text in re.findall(r"(?ms)^```\w*\n(.*?)^```", page) if holding in text]
    expect(found, f"the guide has no code block with `{holding}`")
    return found[0].splitlines()


def follow(guest: Guest, holding: str) -> str:
    return "\n".join(guest.type(line) for line in block(GUIDE, holding))


@contextlib.contextmanager
def board(guest: Guest, current_a: float = 0.0) -> Iterator[None]:
    """`bms plant` on the host."""
    load = f'load = {{ profile = "steps", steps = [{{ duration_s = 60, current_a = {current_a} }}] }}'
    (pack := guest.folder / "plant.toml").write_text(f"{PACK}[virtual]\n{load}\n")
    command = [sys.executable, "-m", "bms", "plant", str(pack), "--serial", guest.serial_port]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as plant:
        try:
            yield
        finally:
            plant.terminate()


def latch_a_fault(guest: Guest) -> None:
    with board(guest, OVERLOAD_A):
        guest.wait_for(f"""grep -q '"latched":\\[{{[^]]*discharge_over_current' {STATE}/state""")


def show(guest: Guest, name: str) -> str:
    return guest.run(f"systemctl show --value --property={name} bms")


def wait_for_status(guest: Guest, pattern: str) -> None:
    guest.wait_for(f"systemctl show --value --property=StatusText bms | tee /dev/stderr | grep -E '{pattern}'")


def wait_for_journal(guest: Guest, text: str) -> None:
    guest.wait_for(f"journalctl --boot --unit=bms --lines=60 --output=cat | tee /dev/stderr | grep -F '{text}'")


def set_flags(guest: Guest, flags: str) -> None:
    guest.write(OVERRIDE, f'[Service]\nEnvironment="BMS_FLAGS={flags}"\n')
    guest.run("systemctl daemon-reload")


def saved(guest: Guest, path: str = f"{STATE}/state") -> dict[str, Any]:
    return json.loads(guest.run(f"cat {path}").partition("\n")[2])["estimator"]


def connect_inverter(guest: Guest, bitrate: int) -> None:
    guest.run(f"ip link set can1 up type can bitrate {bitrate}")


def bitrate_of_can0(guest: Guest) -> int:
    return json.loads(guest.run("ip -details -json link show can0"))[0]["linkinfo"]["info_data"]["bittiming"]["bitrate"]


def next_frame(guest: Guest, can_id: int) -> bytes:
    line = guest.run(f"timeout 120 candump -L -n 1 can1,{can_id:x}:7ff")
    return bytes.fromhex(line.partition("#")[2])


def wait_for_frame(guest: Guest, can_id: int, hex_pattern: str) -> None:
    guest.wait_for(f"timeout 10 candump -L -n 1 can1,{can_id:x}:7ff | tee /dev/stderr | grep -E '#{hex_pattern}'")


@contextlib.contextmanager
def longest_silence_s(guest: Guest) -> Iterator[list[float]]:
    """On leaving, the list has the longest pause of the limits frame, which is sent each second."""
    result: list[float] = []
    listener = guest.run(f"candump -L can1,{LIMITS_ID:x}:7ff >/run/frames 2>&1 & echo $!")
    guest.wait_for("test -s /run/frames")
    yield result
    for _ in range(2):
        next_frame(guest, LIMITS_ID)
    log = guest.run(f"kill {listener}; cat /run/frames; rm /run/frames")
    times_s = map(float, re.findall(r"(?m)^\(([\d.]+)\)", log))
    result.append(max(later - earlier for earlier, later in itertools.pairwise(times_s)))
