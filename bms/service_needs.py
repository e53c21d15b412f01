"""Checks what `bms run` would be given, and prints as JSON what it needs of its host. `deploy/install` calls it.

python -m bms.service_needs PACK.toml [FLAGS OF BMS RUN]
"""

import argparse
import json
import logging
import sys
from collections.abc import Sequence
from importlib.resources import files
from importlib.util import find_spec
from typing import Any

from bms.commands.run import add_arguments, load_pack_with_flags
from bms.commands.shared.run_flags import with_estimator_flags
from bms.outputs.network.broker import Broker
from bms.pack.file import BluetoothSource, Pack, SerialSource, VirtualSource
from bms.plant.build import make_virtual_pack
from bms.plant.build_bank import make_virtual_bank
from bms.runtime.bank_devices import check_bank_devices
from bms.runtime.devices import bus_options, bus_users, check_devices
from bms.toml_file import read_toml
from hal.can.link import split_bus
from hal.clock import MonotonicClock
from hal.errors import InputError

_ON_THE_NETWORK = ("socketcand", "udp_multicast")
_ON_A_PORT = ("slcan", "serial", "robotell", "seeedstudio")


def needs_of(words: Sequence[str]) -> dict[str, Any]:
    parser = argparse.ArgumentParser(prog="BMS_FLAGS", usage=argparse.SUPPRESS)
    add_arguments(parser)
    args = parser.parse_args(words)
    pack = load_pack_with_flags(args)
    for part in pack.strings or [pack]:
        with_estimator_flags(part.estimator_spec(), args).build()
    pack.charge_plan()
    if pack.strings:
        check_bank_devices(pack)
    for part in (pack, *pack.strings):
        check_devices(part, MonotonicClock())
    if any(isinstance(source, VirtualSource) for part in (pack, *pack.strings) for source in part.sources):
        (make_virtual_bank if pack.strings else make_virtual_pack)(pack)
    if pack.mqtt and find_spec("paho"):  # Without it, the installer adds the extra and asks again.
        Broker(pack.mqtt)
    return _file_needs(pack) | _device_needs(pack)


def _file_needs(pack: Pack) -> dict[str, Any]:
    secrets = [pack.mqtt.password_file, pack.mqtt.key_file or pack.mqtt.cert_file] if pack.mqtt else []
    return {
        "path": str(pack.path),
        "text": read_toml(pack.path),
        "files": [name for name in pack.files() if not name.startswith(f"{files('bms.config')}/")],
        "secrets": list(filter(None, secrets)),
    }


def _device_needs(pack: Pack) -> dict[str, Any]:
    parts = [pack, *pack.strings]
    sources = [source for part in parts for source in part.sources]
    ports = [source.port for source in sources if isinstance(source, SerialSource)]
    ports += filter(None, [pack.output.inverter_settings.port])
    network = bool(pack.web or pack.mqtt)
    bitrates: dict[str, object] = {}
    other_buses = []
    for part in parts:
        for bus, users in bus_users(part).items():
            interface, channel = split_bus(bus)
            if interface == "socketcan":
                bitrates[channel] = bus_options(part, users).get("bitrate") or bitrates.get(channel)
            elif interface in _ON_THE_NETWORK or "://" in channel:
                network = True
            elif interface in _ON_A_PORT:
                ports.append(channel.partition("@")[0])
            elif interface != "virtual":
                other_buses.append(bus)
    bluetooth = any(isinstance(source, BluetoothSource) for source in sources)
    return {
        "extras": ["bluetooth"] * bluetooth + ["mqtt"] * bool(pack.mqtt),
        "network": network,
        "ports": list(dict.fromkeys(ports)),
        "bitrates": bitrates,
        "other_buses": list(dict.fromkeys(other_buses)),
    }


if __name__ == "__main__":
    logging.getLogger("cantools").setLevel(logging.CRITICAL)
    try:
        print(json.dumps(needs_of(sys.argv[1:])))
    except InputError as error:
        sys.exit(str(error))
