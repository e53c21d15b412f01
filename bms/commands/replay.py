"""Run the estimator over a table log, a CAN log, a serial capture or a recording.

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
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bms.commands.shared.log_job import add_cell_arguments, check_inputs, check_usable, files_used, open_job, pack_of
from bms.commands.shared.run_flags import add_estimator_arguments, refuse_overwrite, whole_number_in
from bms.commands.shared.table_flags import add_table_arguments
from bms.estimation.estimator import Estimator
from bms.outputs.results import Summary, describe_side_reactions, for_display, out_columns
from bms.outputs.view import describe, describe_faults
from bms.runtime.replay import learning_from
from bms.storage.events import json_lines, timed
from bms.storage.state import StateStore, held_store
from hal.errors import InputError
from hal.logs.table import TableWriter
from hal.logs.table.writer import output_file

if TYPE_CHECKING:
    from bms.pack.file import Pack

_PRINTED_EVENTS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("logs", metavar="LOG", nargs="+", type=Path, help="a table, a recording, or with --pack a CAN log or a capture")
    add_cell_arguments(parser)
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
    check_inputs(args, args.logs)
    if len(args.logs) > 1:
        return _run_several(args)
    args.log = args.logs[0]
    print(_summary_of(args), file=sys.stderr if args.out == "-" else sys.stdout)
    return 0


def _run_several(args: argparse.Namespace) -> int:
    """Each log is replayed by itself, as if it were the only one."""
    from bms.process.parallel import run_each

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
    pack = pack_of(args)
    if pack and pack.strings:
        from bms.commands.shared.bank_replay import bank_summary  # A plain table needs none of the runtime.

        return bank_summary(args, pack)
    with held_store(args.state) as store:
        return _replay(args, pack, store)


def _replay(args: argparse.Namespace, pack: "Pack | None", store: StateStore | None) -> str:
    used = files_used(args, pack, store)
    refuse_overwrite(args.out, used)
    refuse_overwrite(args.events, [args.out, *used], "--events")
    summary = Summary()
    job = open_job(args, pack, store, summary)
    clearing = bool(store and store.clear_request.pending)
    if clearing:
        job.estimator.faults.clear_latched()
    with contextlib.ExitStack() as stack:
        writer = stack.enter_context(TableWriter(args.out, out_columns(job.estimator))) if args.out else None
        if args.events:
            events_file = stack.enter_context(output_file(args.events))
            summary.on_event = lambda event: events_file.write(json_lines([event]))
        for columns in learning_from(job.blocks, job.estimator, job.learner) if job.learner else job.blocks:
            summary.add(columns)
            if writer:
                writer.write(columns)
        check_usable(args.log, job, summary)
    if store and summary.last["ready"]:
        store.save(job.estimator.snapshot())
        if clearing:
            store.clear_request.take()
        if job.learner:
            job.learner.finish(job.estimator.estimate)
            job.learner.close()
    report = summary.as_dict() | {"rejected": job.status.rejected, "history": job.estimator.snapshot()["history"]}
    if args.json:
        return json.dumps(report, indent=2)
    return "\n".join([_text(report, summary, job.estimator), *(job.learner.words if job.learner else ())])


def _text(report: dict[str, Any], summary: Summary, estimator: Estimator) -> str:
    head = f"{report['rows']} rows over {report['duration_s']:g} s"
    rejected = f", {report['rejected']} readings or frames rejected" if report["rejected"] else ""
    lines = [f"{head}{rejected}. At the end:", *describe(for_display(summary.last), estimator.cell.rated_ah)]
    lines += describe_side_reactions(summary.last)
    lines += describe_faults(estimator.faults.active())
    lines += [f"Event      {timed(event)}" for event in summary.events[:_PRINTED_EVENTS]]
    if summary.event_count > _PRINTED_EVENTS:
        lines.append(f"           and {summary.event_count - _PRINTED_EVENTS} more; --events FILE writes them all")
    return "\n".join(lines)
