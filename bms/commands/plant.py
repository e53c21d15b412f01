"""Run the virtual pack as its own process, for hardware in the loop.

It plays the devices that the pack file reads, on the bus and the ports named here and nowhere else.
It prints its true state each second, and --out writes that for every step.

examples:
  bms plant bench-can --can socketcan:vcan0 --out truth.csv
  bms plant jbd --serial /dev/ttyUSB1
"""

import argparse
import contextlib
import functools

import numpy as np

from bms.commands.shared.players import can_player, serial_players, signal_maps
from bms.commands.shared.run_flags import add_live_arguments, refuse_overwrite
from bms.loop.cycle import Every, StopSignals
from bms.outputs.results import Columns, Row, RowSpool
from bms.outputs.view import Printer
from bms.pack.file import DEFAULT_PACK, load_pack
from bms.plant.bench import BankBench, PackBench
from bms.plant.build import virtual_step_s
from bms.process.terminal import STDOUT
from hal.clock import MonotonicClock
from hal.errors import InputError

_LINE = "{:7.1f} s  {:7.2f} A  {:.2f} V  {:.1f} C  true SOC {:.2%} (cells {:.2%} to {:.2%})"
_STRING = "  {} {:.2f} A {:.2%}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_live_arguments(parser, DEFAULT_PACK)
    parser.add_argument("--can", metavar="INTERFACE:CHANNEL", help="send the frames of the CAN sources on this bus")
    parser.add_argument("--serial", metavar="PORT", action="append", help="play a serial source here; once for each")
    parser.add_argument("--out", metavar="FILE", help="write the true state as CSV")


def run(args: argparse.Namespace) -> int:
    pack = load_pack(args.pack, args.dbc)
    if not (args.can or args.serial):
        raise InputError("nowhere to send; add --can INTERFACE:CHANNEL or --serial PORT")
    if pack.virtual.load.obeys_limits and not args.can:
        raise InputError(f"{pack.path}: virtual.load.obeys_limits: the limits come over CAN; add --can")
    refuse_overwrite(args.out, pack.files())
    maps = signal_maps(pack) if args.can else []
    if args.can and not (any(maps) or args.serial):
        raise InputError(f'{pack.path}: no string has a type = "can" source to play; add them, or add --serial')
    counts = [max((signals.sensor_count for signals in own), default=0) for own in maps]
    bench = BankBench(pack, counts) if pack.strings else PackBench(pack, counts)
    names, strings = ("time_s", *bench.columns), [string.name for string in pack.strings]
    clock = MonotonicClock(args.speed)

    def columns(rows: list[Row]) -> Columns:
        return dict(zip(names, np.array(rows).T, strict=True))

    def line(truth: Row) -> str:
        named = dict(zip(names, truth, strict=True))
        own = (_STRING.format(name, named[f"{name}.current_a"], named[f"{name}.true_soc"]) for name in strings)
        return _LINE.format(*truth) + "".join(own) + "\n"

    with StopSignals() as stack:
        players = [can_player(pack, maps, args.can, bench.follower, clock, stack)] if args.can else []
        players += serial_players(pack, args.serial, clock, stack) if args.serial else []
        table = stack.enter_context(contextlib.closing(RowSpool(args.out, names, columns))) if args.out else None
        printer = stack.enter_context(contextlib.closing(Printer(STDOUT, lambda: None)))
        each_second = Every(1.0)
        schedule = stack.schedule(clock, virtual_step_s(pack), args.duration)
        for deadline_s in schedule:
            heard = bench.read(deadline_s)
            for play in players:
                play(heard)
            time_s = round(deadline_s - schedule.start_s, 6)
            truth = time_s, *bench.truth()
            if table:
                table.add(truth)
            if each_second.due(time_s) and args.out != "-":
                printer.show(functools.partial(line, truth))
    return 0
