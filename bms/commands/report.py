"""Write one HTML page that says how a battery is doing, from a table log, a CAN log or a recording.

examples:
  bms report cycle.csv --cell lg-m50 --out report.html
  bms report drive.log.gz --pack nissan-leaf-ze1-62kwh --out report.html
  bms report monday.rec --out report.html
  bms report bank-recording/ --out report.html
"""

import argparse
import sys
from pathlib import Path

from bms.commands.shared.bank_job import string_recordings, survey_bank
from bms.commands.shared.log_job import add_cell_arguments, check_inputs, check_usable, files_used, open_job, pack_of
from bms.commands.shared.run_flags import add_start_arguments, refuse_overwrite
from bms.commands.shared.table_flags import add_table_arguments
from bms.outputs.report.bank_page import bank_findings, bank_page
from bms.outputs.report.log_page import log_page
from bms.outputs.report.markup import Finding
from bms.outputs.report.survey import Survey
from bms.outputs.report.verdict import findings
from bms.outputs.results import Summary
from bms.storage.state import held_store
from bms.toml_file import plain_text
from hal.errors import InputError
from hal.logs.table.writer import output_file


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "log",
        metavar="LOG",
        type=Path,
        help="a table, a CAN log (needs --pack) or a recording, which for a bank is a folder",
    )
    add("--out", required=True, metavar="FILE", help="the page to write; - prints it")
    add_cell_arguments(parser)
    add_start_arguments(parser)
    add("--state", metavar="DIR", help="start from the state saved in this folder; nothing is saved there")
    add_table_arguments(parser)


def run(args: argparse.Namespace) -> int:
    check_inputs(args, [args.log])
    if args.log.is_dir():
        return _report_bank(args)
    if args.state and not Path(args.state).is_dir():
        raise InputError(f"{args.state}: no such folder; give --state one in which `bms replay` or `bms run` has saved")
    pack, summary = pack_of(args), Summary()
    with held_store(args.state) as store:
        refuse_overwrite(args.out, files_used(args, pack, store))
        job = open_job(args, pack, store, summary)
    with output_file(args.out) as file:
        survey = Survey(job.estimator, summary)
        for columns in job.blocks:
            survey.add(columns)
        check_usable(args.log, job, summary)
        rejected = [f"{job.status.rejected:,} readings or frames were rejected."] * bool(job.status.rejected)
        name, learning = Path(pack.path).stem if pack else None, job.learner.words if job.learner else ()
        file.write(log_page(survey, args.log.name, name, [*job.notes, *rejected], learning))
    _print(args, findings(survey))
    return 0


def _report_bank(args: argparse.Namespace) -> int:
    paths = string_recordings(args.log)
    refuse_overwrite(args.out, paths)
    with output_file(args.out) as file:
        bank = survey_bank(args, paths)
        file.write(bank_page(bank, args.log.resolve().name))
    _print(args, bank_findings(bank))
    return 0


def _print(args: argparse.Namespace, found: list[Finding]) -> None:
    for each in found:
        line = plain_text(f"{each.headline}. {each.detail}")
        print(line, file=sys.stderr if args.out in ("-", "/dev/stdout") else sys.stdout)
