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
from collections.abc import Callable

import numpy as np

from bms.cell.model import CellString
from bms.commands.shared.run_flags import add_live_arguments, refuse_overwrite
from bms.loop.cycle import Every, StopSignals
from bms.outputs.results import Columns, Row, RowSpool
from bms.outputs.view import Printer
from bms.pack.file import DEFAULT_PACK, CanSource, Pack, SerialSource, load_pack
from bms.plant.build import make_virtual_pack, virtual_step_s
from bms.plant.closed_loop import LimitReader
from bms.process.terminal import STDOUT
from bms.runtime.devices import bus_options, signal_map
from hal.boards.serial_emulator import SerialEmulator
from hal.can.link import CanLink
from hal.can.signals import SignalMap
from hal.clock import MonotonicClock
from hal.errors import InputError
from hal.interface import Clock, Quantity, Reported, Sample
from hal.virtual.follower import Follower

_SENSOR_PACK = "bench-can"  # whose frames are sent for a pack file with no CAN source
_TRUTH = (
    *("time_s", "current_a", "voltage_v", "temperature_c", "true_soc", "true_soc_min", "true_soc_max"),
    *("true_anode_v", "true_cell_min_v", "true_cell_max_v", "true_core_c", "true_soh", "true_lli"),
)
_LINE = "{:7.1f} s  {:7.2f} A  {:.2f} V  {:.1f} C  true SOC {:.2%} (cells {:.2%} to {:.2%})\n"

Player = Callable[[list[Sample]], None]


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
    maps = _signal_maps(pack) if args.can else []
    sensed, plant = make_virtual_pack(pack, max((signals.sensor_count for signals in maps), default=0))
    clock = MonotonicClock(args.speed)
    with StopSignals() as stack:
        players = [_can_player(pack, maps, args.can, sensed.follower, clock, stack)] if args.can else []
        players += _serial_players(pack, args.serial, clock, stack) if args.serial else []
        table = stack.enter_context(contextlib.closing(RowSpool(args.out, _TRUTH, _columns))) if args.out else None
        printer = stack.enter_context(contextlib.closing(Printer(STDOUT, lambda: None)))
        each_second = Every(1.0)
        schedule = stack.schedule(clock, virtual_step_s(pack), args.duration)
        for deadline_s in schedule:
            samples = sensed.read(deadline_s)
            if any(sample.quantity is Quantity.CURRENT_A for sample in samples):
                samples = [*samples, Sample(deadline_s, Reported.BOARD_SOC, [min(max(plant.pack_soc, 0.0), 1.0)])]
            for play in players:
                play(samples)
            time_s = round(deadline_s - schedule.start_s, 6)
            truth = time_s, sensed.current_a, *_state_of(plant)
            if table:
                table.add(truth)
            if each_second.due(time_s) and args.out != "-":
                printer.show(functools.partial(_LINE.format, *truth))
    return 0


def _state_of(plant: CellString) -> Row:
    cells_v, soc = plant.voltages_v, plant.soc
    return (
        *(cells_v.sum(), plant.temperatures_c.max(), plant.pack_soc, soc.min(), soc.max()),
        *(plant.anodes_v.min(), cells_v.min(), cells_v.max(), plant.core_temperatures_c.max()),
        *(plant.soh.min(), plant.lli[plant.soh.argmin()]),
    )


def _signal_maps(pack: Pack) -> list[SignalMap]:
    if not any(isinstance(source, CanSource) for source in pack.sources):
        series, pack = pack.series, load_pack(_SENSOR_PACK)
        pack.series = series
    return [signal_map(pack, source) for source in pack.sources if isinstance(source, CanSource)]


def _can_player(
    pack: Pack, maps: list[SignalMap], bus: str, follower: Follower | None, clock: Clock, stack: contextlib.ExitStack
) -> Player:
    options = bus_options(pack, [source for source in pack.sources if isinstance(source, CanSource)])
    readers = [LimitReader(follower, pack.output.base_id)] if follower else []
    link = stack.enter_context(contextlib.closing(CanLink(bus, clock, readers, options)))
    return lambda samples: link.send([frame for signals in maps for frame in signals.encode(samples)])


def _serial_players(pack: Pack, ports: list[str], clock: Clock, stack: contextlib.ExitStack) -> list[Player]:
    sources = [source for source in pack.sources if isinstance(source, SerialSource)]
    roles = [(source, pack.quantities_of(source)) for source in sources] or [(SerialSource(port=""), set(Quantity))]
    if len(ports) != len(roles):
        raise InputError(
            f"{pack.path}: has {len(roles)} serial device(s) to play, but {len(ports)} port(s) are named; "
            "give --serial once for each, in the file's order"
        )
    rated_ah = pack.load_cell().rated_ah * pack.parallel
    return [_serial_player(*role, port, rated_ah, clock, stack) for role, port in zip(roles, ports, strict=True)]


def _serial_player(
    source: SerialSource, taken: set[Quantity], port: str, rated_ah: float, clock: Clock, stack: contextlib.ExitStack
) -> Player:
    emulator = SerialEmulator(port, clock, source.baud, source.board, source.calibration, rated_ah)
    stack.callback(emulator.close)
    # A board sends all that it has.
    sent = {*source.board.quantities, Reported.BOARD_SOC} if source.board.reply else taken
    return lambda samples: emulator.play(sample for sample in samples if sample.quantity in sent)


def _columns(rows: list[Row]) -> Columns:
    return dict(zip(_TRUTH, np.array(rows).T, strict=True))
