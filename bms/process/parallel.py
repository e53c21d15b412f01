"""Runs independent jobs, each in one of a few processes."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import TypeVar

from hal.errors import InputError

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")


def run_each(work: Callable[[Job], Outcome], jobs: Sequence[Job], at_once: int | None) -> list[Outcome | InputError]:
    """In the order of `jobs`. Bad input ends only its own job. By default one runs on each processor."""
    at_once = min(at_once or _processors(), len(jobs))
    futures: list[Future] = []
    running: set[Future] = set()
    try:
        with ProcessPoolExecutor(at_once, initializer=_start_worker) as pool:
            for job in jobs:
                if len(running) == at_once:  # A job in the pool's own queue would still start after Ctrl-C.
                    done, running = wait(running, return_when=FIRST_COMPLETED)
                    for future in done:
                        future.result()  # A worker may have taken a Ctrl-C that this process ignores.
                futures.append(pool.submit(_attempt, work, job))
                running.add(futures[-1])
            return [future.result() for future in futures]
    except BrokenProcessPool:
        raise InputError("a worker was killed, perhaps for lack of memory; lower --jobs") from None


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """If the parent is killed, a worker would otherwise wait for its next job for ever."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _attempt(work: Callable[[Job], Outcome], job: Job) -> Outcome | InputError:
    """Only a busy worker takes Ctrl-C, so that it tidies up. An idle one would print a traceback."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return work(job)
    except InputError as error:
        return error
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
