"""Run the estimator over a table log, a CAN log or a recording.

examples:
  bms replay cycle.csv --cell lg-m50 --out estimates.csv
  bms replay drive.log.gz --pack nissan-leaf-ze1-62kwh --json
  bms replay monday.rec --out estimates.csv
  bms replay logs/*.csv --cell lg-m50 --out estimates/
"""

import argparse
import contextlib
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec

from bms.cell import load_cell
from bms.commands.run_flags import (
    add_estimator_arguments,
    number_in,
    refuse_overwrite,
    start_estimator,
    whole_number_in,
)
from bms.commands.table_flags import add_table_arguments, read_blocks, table_options
from bms.estimator import Estimator
from bms.events import json_lines, timed
from bms.recipe import Recipe
from bms.recording import Recording, is_recording
from bms.replay import replay_table, replay_ticks, tally_samples, tally_ticks
from bms.results import OUT_COLUMNS, Columns, Summary, for_display
from bms.state import StateStore, held_store
from bms.ticks import log_ticks
from bms.view import describe, describe_faults
from hal.errors import InputError
from hal.interface import MAX_CHANNELS, Status
from hal.log_format import is_can_log
from hal.table import TableWriter, open_table
from hal.table.writer import output_file

if TYPE_CHECKING:
    from bms.pack import Pack

_PRINTED_EVENTS = 20


class _Job(NamedTuple):
    estimator: Estimator
    blocks: Iterator[Columns]
    mend: str  # for a log in which the estimator finds nothing to start from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("logs", metavar="LOG", nargs="+", type=Path, help="a table, a CAN log (needs --pack) or a recording")
    add("--cell", metavar="CELL", help="a cell file or a built-in name")
    add("--capacity", metavar="AH", type=number_in(1e-6, 1e6, "a capacity in Ah"), help="rescale the cell to this")
    add("--series", metavar="N", type=int, help="cells in series, for a table that has only the pack's voltage")
    add("--pack", metavar="PACK.toml", help="a pack file, or the name of an example")
    add("--dbc", metavar="FILE", help="a DBC in place of the one that the pack file names")
    add_estimator_arguments(parser)
    add("--events", metavar="FILE", help="write every fault event as a line of JSON")
    add("--json", action="store_true", help="print the summary as JSON")
    jobs = whole_number_in(1, 1024, "a number from 1 to 1024")
    add("--jobs", metavar="N", type=jobs, help="how many of several logs to replay at once (default: one a processor)")
    add_table_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if args.json and args.out == "-":
        raise InputError("--json and --out - both print; give --out a file")
    if args.events == "-":
        raise InputError("--events - would mix with the summary; give --events a file")
    if args.series is not None and not 1 <= args.series <= MAX_CHANNELS:
        raise InputError(f"--series {args.series}: out of range; give 1 to {MAX_CHANNELS}")
    for log in args.logs:
        if not log.exists():
            raise InputError(f"{log}: no such file; check the path")
    if len(args.logs) > 1:
        return _run_several(args)
    args.log = args.logs[0]
    print(_summary_of(args), file=sys.stderr if args.out == "-" else sys.stdout)
    return 0


def _run_several(args: argparse.Namespace) -> int:
    """Each log is replayed by itself, as if it were the only one."""
    from bms.parallel import run_each

    if args.state:
        raise InputError("--state carries one log on from another; replay them one at a time, in order")
    outs, events = (
        _files_in(args.out, args.logs, "--out", ".csv"),
        _files_in(args.events, args.logs, "--events", ".jsonl"),
    )
    jobs = [
        argparse.Namespace(**vars(args) | {"log": log, "out": out, "events": events_file})
        for log, out, events_file in zip(args.logs, outs, events, strict=True)
    ]
    outcomes = list(zip(args.logs, run_each(_summary_of, jobs, args.jobs), strict=True))
    texts = {str(log): outcome for log, outcome in outcomes if isinstance(outcome, str)}
    if args.json:
        print(json.dumps({log: json.loads(text) for log, text in texts.items()}, indent=2))
    elif texts:
        print("\n\n".join(f"{log}: {text}" for log, text in texts.items()))
    errors = dict.fromkeys(str(outcome) for _, outcome in outcomes if isinstance(outcome, InputError))
    for error in errors:
        print(f"bms replay: {error}", file=sys.stderr)
    return 2 if errors else 0


def _files_in(folder: str | None, logs: list[Path], flag: str, suffix: str) -> list[str | None]:
    if not folder:
        return [None] * len(logs)
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: several logs need a file each; give {flag} a folder that exists")
    owners: dict[str | None, Path] = {}
    for log in logs:
        file = str(Path(folder, Path(log.name.removesuffix(".gz")).stem + suffix))
        if file in owners:
            raise InputError(f"{owners[file]} and {log} would both write {file}; rename one")
        refuse_overwrite(file, logs, flag)
        owners[file] = log
    return list(owners)


def _summary_of(args: argparse.Namespace) -> str:
    pack = _load_pack(args)
    with held_store(args.state) as store:
        return _replay(args, pack, store)


def _replay(args: argparse.Namespace, pack: "Pack | None", store: StateStore | None) -> str:
    used = [args.log, args.cell, *(store.files() if store else ()), *(pack.files() if pack else ())]
    refuse_overwrite(args.out, used)
    refuse_overwrite(args.events, [args.out, *used], "--events")
    summary, status = Summary(), Status(str(args.log))
    # A pipe can be read only once, so it is not sniffed.
    if args.log.is_file() and is_recording(args.log):
        job = _recording_job(args, store, summary)
    elif args.log.is_file() and is_can_log(args.log):
        job = _can_job(args, pack, store, summary, status)
    else:
        job = _table_job(args, pack, store, summary)
    clearing = bool(store and store.clear_request.pending)
    if clearing:
        job.estimator.faults.clear_latched()
    with contextlib.ExitStack() as stack:
        writer = stack.enter_context(TableWriter(args.out, OUT_COLUMNS)) if args.out else None
        if args.events:
            events_file = stack.enter_context(output_file(args.events))
            summary.on_event = lambda event: events_file.write(json_lines([event]))
        for columns in job.blocks:
            summary.add(columns)
            if writer:
                writer.write(columns)
        if not summary.rows or (job.mend and not summary.last["ready"]):
            raise InputError(_nothing_usable(args.log, job, summary))
    if store and summary.last["ready"]:
        store.save(job.estimator.snapshot())
        if clearing:
            store.clear_request.take()
    report = summary.as_dict() | {"rejected": status.rejected, "history": job.estimator.snapshot()["history"]}
    return json.dumps(report, indent=2) if args.json else _text(report, summary, job.estimator)


def _load_pack(args: argparse.Namespace) -> "Pack | None":
    if not args.pack:
        if args.dbc:
            raise InputError(f"{args.dbc}: a DBC needs a pack file that names its signals; add --pack")
        return None
    from bms.pack import load_pack  # Brings in the CAN libraries, which a plain table does not need.

    pack = load_pack(args.pack, args.dbc)
    pack.cell = args.cell or pack.cell
    pack.capacity_ah = args.capacity or pack.capacity_ah
    pack.series = args.series or pack.series
    return pack


def _table_job(args: argparse.Namespace, pack: "Pack | None", store: StateStore | None, summary: Summary) -> _Job:
    if not (pack or args.cell):
        raise InputError(f"{args.log}: the cell is not known; add --cell, as in --cell lg-m50, or --pack")
    recipe = pack.recipe() if pack else Recipe(load_cell(args.cell, args.capacity).to_toml())
    table = open_table(args.log, table_options(args))
    series = pack.series if pack else args.series or table.cell_count or 1
    if table.cell_count not in (0, series) or series > MAX_CHANNELS:
        raise InputError(
            f"{args.log}: has {table.cell_count} cell columns for {min(series, MAX_CHANNELS)} cells in series; "
            "correct the number of cells, or choose the columns with --cell-columns"
        )
    recipe = msgspec.structs.replace(
        recipe,
        series=series,
        soc0=args.soc0,
        estimator=args.estimator or "default",
        pack_voltage_only=series > 1 and not table.cell_count,
    )
    estimator = start_estimator(recipe, store)
    mend = "check --cell and the units, and give --series for a pack's voltage"
    own_voltage = table.has_voltage and table.cell_count > 0
    return _Job(estimator, replay_table(estimator, read_blocks(table), summary, own_voltage=own_voltage), mend)


def _can_job(
    args: argparse.Namespace, pack: "Pack | None", store: StateStore | None, summary: Summary, status: Status
) -> _Job:
    from bms.devices import make_assembler, signal_map
    from bms.pack import CanSource
    from hal.can_log import can_log_samples

    maps = [signal_map(pack, source) for source in pack.sources if isinstance(source, CanSource)] if pack else []
    if not (pack and maps):
        raise InputError(
            f'{args.log}: a CAN log needs its signals named; give --pack a file with a type = "can" source'
        )
    estimator = start_estimator(pack.recipe(args.soc0, args.estimator or "default"), store)
    samples = tally_samples(can_log_samples(args.log, maps, status), summary)
    can_ids = ", ".join(f"{can_id:#x}" for signals in maps for can_id in signals.can_ids[:8])
    mend = f"check the signals (in frames {can_ids}), their `scale` and `series` in {pack.path}"
    ticks = log_ticks(samples, make_assembler(pack), pack.period_s)
    return _Job(estimator, replay_ticks(estimator, ticks, summary), mend)


def _recording_job(args: argparse.Namespace, store: StateStore | None, summary: Summary) -> _Job:
    if args.pack or args.series:
        raise InputError(f"{args.log}: a recording holds its own pack; leave out --pack and --series")
    if args.capacity and not args.cell:
        raise InputError(f"{args.log}: --capacity rescales the cell of --cell; give both")
    recording = Recording(args.log)
    cell_toml = load_cell(args.cell, args.capacity).to_toml() if args.cell else None
    changes = {"cell_toml": cell_toml, "soc0": args.soc0, "estimator": args.estimator}
    changes = {key: value for key, value in changes.items() if value is not None}
    if changes or (store and (store.path.exists() or store.previous_path.exists())):
        estimator = start_estimator(msgspec.structs.replace(recording.recipe, **changes), store)
    else:
        estimator = recording.estimator()
    return _Job(estimator, replay_ticks(estimator, tally_ticks(recording.ticks(), summary), summary), "")


def _nothing_usable(log: Path, job: _Job, summary: Summary) -> str:
    if not summary.rows:
        return f"{log}: holds no readings; {job.mend or 'record for longer'}"
    cell, voltage = job.estimator.cell, summary.readings["voltage_v"]
    seen = f" (the log has {voltage.min:g} to {voltage.max:g} V)" if voltage.count else ""
    return (
        f"{log}: never has a current together with a voltage that fits {job.estimator.series} cell(s) "
        f"of {cell.v_min:g} to {cell.v_max:g} V{seen}; {job.mend}"
    )


def _text(report: dict[str, Any], summary: Summary, estimator: Estimator) -> str:
    head = f"{report['rows']} rows over {report['duration_s']:g} s"
    rejected = f", {report['rejected']} readings or frames rejected" if report["rejected"] else ""
    lines = [f"{head}{rejected}. At the end:", *describe(for_display(summary.last))]
    lines += describe_faults(estimator.faults.active())
    lines += [f"Event      {timed(event)}" for event in summary.events[:_PRINTED_EVENTS]]
    if summary.event_count > _PRINTED_EVENTS:
        lines.append(f"           and {summary.event_count - _PRINTED_EVENTS} more; --events FILE writes them all")
    return "\n".join(lines)
