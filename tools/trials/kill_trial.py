"""Kills `bms run` with SIGKILL at random moments, every second time aiming at a save, and checks the state each time.

The pack's time runs as fast as the loop can go, but at its real pace during a save, so that what a kill loses is what
it would lose in the field. Exits 1 if the state is ever unreadable, or more than one save interval old.
"""

import argparse
import math
import mmap
import os
import random
import signal
import sys
import tempfile
import threading
import time
import traceback
from pathlib import Path
from typing import NamedTuple, NoReturn
from unittest import mock

import numpy as np

from bms import cli
from bms.commands import run
from bms.estimation.estimator import Estimator
from bms.pack.file import load_pack
from bms.storage.state import StateStore, save_period_s
from hal.interface import Floats

PACK = """
version = 1
cell = "lg-m50"
series = {series}
period_s = 1
virtual = {{ step_s = 1 }}
source = [{{ type = "virtual" }}]
"""
_PROGRESS = np.dtype(
    [("reached_s", float), ("saving", float), ("save_took_s", float), ("first_save_s", float), ("interval_s", float)]
)
_PATIENCE_S = 60.0


class Outcome(NamedTuple):
    unreadable: int
    in_a_save: int
    files_half_changed: int
    most_lost_s: float
    longest_interval_s: float
    overdue: int  # kills that lost more than the interval then in force


class HurriedClock:
    def __init__(self, idle: threading.Event) -> None:
        self._time_s, self._idle = 0.0, idle

    def now_s(self) -> float:
        return self._time_s

    def sleep(self, duration_s: float) -> None:
        self._idle.wait(duration_s)
        self._time_s += duration_s


def live(pack: Path, folder: Path, progress: Floats, *flags: str) -> NoReturn:
    """The real command, telling its parent how far it has got."""
    step, snapshot, save = Estimator.step, Estimator.snapshot, StateStore.save
    idle, born_s = threading.Event(), time.monotonic()
    idle.set()

    def told_step(estimator, *args, **keywords):
        estimate = step(estimator, *args, **keywords)
        progress["reached_s"] = estimator.faults.time_s
        return estimate

    def told_snapshot(estimator):
        idle.clear()
        return snapshot(estimator)

    def told_save(store, stored):
        start_s = time.monotonic()
        progress["saving"], progress["first_save_s"] = 1, min(progress["first_save_s"][0], start_s - born_s)
        size_bytes = save(store, stored)
        progress["interval_s"] = save_period_s(size_bytes)
        progress["saving"], progress["save_took_s"] = 0, time.monotonic() - start_s
        idle.set()
        return size_bytes

    try:
        with (
            mock.patch.multiple(Estimator, step=told_step, snapshot=told_snapshot),
            mock.patch.object(StateStore, "save", told_save),
            mock.patch.object(run, "MonotonicClock", lambda speed: HurriedClock(idle)),
        ):
            os._exit(cli.main(["run", str(pack), "--state", str(folder), "--quiet", *flags]))
    except BaseException:
        traceback.print_exc()
        os._exit(1)


def trial(folder: Path, kills: int, series: int, seed: int) -> Outcome:
    pack, store, generator = folder / "pack.toml", StateStore(folder / "state"), random.Random(seed)
    pack.write_text(PACK.format(series=series))
    spec, partial = load_pack(str(pack)).estimator_spec(), store.path.with_suffix(".part")
    progress = np.frombuffer(mmap.mmap(-1, _PROGRESS.itemsize), _PROGRESS)
    progress["first_save_s"] = np.inf

    def start(*flags: str) -> int:
        progress["reached_s"] = progress["saving"] = 0
        return os.fork() or live(pack, store.path.parent, progress, *flags)  # A fork saves the imports' time.

    def last_written() -> int | None:
        return partial.stat().st_mtime_ns if partial.exists() else None

    if os.waitpid(start("--duration", "70"), 0)[1]:
        raise SystemExit("the first run failed")
    unreadable = in_a_save = half_changed = overdue = 0
    most_lost_s = longest_interval_s = 0.0
    for number in range(kills):
        written, whole = last_written(), store.path.exists()
        child = start()
        time.sleep(generator.uniform(0, 3) * progress["first_save_s"][0])
        if number % 2:
            give_up_s = time.monotonic() + _PATIENCE_S
            while not progress["saving"][0] and time.monotonic() < give_up_s:
                time.sleep(1e-4)
            time.sleep(generator.random() * progress["save_took_s"][0])
        os.kill(child, signal.SIGKILL)
        if not os.WIFSIGNALED(os.waitpid(child, 0)[1]):
            raise SystemExit(f"run {number + 1} ended by itself")
        in_a_save += int(progress["saving"][0])
        half_changed += last_written() not in (None, written) or (whole and not store.path.exists())
        estimator = spec.build()
        unreadable += not store.restore(estimator)
        # The state grows with its health window, and a large one is saved less often.
        lost_s, interval_s = float(progress["reached_s"][0] - estimator.faults.time_s), float(progress["interval_s"][0])
        overdue += lost_s > math.ceil(interval_s)
        most_lost_s, longest_interval_s = max(most_lost_s, lost_s), max(longest_interval_s, interval_s)
    unreadable += len(list(store.path.parent.glob("*.damaged-*")))
    return Outcome(unreadable, in_a_save, half_changed, most_lost_s, longest_interval_s, overdue)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--series", type=int, default=16)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        outcome = trial(Path(folder), args.kills, args.series, args.seed)
    print(f"{args.kills} kills, {outcome.in_a_save} in a save, {outcome.files_half_changed} with its file half done")
    print(f"unreadable states: {outcome.unreadable}")
    print(f"most time lost: {outcome.most_lost_s:.0f} s, with saves up to {outcome.longest_interval_s:.0f} s apart")
    print(f"kills that lost more than the interval then in force: {outcome.overdue}")
    return int(outcome.unreadable > 0 or outcome.overdue > 0)


if __name__ == "__main__":
    sys.exit(main())
