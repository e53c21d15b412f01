"""Asks the program what a pack file needs, since only the program knows what the file means."""

import json
import os
import shlex
from pathlib import Path
from typing import NamedTuple

from installer.host import SERVICE, Host, InstallError


class Needs(NamedTuple):
    path: str
    text: str
    files: list[str]
    secrets: list[str]
    extras: list[str]
    network: bool
    ports: list[str]
    bitrates: dict[str, int | None]  # by SocketCAN interface; None where the pack file states none
    other_buses: list[str]


def owners_home() -> str:
    """What `~` in a pack file meant to the user who wrote it."""
    return os.path.expanduser("~" + os.getenv("SUDO_USER", ""))


def ask(host: Host, python: Path, pack: Path) -> Needs:
    """The owner's BMS_FLAGS count too, since they can add a bus, the web page or MQTT."""
    variables = {"HOME": owners_home(), "OPENBLAS_NUM_THREADS": "1"}
    if (host.settings / "mqtt.env").exists():
        variables["BMS_MQTT_USERNAME"] = "in mqtt.env"  # A password file is refused without a user name.
    flags = shlex.split(host.unit_variable(SERVICE, "BMS_FLAGS"))
    done = host.attempt(python, "-I", "-m", "bms.service_needs", pack, *flags, **variables)
    if done.returncode:
        raise InstallError(done.stderr.strip())
    return Needs(**json.loads(done.stdout))
