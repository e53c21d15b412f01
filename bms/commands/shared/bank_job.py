"""Runs each string's estimator over a bank's recording, which is a folder with a file for each."""

import argparse
import itertools
from pathlib import Path

import numpy as np

from bms.commands.shared.log_job import open_job
from bms.outputs.report.bank_page import BankSurvey
from bms.outputs.report.survey import Survey
from bms.outputs.results import Summary
from bms.storage.recording import is_recording
from hal.errors import InputError


def string_recordings(folder: Path) -> list[Path]:
    if not (paths := [path for path in sorted(folder.glob("*.rec")) if is_recording(path)]):
        raise InputError(f"{folder}: is a folder with no recording; give one file, or what --record made of a bank")
    return paths


def survey_bank(args: argparse.Namespace, paths: list[Path]) -> BankSurvey:
    for flag in ("state", "pack", "dbc", "series", "cell", "capacity"):
        if getattr(args, flag):
            raise InputError(
                f"--{flag}: a bank's recording holds its own; leave it out, or give one file of {args.log}"
            )
    jobs, surveys = [], {}
    for path in paths:
        summary = Summary()
        jobs.append(open_job(argparse.Namespace(**vars(args) | {"log": path}), None, None, summary))
        surveys[path.stem] = Survey(jobs[-1].estimator, summary)
    bank = BankSurvey(surveys)
    for blocks in itertools.zip_longest(*(job.blocks for job in jobs)):
        for survey, columns in zip(surveys.values(), blocks, strict=True):
            if columns:
                survey.add(columns)
        if all(blocks):  # A power cut may leave one file a little longer than another.
            rows = min(len(columns["time_s"]) for columns in blocks)
            common = [{name: values[:rows] for name, values in columns.items()} for columns in blocks]
            if any(not np.array_equal(columns["time_s"], common[0]["time_s"]) for columns in common):
                raise InputError(f"{args.log}: its files are not the strings of one run; report on one of them")
            bank.add(common)
    for path, survey in zip(paths, surveys.values(), strict=True):
        if not survey.summary.rows:
            raise InputError(f"{path}: holds no readings; record for longer")
    if not any(survey.last["ready"] for survey in surveys.values()):
        raise InputError(f"{args.log}: no string was ever read; run bms check on its pack file")
    return bank
