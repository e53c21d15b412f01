"""Finds boards on the air. Only this file imports aiobmsble and bleak, and not before they are needed."""

import asyncio
import sys
from types import SimpleNamespace
from typing import Any, NamedTuple

from hal.errors import InputError

SCAN_S = 10.0
_SUFFIX = "_bms"  # of the library's modules


class Heard(NamedTuple):
    address: str
    make: str
    name: str  # as the board advertises it, so any text
    signal_dbm: int


def library() -> SimpleNamespace:
    if sys.version_info < (3, 12):
        raise InputError(
            "Bluetooth needs Python 3.12 or later, and this is 3.11; install 'bms-runtime[bluetooth]' with a newer "
            "Python, or read the board by cable"
        )
    try:
        import aiobmsble.utils
        import bleak
        import bleak_retry_connector
    except ImportError as error:
        raise InputError(f"Bluetooth needs {error.name}; run: pip install 'bms-runtime[bluetooth]'") from None
    return SimpleNamespace(
        scanner=bleak.BleakScanner,
        drivers=aiobmsble.utils,
        hang_up=bleak_retry_connector.close_stale_connections_by_address,
    )


def makes() -> dict[str, Any]:
    """The library's drivers by name, less its made-up board."""
    found = {make_of(module.BMS): module.BMS for module in library().drivers.load_bms_plugins()}
    return {make: found[make] for make in sorted(found) if make != "dummy"}


def make_of(driver: Any) -> str:
    return str(driver.get_bms_module()).rpartition(".")[2].removesuffix(_SUFFIX)


def scan() -> list[Heard]:
    """The boards that advertise themselves, the nearest first. It connects to none."""
    scanner = library().scanner
    try:
        devices = asyncio.run(scanner.discover(SCAN_S, return_adv=True))
    except Exception as error:  # Each platform's backend has its own.
        raise InputError(
            f"Bluetooth: cannot scan ({reason(error)}); check that bluetoothd runs, and `rfkill list`"
        ) from None
    heard = [
        Heard(device.address, make, advertisement.local_name or "", advertisement.rssi)
        for device, advertisement in devices.values()
        if (make := _recognised(device, advertisement))
    ]
    return sorted(heard, key=lambda board: -board.signal_dbm)


async def find(address: str, make: str | None) -> Any:
    """The driver of that board, not yet connected."""
    radio, seen = library(), []

    def is_it(device: Any, advertisement: Any) -> bool:
        if device.address.upper() != address.upper():
            return False
        seen.append(make or _recognised(device, advertisement))  # Its name may come only in a later packet.
        return bool(seen[-1])

    if device := await radio.scanner.find_device_by_filter(is_it, SCAN_S):
        return makes()[next(filter(None, seen))](device)
    if seen:
        raise LookupError("its make is not recognised; set `make` in the source")
    if sys.platform == "linux":
        await radio.hang_up(address.upper())  # BlueZ keeps a killed process's link, and a linked board is silent.
    raise LookupError("not heard; bring it nearer, and close the maker's app, since a board takes one connection")


def reason(error: Exception) -> str:
    return str(error) or ("no answer" if isinstance(error, TimeoutError) else type(error).__name__)


def _recognised(device: Any, advertisement: Any) -> str | None:
    supported = library().drivers.bms_supported
    return next((make for make, driver in makes().items() if supported(driver, advertisement, device.address)), None)
