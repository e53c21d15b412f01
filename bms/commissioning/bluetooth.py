"""Lets `bms init` choose among the Bluetooth boards in range."""

import argparse
import re
import sys
from collections.abc import Callable

from bms.commissioning.template import Device
from bms.pack.file import BluetoothSource
from bms.toml_file import plain_text
from hal.errors import InputError

DEVICE, FLAG = "bluetooth", "--bluetooth"


def address(text: str) -> str:
    try:
        return BluetoothSource(address=text).address.upper()
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not an address, such as A4:C1:38:12:34:56") from None


def addressed(device: Device, given: str | None, ask: Callable[..., str]) -> Device:
    """The device with its board's address, if it is on Bluetooth. `ask` is the command's way to put a question."""
    if f'type = "{DEVICE}"' not in device.text:
        if given:
            raise InputError(f"{FLAG}: this device has a cable; remove it, or give --device {DEVICE}")
        return device
    if not given:
        found = _list_boards()
        # Unasked, even a lone board is not taken: it may be a neighbour's.
        default = found[0] if len(found) == 1 and sys.stdin.isatty() else ""
        given = ask(None, FLAG, "Address of the board", address, default)
    return device._replace(text=re.sub(r'(?m)^address = ".*"', f'address = "{given}"', device.text))


def _list_boards() -> list[str]:
    from hal.bluetooth import radio  # asyncio is slow to import

    radio.library()
    print(f"Listening for {radio.SCAN_S:.0f} s...", flush=True)
    if not (boards := radio.scan()):
        raise InputError(
            "no known board is in range; close the maker's app, since a connected board is silent. "
            f"For one that was renamed, give {FLAG} ADDRESS and set `make` in the file"
        )
    for board in boards:
        print(f"  {board.address}  {board.signal_dbm:4} dBm  {board.make:<12}{plain_text(board.name)}")
    return [board.address for board in boards]
