"""Flags and checks that the commands which run an estimator or a plant share."""

import argparse
import logging
import math
import os
from collections.abc import Callable, Iterable

from bms.estimator import ESTIMATORS, Estimator
from bms.recipe import Recipe
from bms.state import StateStore
from hal.errors import InputError

log = logging.getLogger(__name__)


def number_in(lowest: float, highest: float, what: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if lowest <= float(text) <= highest:
                return float(text)
        except ValueError:
            pass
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


def add_estimator_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    fraction = number_in(0, 1, "a fraction from 0 to 1")
    add("--soc0", metavar="X", type=fraction, help="the starting SOC, 0 to 1 (default: from the first voltage)")
    add("--estimator", metavar="NAME", choices=ESTIMATORS, help=f"one of {', '.join(ESTIMATORS)}")
    add("--state", metavar="DIR", help="start from the state saved in this folder, and save it there")
    add("--out", metavar="FILE", help="write the estimates as CSV")


def start_estimator(recipe: Recipe, store: StateStore | None) -> Estimator:
    estimator = recipe.build()
    if store and store.restore(estimator) and recipe.soc0 is not None:
        log.warning("%s: the saved state is used in place of --soc0", store.path)
    return estimator


def refuse_overwrite(out: str | None, others: Iterable[str | os.PathLike[str] | None], flag: str = "--out") -> None:
    if not out:
        return
    for other in (os.fspath(other) for other in others if other):
        both_exist = os.path.exists(out) and os.path.exists(other)
        if os.path.samefile(out, other) if both_exist else os.path.realpath(out) == os.path.realpath(other):
            raise InputError(f"{out}: this command also uses that file; give {flag} another name")
