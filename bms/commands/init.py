"""Write a commented pack file from a few answers or flags.

With --port alone, it finds the board there and reads its cells, capacity and sensors.
On a terminal it asks for what is left open. It never overwrites a file.

examples:
  bms init
  bms init --port /dev/ttyUSB0
  bms init --device bluetooth
  bms init --list
  bms init shed.toml --device jbd --port /dev/ttyUSB0 --cell lfp --capacity 280 --series 16 \\
      --inverter deye --can socketcan:can0 --charge-a 100 --discharge-a 150
"""

import argparse
import json
import os
import shlex
import sys
import textwrap
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from bms import toml_file
from bms.cell.builtin import builtin_names
from bms.cell.file import LEAST_AH, MOST_AH
from bms.cell.load import load_cell
from bms.commands.shared.run_flags import number_in, whole_number_in
from bms.commissioning import bluetooth
from bms.commissioning.access import plugged_ports
from bms.commissioning.bank_template import bank_text
from bms.commissioning.discovery import Facts, describe, example_of, facts_of
from bms.commissioning.template import Answers, Device, devices, pack_text, serial_protocols, with_serial_keys
from bms.pack.file import VERSION, Pack
from bms.pack.inverter_settings import BRANDS, DIALECTS, SERIAL_DIALECT
from bms.pack.strings import MAX_STRINGS, with_whole_strings
from bms.runtime.bank_devices import check_bank_devices
from bms.runtime.devices import check_output
from hal.boards import BOARDS
from hal.boards.search import ORDER, Search
from hal.clock import MonotonicClock
from hal.errors import InputError
from hal.interface import MAX_CHANNELS

_INVERTERS = ("none", *sorted({*BRANDS, *DIALECTS}))
_amps = number_in(0.001, 1e6, "a positive number of amps")
_capacity = number_in(LEAST_AH, MOST_AH, f"a capacity from {LEAST_AH:g} to {MOST_AH:g} Ah")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        metavar="PACK.toml",
        nargs="?",
        type=Path,
        default=Path("pack.toml"),
        help="the file to write (default: pack.toml)",
    )
    add("--list", action="store_true", help="list the devices and exit")
    add("--device", metavar="NAME", type=_one_of(devices()), help="what measures the pack (default: what is on --port)")
    add("--port", metavar="PATH", action="append", default=[], help="its serial port; repeat for a second device")
    add(
        "--address",
        metavar="N",
        type=whole_number_in(0, 255, "an address from 0 to 255"),
        help="the board's, on RS-485",
    )
    add("--baud", metavar="N", type=_count(4_000_000), help="the port's speed (default: the protocol's)")
    add(bluetooth.FLAG, metavar="ADDRESS", type=bluetooth.address, help="its Bluetooth address (default: list them)")
    add("--bus", metavar="INTERFACE:CHANNEL", type=_bus, action="append", default=[], help="its CAN bus")
    add("--cell", type=_cell, help="a chemistry such as lfp, a built-in cell or a cell file")
    add("--capacity", metavar="AH", type=_capacity, help="the rating of one cell")
    add("--series", metavar="N", type=_count(MAX_CHANNELS), help="cells in series")
    add("--parallel", metavar="N", type=_count(10_000), help="cells in parallel (default: 1)")
    add(
        "--strings",
        metavar="N",
        type=_count(MAX_STRINGS),
        default=1,
        help="batteries in parallel, with a --port each or one for all; the other flags describe one of them",
    )
    add("--inverter", metavar="BRAND", type=_one_of(_INVERTERS), help=f"or its dialect: {', '.join(_INVERTERS)}")
    add("--inverter-port", metavar="PATH", type=_port, help="the serial port of an inverter on RS-485")
    add("--can", metavar="INTERFACE:CHANNEL", type=_bus, help="the bus on which to send")
    add("--charge-a", metavar="A", type=_amps, help="the most that the pack may take; needed with an inverter")
    add("--discharge-a", metavar="A", type=_amps, help="the most that it may give; needed with an inverter")
    add("--name", help="shown in the live view (default: the file's)")


def run(args: argparse.Namespace) -> int:
    known, path = devices(), args.file
    args.device = args.device or (args.bluetooth and bluetooth.DEVICE)
    listing = "\n".join(f"  {name:<26}{device.title}" for name, device in known.items())
    if args.list:
        print(listing)
        return 0
    if os.path.lexists(path):
        raise InputError(f"{path}: exists, and is left as it is; edit it, or give another name")
    if not path.parent.is_dir():
        raise InputError(f"{path.parent}: no such folder; make it, or give another place")
    ports = args.port
    if args.strings > 1:  # The first stands for them all.
        args.port = ports[:1]
    if args.device is None and len(args.port) == 1:
        device, facts = _search(args, known)
    else:
        device = known[_ask(args.device, "--device", f"{listing}\nWhich of these measures the pack", _one_of(known))]
        device, facts = _named(args, bluetooth.addressed(device, args.bluetooth, _ask))
    answers = _answers(args, device, facts)
    cell = load_cell(answers.cell, answers.capacity_ah)
    text = pack_text(device, answers._replace(cell=_cell_from(path.parent, answers.cell)), cell)
    text += _inverter_port_text(args.inverter_port, answers.inverter)
    pack = toml_file.parse(text, Pack, str(path), VERSION)
    pack.path, pack.cell = path, answers.cell
    check_output(pack, {})
    if args.strings > 1:
        text = bank_text(text, pack, args.strings, ports)
        document = with_whole_strings(toml_file.document_of(text, str(path), VERSION), str(path))
        bank = toml_file.convert(document, Pack, str(path))
        for part in (bank, *bank.strings):
            part.path, part.cell = path, answers.cell
        check_bank_devices(bank)
    _write_new(path, text)
    print(f"Wrote {path}. Read its [limits], then run: bms check {shlex.quote(str(path))}")
    return 0


def _search(args: argparse.Namespace, known: dict[str, Device]) -> tuple[Device, Facts]:
    [port] = args.port
    if port == args.inverter_port:
        raise InputError("--port: is also the inverter's; give each an adapter of its own")
    print(f"Looking for a board on {port}, which can take 40 s...", flush=True)
    search = Search(port, MonotonicClock(1.0))
    if not (found := search.find(ORDER, args.baud, args.address)):
        raise InputError(
            f"{port}: {search.outcome()}\nCheck that the board is awake, the ground, and that TX goes to RX, or A to A "
            "and B to B. Give --address or --baud if you have changed them, or name the board with --device"
        )
    print(describe(found, facts := facts_of(found)))
    protocol, baud, address = found.candidate
    unusual_baud = baud if baud != BOARDS[protocol].baud else None
    return with_serial_keys(known[example_of(protocol)], protocol=protocol, baud=unusual_baud, address=address), facts


def _named(args: argparse.Namespace, device: Device) -> tuple[Device, Facts]:
    """Its board is asked only on a port that is named, and only for what the flags leave open."""
    protocols, baud, address, facts = serial_protocols(device), args.baud, args.address, Facts()
    if len(protocols) != 1:
        if baud is not None or address is not None:
            raise InputError("--address and --baud: are for a device with one serial port; remove them")
        return device, facts
    try:
        board = BOARDS[protocols[0]].at(address)
    except ValueError as error:
        raise InputError(f"--address: {protocols[0]} {error}") from None
    if board.polls and len(args.port) == 1 and None in (args.series, args.capacity) and os.path.exists(args.port[0]):
        search = Search(args.port[0], MonotonicClock(1.0))
        if found := search.find(protocols, baud, address):
            print(describe(found, facts := facts_of(found)))
            baud, address = found.candidate.baud, found.candidate.address
        else:
            print(f"{args.port[0]} {search.outcome()}")
    return with_serial_keys(device, baud=baud if baud != board.baud else None, address=address), facts


def _answers(args: argparse.Namespace, device: Device, facts: Facts) -> Answers:
    plugged = plugged_ports()
    ports = _links(
        args.port, "--port", "Serial port", str, plugged if len(plugged) == len(device.ports) == 1 else device.ports
    )
    buses = _links(args.bus, "--bus", "CAN bus of the device", _bus, device.buses)
    cell = _ask(args.cell, "--cell", f"Cell ({', '.join(_cell_names())}, or a file)", _cell, facts.cell or "")
    if facts.cell and args.cell is None and not sys.stdin.isatty():
        print(f"The cells' voltages suggest {facts.cell}. If they are of another kind, run this again with --cell.")
    capacity_ah, is_generic = args.capacity, cell.startswith("generic-") and cell in builtin_names()
    if is_generic and not facts.capacity_ah:
        capacity_ah = _ask(capacity_ah, "--capacity", "Rated capacity of one cell, in Ah", _capacity)
    series = _ask(args.series or facts.series, "--series", "Cells in series", _count(MAX_CHANNELS))
    parallel = _ask(args.parallel, "--parallel", "Cells in parallel", _count(10_000), "1")
    if is_generic and facts.capacity_ah:  # It is only a setting of the board, so a terminal offers to correct it.
        usual = f"{min(max(facts.capacity_ah / parallel, LEAST_AH), MOST_AH):g}"
        capacity_ah = _ask(capacity_ah, "--capacity", "Rated capacity of one cell, in Ah", _capacity, usual)
    question = textwrap.fill(f"The inverter's brand, or its dialect ({', '.join(_INVERTERS)})", break_on_hyphens=False)
    brand = _ask(args.inverter, "--inverter", question, _one_of(_INVERTERS), "none")
    inverter = BRANDS.get(brand, brand)
    can, charge_a, discharge_a = args.can, args.charge_a, args.discharge_a
    if inverter not in ("none", SERIAL_DIALECT):
        can = _ask(can, "--can", "CAN bus of the inverter, such as socketcan:can0", _bus)
    if inverter not in ("none", "dronecan"):  # It will draw what it is told, so the ratings are not guessed.
        charge_a = _ask(charge_a, "--charge-a", "Largest charge current, in A", _amps)
        discharge_a = _ask(discharge_a, "--discharge-a", "Largest discharge current, in A", _amps)
    return Answers(
        name=args.name or args.file.stem,
        cell=cell,
        series=series,
        parallel=parallel,
        capacity_ah=capacity_ah,
        ports=ports,
        buses=buses,
        charge_a=charge_a,
        discharge_a=discharge_a,
        inverter=None if inverter == "none" else inverter,
        can=can,
        thermometers=facts.thermometers,
    )


def _inverter_port_text(port: str | None, dialect: str | None) -> str:
    if dialect != SERIAL_DIALECT:
        if port is not None:
            raise InputError(f"--inverter-port: is for RS-485; remove it, or give --inverter {SERIAL_DIALECT}")
        return ""
    port = _ask(port, "--inverter-port", "Serial port of the inverter's RS-485 adapter", _port)
    return f"\n[output.inverter_settings]\nport = {json.dumps(port, ensure_ascii=False)} # the RS-485 adapter\n"


def _ask(given: Any, flag: str, question: str, parse: Callable[[str], Any], default: str = "") -> Any:
    if given is not None:
        return given
    if not sys.stdin.isatty():
        if default:
            return parse(default)
        raise InputError(f"{flag}: missing; give it, or run this on a terminal to be asked")
    while True:
        try:
            return parse(input(f"{question} [{default}]: " if default else f"{question}: ").strip() or default)
        except argparse.ArgumentTypeError as error:
            print(error)
        except EOFError:
            raise InputError(f"{flag}: no answer, so nothing was written; run it again") from None


def _links(given: list[str], flag: str, question: str, parse: Callable[[str], str], defaults: list[str]) -> list[str]:
    if len(given) > len(defaults):
        raise InputError(f"{flag}: this device takes {len(defaults) or 'none'}; remove it, or choose another --device")
    links = list(given)
    for number, default in enumerate(defaults[len(given) :], len(given) + 1):
        links.append(_ask(None, flag, f"{question} {number}" if len(defaults) > 1 else question, parse, default))
    if len(set(links)) < len(links):
        raise InputError(f"{flag}: two devices have the same one; give {flag} once for each")
    return links


def _one_of(names: Collection[str]) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in names:
            raise argparse.ArgumentTypeError(f"{text!r} is not one of: {', '.join(names)}")
        return text.lower()

    return parse


def _count(most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and 1 <= int(text) <= most):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to {most}")
        return int(text)

    return parse


def _port(text: str) -> str:
    if not text:
        raise argparse.ArgumentTypeError("'' is not a port, such as /dev/ttyUSB1")
    return text


def _bus(text: str) -> str:
    if not all(text.partition(":")):
        raise argparse.ArgumentTypeError(f"{text!r} is not INTERFACE:CHANNEL, such as socketcan:can0")
    return text


def _cell_names() -> dict[str, str]:
    return {name.removeprefix("generic-"): name for name in builtin_names()}


def _cell(text: str) -> str:
    if name := _cell_names().get(text.lower().removeprefix("generic-")):
        return name
    if not os.path.isfile(path := os.path.expanduser(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is neither a file nor one of: {', '.join(_cell_names())}")
    return path


def _cell_from(folder: Path, cell: str) -> str:
    """A pack file's paths start at its own folder."""
    return (
        cell
        if cell in builtin_names() or os.path.isabs(cell)
        else os.path.relpath(Path(cell).resolve(), folder.resolve())
    )


def _write_new(path: Path, text: str) -> None:
    created = False
    try:
        data = text.encode()
        with path.open("xb") as file:
            created = True
            file.write(data)
    except UnicodeError:
        raise InputError(f"{path}: a path that it would hold is not valid text; rename that") from None
    except OSError as error:
        if created:
            path.unlink(missing_ok=True)
        raise InputError(f"{path}: cannot be written ({error.strerror}); give another place") from None
