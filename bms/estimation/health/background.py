"""Runs a fit on a thread that gives way to the loop and never holds up an exit for long."""

import atexit
import contextlib
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Outcome = TypeVar("Outcome")

_NAME = "bms-health"
_NICER_BY = 5  # Not the most: a thread that is kept from the processor while it holds the GIL stalls the loop too.
_EXIT_WAIT_S = 1.0


def start(work: Callable[[], Outcome]) -> Future[Outcome]:
    future: Future[Outcome] = Future()

    def run() -> None:
        if sys.platform == "linux":  # Elsewhere this would slow the whole process.
            with contextlib.suppress(OSError):
                os.nice(_NICER_BY)
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    try:
        threading.Thread(target=run, name=_NAME, daemon=True).start()
    except RuntimeError:  # No thread to be had. A late tick is better than a recording that replays differently.
        future.set_result(work())
    return future


@atexit.register
def _wait_briefly() -> None:
    """A short fit ends before the libraries that it uses are unloaded. A long one is abandoned."""
    for thread in threading.enumerate():
        if thread.name == _NAME:
            thread.join(_EXIT_WAIT_S)
