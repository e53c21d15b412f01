"""Runs pytest on another build of the kernels: once, or for each mutant in a fork.

usage: suite.py LIBRARY [--mutants COUNT SURVIVORS_FILE] PYTEST_ARGUMENT...
"""

import ctypes
import importlib.util
import json
import os
import signal
import sys
import time
from pathlib import Path

import pytest
from _pytest.runner import runtestprotocol

_ENDLESS_S = 5.0  # of processor time, after which a mutant is taken to loop for ever


class MutationRun:
    """A pytest plugin. A mutant meets only the tests that reach it: first those that have killed, then the quickest."""

    def __init__(self, library: str, count: int, out: Path) -> None:
        built = ctypes.CDLL(library)
        self._switch = ctypes.c_int.in_dll(built, "bms_mutant")
        self._reached = (ctypes.c_char * count).in_dll(built, "bms_reached")
        self._out = out

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        tests, reach, cost_s = session.items, [], []
        for test in tests:
            ctypes.memset(self._reached, 0, len(self._reached))
            start_s = time.process_time()
            if not _passes(test):
                pytest.exit(f"{test.nodeid} fails without a mutant", 1)
            reach.append(self._reached.raw)
            cost_s.append(time.process_time() - start_s)
        order, survivors = sorted(range(len(tests)), key=cost_s.__getitem__), []
        for mutant in range(len(self._reached)):
            killer = self._first_killer(mutant, [(index, tests[index]) for index in order if reach[index][mutant]])
            if killer is None:
                survivors.append(mutant)
            else:
                order.insert(0, order.pop(order.index(killer)))
        self._out.write_text(json.dumps(survivors))
        return True

    def _first_killer(self, mutant: int, tests: list[tuple[int, pytest.Item]]) -> int | None:
        read, write = os.pipe()
        if not (child := os.fork()):
            self._switch.value = mutant
            for _, test in tests:
                os.write(write, b".")
                signal.setitimer(signal.ITIMER_PROF, _ENDLESS_S)
                if not _passes(test):
                    os._exit(1)
            os._exit(0)
        os.close(write)
        with os.fdopen(read, "rb") as progress:
            started = len(progress.read())
        return tests[started - 1][0] if os.waitpid(child, 0)[1] else None


def _passes(test: pytest.Item) -> bool:
    return not any(report.failed for report in runtestprotocol(test, log=False))


def main(library: str, *arguments: str) -> int:
    spec = importlib.util.spec_from_file_location("bms._kernels", library)
    sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if arguments[0] != "--mutants":
        return pytest.main(["-q", *arguments])
    run = MutationRun(library, int(arguments[1]), Path(arguments[2]))
    return pytest.main(["-qq", "--tb=no", "-p", "no:faulthandler", "-p", "no:hypothesispytest", *arguments[3:]], [run])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
