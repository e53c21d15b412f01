"""Flags and checks that the commands which run an estimator or a plant share."""

import argparse
import math
import os
from collections.abc import Callable, Iterable
from pathlib import Path

import msgspec

from bms.estimation.estimator import ESTIMATORS
from bms.estimation.side_reactions import ACCURACY_RANGES, SIDE_METHODS, Accuracy
from bms.estimation.spec import EstimatorSpec
from bms.storage.rotation import DAILY_BUDGET_MB, KEPT_MB
from bms.storage.state import StateStore
from bms.storage.strings import string_folders
from hal.errors import InputError

_ACCURACY_FLAGS = {
    "noise_v": ("--noise", "V", "the white noise of a cell's voltage (default: 0.0015)"),
    "model_error_v": ("--model-error", "V", "the model's lasting error (default: from the cell file's [error])"),
    "current_error_a": ("--current-error", "A", "the current sensor's offset (default: the device's, or by capacity)"),
    "current_gain_error": ("--current-gain-error", "X", "the error of that sensor's gain, as a share of the reading"),
    "soc_error": ("--soc-error", "X", "the error of the SOC given by --soc0"),
}
_SENSOR_ERRORS = "current_error_a", "current_gain_error"
_SIDE_ERRORS = "noise_v", "model_error_v", "soc_error"


def number_in(lowest: float, highest: float, what: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if lowest <= float(text) <= highest:
                return float(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {what}")

    return parse


fraction = number_in(0, 1, "a fraction from 0 to 1")


def whole_number_in(lowest: int, highest: int, what: str) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if text.isdecimal() and lowest <= int(text) <= highest:
            return int(text)
        raise argparse.ArgumentTypeError(f"{text!r} is not {what}")

    return parse


def add_live_arguments(parser: argparse.ArgumentParser, default_pack: str) -> None:
    add = parser.add_argument
    add("pack", metavar="PACK.toml", nargs="?", default=default_pack, help="a pack file, or the name of an example")
    seconds = number_in(0, math.inf, "a number of seconds")
    add("--duration", metavar="S", type=seconds, default=math.inf, help="stop after this many seconds")
    factor = number_in(0.01, 1000, "a factor from 0.01 to 1000")
    add("--speed", metavar="X", type=factor, default=1.0, help="run the clock this much faster; for virtual packs only")
    add("--dbc", metavar="FILE", help="a DBC in place of the one that the pack file names")


def add_start_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--soc0", metavar="X", type=fraction, help="the starting SOC, 0 to 1 (default: from the first voltage)")
    add("--estimator", metavar="NAME", choices=ESTIMATORS, help=f"one of {', '.join(ESTIMATORS)}")


def add_estimator_arguments(parser: argparse.ArgumentParser) -> None:
    add_start_arguments(parser)
    add = parser.add_argument
    add("--state", metavar="DIR", help="start from the state saved in this folder, and save it there")
    add("--no-learning", action="store_true", help="with --state, neither learn the cell nor use a learnt one")
    add("--out", metavar="FILE", help="write the estimates as CSV")
    add_accuracy_arguments(parser, "the current sensor's accuracy, as standard deviations", _SENSOR_ERRORS)
    add_accuracy_arguments(parser, "for the side-reaction estimators' bounds, likewise", _SIDE_ERRORS)


def add_accuracy_arguments(
    parser: argparse.ArgumentParser, title: str, names: Iterable[str] = (*_SIDE_ERRORS, "current_error_a")
) -> None:
    add = parser.add_argument_group(title).add_argument
    for name in names:
        flag, unit, meaning = _ACCURACY_FLAGS[name]
        lowest, highest = ACCURACY_RANGES[name]
        number = number_in(lowest, highest, f"a number from {lowest:g} to {highest:g}")
        add(flag, dest=name, metavar=unit, type=number, help=meaning)


def accuracy_of(args: argparse.Namespace, otherwise: Accuracy | None = None) -> Accuracy | None:
    given = {name: value for name in _ACCURACY_FLAGS if (value := getattr(args, name, None)) is not None}
    return msgspec.structs.replace(otherwise or Accuracy(), **given) if given else otherwise


def with_estimator_flags(spec: EstimatorSpec, args: argparse.Namespace) -> EstimatorSpec:
    """Each flag that is given replaces what a pack file or a recording says."""
    flags = {"soc0": args.soc0, "estimator": args.estimator, "accuracy": accuracy_of(args, spec.accuracy)}
    spec = msgspec.structs.replace(spec, **{name: value for name, value in flags.items() if value is not None})
    given = [_ACCURACY_FLAGS[name][0] for name in _SIDE_ERRORS if getattr(args, name, None) is not None]
    if given and spec.estimator not in SIDE_METHODS:
        raise InputError(
            f"{given[0]}: only the side-reaction estimators read it; add --estimator {' or '.join(SIDE_METHODS)}"
        )
    if getattr(args, "soc_error", None) is not None and spec.soc0 is None:
        raise InputError("--soc-error: is the error of --soc0; give both")
    return spec


def add_service_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("for unattended use").add_argument
    add("--wait-for-devices", action="store_true", help="start without an absent device, and keep trying it")
    size = number_in(1, 1e9, "a size of 1 MB or more")
    add("--record-budget", metavar="MB", type=size, help=f"the most to record in a day (default {DAILY_BUDGET_MB:g})")
    add("--record-keep", metavar="MB", type=size, help=f"the most to keep in the folder (default {KEPT_MB:g})")
    add("--priority", metavar="N", type=whole_number_in(1, 99, "a priority from 1 to 99"), help="real-time priority")
    add("--cpu", metavar="N", type=whole_number_in(0, 4095, "a processor's number"), help="pin the loop to this one")
    add("--lock-memory", action="store_true", help="keep the process out of swap")


def add_state_folder_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--state", metavar="DIR", type=Path, required=True, help="the folder given to `bms run --state`"
    )
    parser.add_argument("--string", metavar="NAME", help="in a bank, only this string (default: all)")


def used_stores(args: argparse.Namespace) -> dict[str, StateStore]:
    """By string; one pack's has no name. A mistyped folder must not be made, or a request would wait there unseen."""
    if not args.state.is_dir():
        raise InputError(f"{args.state}: no such folder; give the one that `bms run --state` uses")
    folders = string_folders(args.state)
    if args.string is None:
        return {name: StateStore(folder) for name, folder in (folders or {"": args.state}).items()}
    if args.string not in folders:
        mend = f"give one of: {', '.join(folders)}" if folders else "it is not a bank's, so leave --string out"
        raise InputError(f"--string: {args.state} has none called {args.string}; {mend}")
    return {args.string: StateStore(folders[args.string])}


def refuse_overwrite(out: str | None, others: Iterable[str | os.PathLike[str] | None], flag: str = "--out") -> None:
    if not out:
        return
    for other in (os.fspath(other) for other in others if other):
        both_exist = os.path.exists(out) and os.path.exists(other)
        if os.path.samefile(out, other) if both_exist else os.path.realpath(out) == os.path.realpath(other):
            raise InputError(f"{out}: this command also uses that file; give {flag} another name")
