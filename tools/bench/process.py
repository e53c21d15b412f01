"""Runs a `bms` command in a process of its own, which reports on itself in its last line."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def measure(*arguments: object) -> dict[str, Any]:
    command = [sys.executable, "-m", __name__, str(time.monotonic()), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env={"OPENBLAS_NUM_THREADS": "1", **os.environ})
    if done.returncode:
        sys.exit(f"bms {arguments[0]} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def _watch_loop(report: dict[str, Any], launched_s: float) -> None:
    from can.interfaces.virtual import VirtualBus

    from bms.estimation.health.monitor import HealthMonitor
    from bms.loop.cycle import Schedule

    send, deadlines, report["late_s"] = VirtualBus.send, Schedule.__iter__, []
    fit, report["fits"] = HealthMonitor._fit, 0

    def timed_send(*arguments: Any) -> None:
        send(*arguments)
        report.setdefault("first_frame_s", time.monotonic() - launched_s)

    def timed_deadlines(schedule: Schedule) -> Iterator[float]:
        for deadline_s in deadlines(schedule):
            yield deadline_s
            report["late_s"].append(schedule._clock.now_s() - deadline_s)

    def counted_fit(*arguments: Any) -> Any:
        outcome = fit(*arguments)
        report["fits"] += 1
        return outcome

    VirtualBus.send, Schedule.__iter__, HealthMonitor._fit = timed_send, timed_deadlines, counted_fit


def _main(launched_s: float, arguments: list[str]) -> int:
    from bms.cli import main

    report: dict[str, Any] = {}
    if arguments[0] == "run":
        _watch_loop(report, launched_s)
    code = main(arguments)
    usage = resource.getrusage(resource.RUSAGE_SELF)
    # Not ru_maxrss, which starts from the parent's.
    peak_kib = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    report.update(processor_s=usage.ru_utime + usage.ru_stime, peak_mib=peak_kib / 1024, scipy="scipy" in sys.modules)
    print(json.dumps(report))
    return code


if __name__ == "__main__":
    sys.exit(_main(float(sys.argv[1]), sys.argv[2:]))
