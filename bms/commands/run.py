"""Run the live loop: read a pack, estimate, and publish on CAN.

Without a pack file it runs a virtual 16-cell pack. Ctrl-C, SIGTERM or SIGHUP stops it.

examples:
  bms run --duration 10
  bms run --web
  bms run my-pack.toml --can socketcan:can0 --state /var/lib/bms --record monday.rec
"""

import argparse
import os
from pathlib import Path

from bms.commands.shared.network_flags import add_network_arguments, load_networked_pack
from bms.commands.shared.run_flags import (
    add_estimator_arguments,
    add_live_arguments,
    add_service_arguments,
    refuse_overwrite,
    with_estimator_flags,
)
from bms.commissioning.thresholds import ThresholdWatch
from bms.loop.bank_cycle import Inlet, OfString, run_bank_loop
from bms.loop.cycle import Consumer, StopSignals, run_loop
from bms.outputs.can.publisher import Publisher
from bms.outputs.inverters.setup import make_sender
from bms.outputs.results import BANK_COLUMNS, RowWriter, out_columns
from bms.outputs.view import Printer, View
from bms.pack.file import DEFAULT_PACK, Pack
from bms.pack.inverter_settings import DIALECTS, SERIAL_DIALECT
from bms.plant.closed_loop import LimitFeed
from bms.process.clock_watch import ClockWatch
from bms.process.realtime import ask_for_punctuality
from bms.process.systemd import Notifier
from bms.process.terminal import STDOUT
from bms.runtime.bank import Bank, LiveBank
from bms.runtime.bank_devices import open_bank_devices
from bms.runtime.core import Live, Runtime
from bms.runtime.devices import make_assembler, open_devices
from bms.storage.recording import Recorder
from bms.storage.rotation import DAILY_BUDGET_MB, KEPT_MB, RotatingRecorder
from bms.storage.state import StateStore
from bms.storage.strings import string_recording
from hal.clock import MonotonicClock
from hal.errors import InputError
from hal.link import waiting_for_devices

_STDERR = 2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_live_arguments(parser, DEFAULT_PACK)
    parser.add_argument("--can", metavar="INTERFACE:CHANNEL", help="publish on this bus")
    parser.add_argument(
        "--inverter",
        choices=DIALECTS,
        metavar="DIALECT",
        help=f"send the limits and the SOC in one of: {', '.join(DIALECTS)}",
    )
    parser.add_argument("--inverter-port", metavar="PATH", help="the serial port of an inverter on RS-485")
    add_estimator_arguments(parser)
    parser.add_argument("--record", metavar="PATH", help="record the inputs in a new file, or hourly in a folder")
    parser.add_argument("--quiet", action="store_true", help="show no live view")
    add_network_arguments(parser)
    add_service_arguments(parser)


def load_pack_with_flags(args: argparse.Namespace) -> Pack:
    pack = load_networked_pack(args)
    for part in (pack, *pack.strings):
        part.learning &= not args.no_learning
    output = pack.output
    output.can = args.can or output.can
    output.inverter = args.inverter or output.inverter
    output.inverter_settings.port = args.inverter_port or output.inverter_settings.port
    if args.inverter_port and not output.inverter:
        raise InputError(f"--inverter-port: no inverter is named; add --inverter {SERIAL_DIALECT}")
    return pack


def run(args: argparse.Namespace) -> int:
    rotates = bool(args.record) and os.path.isdir(args.record)
    if (args.record_budget or args.record_keep) and not rotates:
        raise InputError("--record-budget and --record-keep are for a folder; give --record one that exists")
    pack = load_pack_with_flags(args)
    output = pack.output
    refuse_overwrite(args.out, [args.record, *(StateStore(args.state).files() if args.state else ()), *pack.files()])
    specs = [with_estimator_flags(part.estimator_spec(), args) for part in pack.strings or [pack]]
    viewed = not args.quiet and args.out != "-"
    screen = viewed and os.isatty(STDOUT) and os.getenv("TERM") != "dumb"
    # Lines on the same terminal would tear the screen, which shows the faults itself.
    announce = not (screen and os.isatty(_STDERR))
    clock = MonotonicClock(args.speed)
    consumers: list[Consumer] = []
    with StopSignals() as stack:
        if pack.strings:
            bank = stack.enter_context(Bank(pack, args.state, live=LiveBank(specs, announce)))
            with waiting_for_devices(args.wait_for_devices):
                devices, of_strings, shunt = open_bank_devices(pack, clock, stack)
            restored, columns = bank.restored, BANK_COLUMNS
        else:
            runtime = stack.enter_context(Runtime(pack, args.state, live=Live(specs[0], announce)))
            with waiting_for_devices(args.wait_for_devices):
                devices = open_devices(pack, clock, stack)
            restored, columns = runtime.estimator.estimate, out_columns(runtime.estimator)

        def add(consumer: Consumer) -> None:
            consumers.append(consumer)
            stack.callback(consumer.close)

        if devices.inverter_output:
            add(make_sender(pack, devices.inverter_output, restored))
        if devices.can_output:
            add(Publisher(devices.can_output, pack.series, output.base_id, output.period_s, output.cells_per_period))
        for follower in devices.followers:
            add(LimitFeed(follower, clock))
        if pack.web or pack.mqtt:
            from bms.outputs.network.setup import start_network

            consumers += start_network(pack, devices.statuses, args.speed, stack)
        if viewed:
            # A run that others listen to outlives its viewer; one that only shows ends with it.
            serves = (
                output.inverter
                or pack.web
                or pack.mqtt
                or args.state
                or args.record
                or args.out
                or (output.can and not output.can.startswith("virtual:"))
            )
            printer = Printer(STDOUT, (lambda: None) if serves else stack.stop)
            add(View(pack.name, devices.statuses, printer, screen=screen))
        if args.out:
            add(RowWriter(args.out, columns))
        for index, (string, own) in enumerate(zip(pack.strings, bank.runtimes, strict=True) if pack.strings else ()):
            if args.record:
                path = string_recording(Path(args.record), string.name, rotates=rotates, first=not index)
                add(OfString(index, _recorder(args, path, own, rotates=rotates, sharers=len(pack.strings))))
            add(ThresholdWatch(string, [source.status for source in of_strings[index]]))
        if not pack.strings:
            if args.record:
                add(_recorder(args, args.record, runtime, rotates=rotates))
            add(ThresholdWatch(pack, devices.statuses))
        add(ClockWatch(pack.period_s / args.speed))
        if os.getenv("NOTIFY_SOCKET"):
            add(Notifier(os.environ))
        ask_for_punctuality(args.priority, args.cpu, lock_memory=args.lock_memory)
        schedule = stack.schedule(clock, pack.period_s, args.duration)
        assembler = make_assembler(pack, schedule.start_s)
        if pack.strings:
            assemblers = (make_assembler(string, schedule.start_s) for string in pack.strings)
            run_bank_loop(schedule, list(map(Inlet, of_strings, assemblers)), Inlet(shunt, assembler), bank, consumers)
        else:
            run_loop(schedule, devices.sources, assembler, runtime, consumers)
    return 0


def _recorder(
    args: argparse.Namespace, path: str | Path, runtime: Runtime, *, rotates: bool, sharers: int = 1
) -> Consumer:
    """A bank's strings share the budget."""
    if not rotates:
        return Recorder(path, runtime.starting_spec, runtime.estimator)
    sizes_mb = (args.record_budget or DAILY_BUDGET_MB) / sharers, (args.record_keep or KEPT_MB) / sharers
    return RotatingRecorder(Path(path), runtime.starting_spec, runtime.estimator, *sizes_mb)
