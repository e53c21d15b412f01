"""Check a pack file against the real pack, and say what to mend.

It listens for about 5 s and publishes nothing. Switch a load meanwhile to confirm the current's sign.
It exits 0 if all is well, 1 if the readings show a problem, and 2 if the file or a device cannot be used.

examples:
  bms check pack.toml
  bms check pack.toml --duration 30 --expect charge
  bms check pack.toml --duration 60 --capture board.txt
"""

import argparse
import contextlib
import math

from bms.commands.shared.run_flags import add_live_arguments, refuse_overwrite
from bms.commissioning.access import access_problems
from bms.commissioning.diagnosis import Finding, link_findings, signal_findings
from bms.commissioning.listening import Heard, Traffic, listen, listen_to_all
from bms.commissioning.shunt import shunt_findings
from bms.commissioning.thresholds import threshold_findings
from bms.pack.file import CanSource, Pack, SerialSource, VirtualSource, load_pack
from bms.runtime.bank_devices import open_bank_devices, slowest_round_s
from bms.runtime.devices import open_devices
from bms.toml_file import plain_text
from hal.boards.capture import Wiretap, capture_lines
from hal.clock import MonotonicClock
from hal.errors import InputError
from hal.interface import Quantity
from hal.logs.table.writer import output_file

_UNITS = {Quantity.CURRENT_A: "A", Quantity.PACK_V: "V", Quantity.CELLS_V: "V", Quantity.TEMPERATURES_C: "C"}
_ROW = "{:<14}{:>6}{:>10}{:>9}  {}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_live_arguments(parser, "pack.toml")
    parser.add_argument("--expect", choices=("charge", "discharge"), help="what you know the pack to be doing now")
    parser.add_argument(
        "--capture", metavar="FILE", help="write the serial ports' raw traffic, which `bms replay` reads"
    )


def run(args: argparse.Namespace) -> int:
    pack = load_pack(args.pack, args.dbc)
    for part in pack.strings or [pack]:
        part.estimator_spec().build()
    pack.charge_plan()
    if problems := list(access_problems(pack)):
        raise InputError(f"{pack.path}: " + "\n".join(problems))
    broker_problem = _broker_problem(pack)
    if pack.strings:
        return _check_bank(args, pack, broker_problem)
    traffic = {source.bus: Traffic() for source in pack.sources if isinstance(source, CanSource) and source.bus}
    serial = [source for source in pack.sources if isinstance(source, SerialSource)]
    wiretaps = {source.port: Wiretap() for source in serial}
    if args.capture and not serial:
        raise InputError(f"--capture: {pack.path} has no serial source; for a CAN bus, use `candump -L`")
    refuse_overwrite(args.capture, [*pack.files(), *wiretaps], "--capture")
    clock = MonotonicClock(args.speed)
    with contextlib.ExitStack() as stack:
        devices = open_devices(pack, clock, stack, traffic, wiretaps)
        capture = stack.enter_context(output_file(args.capture)) if args.capture else None
        print(f"{plain_text(pack.name)}: the file is valid. Listening...", flush=True)
        heard = listen(pack, devices.sources, clock, args.duration)
        findings = list(link_findings((source.status for source in devices.sources), traffic, wiretaps))
        if capture:
            taps = [(_source_words(source), wiretaps[source.port]) for source in serial]
            capture.writelines(map(str.encode, capture_lines(taps)))
    if heard.channel_count or not findings:
        findings += signal_findings(pack, heard, args.expect)
    findings += threshold_findings(pack, (source.status for source in devices.sources))
    if broker_problem:
        findings.append(Finding("problem", broker_problem))
    print("", *_table(pack, heard), "", sep="\n")
    return _verdict(pack, findings, heard.duration_s)


def _check_bank(args: argparse.Namespace, pack: Pack, broker_problem: str | None) -> int:
    if args.capture:
        raise InputError("--capture: is for one string; give a pack file with only that string's source")
    clock, findings = MonotonicClock(args.speed), [Finding("problem", broker_problem)] if broker_problem else []
    with contextlib.ExitStack() as stack:
        _, strings, shunt = open_bank_devices(pack, clock, stack)
        parts = [*zip(pack.strings, strings, strict=True), *([(pack, shunt)] if shunt else [])]
        print(f"{plain_text(pack.name)}: the file is valid. Listening...", flush=True)
        all_heard = listen_to_all(parts, clock, args.duration, slowest_round_s(pack))
        for (part, sources), heard in zip(parts, all_heard, strict=True):
            name, statuses = "shunt" if part is pack else part.name, [source.status for source in sources]
            own = list(link_findings(statuses, {}, {}))
            if part is pack:
                own += shunt_findings(heard, all_heard[:-1])
            else:
                own += signal_findings(part, heard, args.expect) if heard.channel_count or not own else ()
                own += threshold_findings(part, statuses)
            findings += [finding._replace(text=f"{name}: {finding.text}") for finding in own]
            print("", name, *_table(part, heard), sep="\n")
    print()
    return _verdict(pack, findings, all_heard[0].duration_s)


def _verdict(pack: Pack, findings: list[Finding], duration_s: float) -> int:
    if any(isinstance(source, VirtualSource) for part in (pack, *pack.strings) for source in part.sources):
        print("note: a source is virtual, so its readings say nothing about a real pack.")
    for finding in findings:
        print(f"{finding.level}: {finding.text}.")
    count = sum(finding.level == "problem" for finding in findings)
    print(f"{count or 'No'} problem{'s' * (count != 1)} found in {duration_s:.0f} s.")
    return 1 if count else 0


def _source_words(source: SerialSource) -> str:
    addressing = source.board.addressing
    return f"{source.protocol} at {source.baud} baud" + (f", address {addressing.address}" if addressing else "")


def _broker_problem(pack: Pack) -> str | None:
    if not pack.mqtt:
        return None
    from bms.outputs.network.broker import Broker

    return Broker(pack.mqtt).problem()


def _table(pack: Pack, heard: Heard) -> list[str]:
    rows = [_ROW.format("signal", "heard", "rate", "age", "latest")]
    for quantity, signal in heard.signals.items():
        if quantity not in pack.quantities:
            continue
        if not len(values := signal.latest):
            rows.append(_ROW.format(quantity.value, 0, "-", "-", "-"))
            continue
        latest = " to ".join(dict.fromkeys(f"{value:.5g}" for value in (values.min(), values.max())))
        latest += f" {_UNITS[quantity]}"
        if quantity is Quantity.CURRENT_A and values[0]:
            latest += " (discharge)" if values[0] > 0 else " (charge)"
        rate = "once" if math.isnan(signal.interval_s) else f"{1 / signal.interval_s:.3g} Hz"
        rows.append(_ROW.format(quantity.value, len(values), rate, f"{signal.age_s(heard.now_s):.1f} s", latest))
    return rows
