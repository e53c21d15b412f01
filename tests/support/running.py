"""Runs the command, in this process or as its own, and reads what it wrote."""

import contextlib
import subprocess
import sys
from unittest import mock

import numpy as np
import patience

from bms.cli import main

VIRTUAL_PACK = 'version = 1\ncell = "lg-m50"\nseries = 4\n[[source]]\ntype = "virtual"\n'


def bms(*args, clock=None) -> int:
    """On the real clock a busy machine skips ticks, so a test that needs more than the first gives a `clock`."""
    with contextlib.ExitStack() as stack:
        if clock:
            stack.enter_context(mock.patch(f"bms.commands.{args[0]}.MonotonicClock", lambda speed: clock))
        return main([str(arg) for arg in args])


@contextlib.contextmanager
def bms_process(*args, stdout=subprocess.PIPE):
    command = [sys.executable, patience.__file__, *map(str, args)]
    with subprocess.Popen(command, stdout=stdout, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def read_csv(path):
    return np.atleast_1d(np.genfromtxt(path, delimiter=",", names=True))
