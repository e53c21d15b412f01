"""Runs a fit in a process of its own, which yields the processor and the memory to all others."""

import contextlib
import os
import resource
import subprocess
import sys
from pathlib import Path

import msgspec

from bms.learning.task import FAILED, Outcome, Task

MOST_BYTES = 1 << 30  # of address space
MOST_CPU_S = 1800


class Child:
    """`study` waits, so it is for a worker's thread. `stop` may come from any."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._stopped = False

    def study(self, task: Task) -> Outcome:
        command = sys.executable, "-P", "-m", __name__
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        pipe = subprocess.PIPE
        try:
            with subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment
            ) as child:
                self._process = child
                if self._stopped:
                    child.kill()
                answer, _ = child.communicate(msgspec.msgpack.encode(task))
            return msgspec.msgpack.decode(answer, type=Outcome)
        except (OSError, msgspec.DecodeError):
            return FAILED

    def stop(self) -> None:
        self._stopped = True
        if self._process:
            self._process.kill()


def _give_way() -> None:
    with contextlib.suppress(OSError, AttributeError):  # Only Linux has it. It also ends an inherited real-time policy.
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    with contextlib.suppress(OSError):
        os.nice(19)
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")
    for kind, most in ((resource.RLIMIT_AS, MOST_BYTES), (resource.RLIMIT_CPU, MOST_CPU_S)):
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(kind, (most, most))


if __name__ == "__main__":
    _give_way()
    from bms.learning.study import study

    sys.stdout.buffer.write(msgspec.msgpack.encode(study(msgspec.msgpack.decode(sys.stdin.buffer.read(), type=Task))))
