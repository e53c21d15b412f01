"""Installs the wheels on emulated ARM, compares the runtime there with this machine's, and counts its instructions.

Run it with `make test-arm`.
"""

import argparse
import csv
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import msgspec
import numpy as np

from bms.learning.folder import Folder
from bms.learning.memory import DAY_S
from bms.learning.task import Outcome, Task
from bms.pack.file import load_pack
from tools.arm.check import difference
from tools.arm.debian import BEAGLEBONE, OLDER_PI, PI, Environment, System, run
from tools.arm.home import write_logs, write_pack
from tools.arm.live import LiveRun
from tools.arm.meter import Count, Meter
from tools.arm.wheels import WHEELS

HERE = Path(sys.executable)
TOLERANCE = 2e-6  # `--out` has seven digits, so a last one that is rounded the other way is up to 1e-6.
FIT_TOLERANCE_V = 5e-5
FIRST_FIT_DAYS, CONTINUED_DAYS = 6.0, 0.5
RECORDED_S, SETTLING_S, COUNTED_S = 15.0, 60.0, 60.0  # The count takes in one save of the state.
LEAST_TICKS_KEPT = 0.98  # A loop that skips ticks would seem cheaper than it is.
INSTRUCTIONS_PER_CYCLE = 0.5  # assumed
BOARDS = {PI: ("a Pi Zero 2's core", 1e9), BEAGLEBONE: ("a BeagleBone Black", 1e9)}  # and their clocks in Hz
_BRIDGE_DAYS = 1 / 96
_VERSIONS = """
import cffi, numpy, platform
print(f"Python {platform.python_version()}, NumPy {numpy.__version__}, cffi {cffi.__version__}")
"""
_STUDY = """
import msgspec, pathlib, sys
from bms.learning.child import Child, Task
task = msgspec.msgpack.decode(pathlib.Path(sys.argv[1]).read_bytes(), type=Task)
print(msgspec.json.encode(Child().study(task)).decode())
"""


def bms(*arguments: object) -> str:
    return run(HERE, "-Pm", "bms", *arguments)


def apart(found: Path, expected: Path) -> float:
    """The largest difference between two tables. The names of the columns and of the faults must be the same."""
    numbers, words = [], []
    for path in (found, expected):
        with path.open() as file:
            rows = list(csv.DictReader(file))
        words.append([list(rows[0]), *(row.pop("faults", "") for row in rows)])
        numbers.append(np.array([[float(value or "nan") for value in row.values()] for row in rows]))
    return difference(*numbers) if words[0] == words[1] else np.inf


class Work:
    """What any one Python is asked to do. Each job leaves a table."""

    def __init__(self, folder: Path, days: float) -> None:
        self.folder, self._log, self._state = folder, folder / "continued.csv", folder / "state"
        self._pack = write_pack(folder / "pack.toml", folder / "board", folder / "adapter")
        # A cell that is learnt at the end of one replay is in the state only after another.
        earlier = {folder / "first.csv": days - _BRIDGE_DAYS, folder / "second.csv": days}
        write_logs(earlier | {self._log: days + CONTINUED_DAYS})
        for log in earlier:
            bms("replay", log, "--pack", self._pack, "--state", self._state)
        pack = load_pack(self._pack)
        cell_toml, stretches = pack.estimator_spec().cell_toml, Folder(self._state).memory().stretches
        task = Task(cell_toml, cell_toml, stretches, pack.load_cell().capacity_ah, limits_trust_model=False)
        (folder / "task").write_bytes(msgspec.msgpack.encode(task))
        print(f"The fit is given {sum(each.count for each in stretches)} rows in {len(stretches)} stretches.")

    def new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.folder))

    def replay(self, python: Path, *flags: object, **variables: str) -> Path:
        table = self.new_folder() / "out.csv"
        arguments = "replay", self._log, "--pack", self._pack, "--out", table, *flags
        run(python, "-Pm", "bms", *arguments, may_warn=False, **variables)  # It warns of a state that is not exact.
        return table

    def restore(self, python: Path) -> Path:
        return self.replay(python, "--state", shutil.copytree(self._state, self.new_folder() / "state"))

    def fit(self, python: Path, **variables: str) -> Path:
        """The table has the learnt cell's voltage over later use, as simulated here."""
        outcome = msgspec.json.decode(run(python, "-Pc", _STUDY, self.folder / "task", **variables), type=Outcome)
        if not outcome.cell_toml:
            raise RuntimeError(f"{python}: no cell was learnt, since {outcome.lesson.refusal}")
        cell = self.new_folder() / "cell.toml"
        cell.write_text(outcome.cell_toml)
        bms("simulate", self._log, "--cell", cell, "--soc0", 0.7, "--out", cell.with_suffix(".csv"))
        return cell.with_suffix(".csv")


class Trial:
    """The runtime on one system. `lines` say what was found."""

    def __init__(self, system: System, work: Work, expected: dict[str, Path]) -> None:
        self._system, self._work, self._expected, self.passed = system, work, expected, True
        environment = Environment(system, work.new_folder() / "venv", system_packages=system == BEAGLEBONE)
        (wheel,) = WHEELS.glob(f"bms_runtime-*_{system.machine}.whl")
        environment.install("--find-links", WHEELS, wheel)
        self._python = environment.python
        self.lines = [f"{system}: {run(self._python, '-Pc', _VERSIONS).strip()}"]

    def replay(self) -> None:
        """Its count bounds the cost of the health fits, which are too rare for `count` to see."""
        meter = Meter(self._work.folder)
        self._compare("replay", apart(self._work.replay(self._python, **meter.variables), self._expected["replay"]))
        rate = meter.read(meter.busiest()).instructions() / (CONTINUED_DAYS * DAY_S)
        self.lines.append(f"    {rate / 1e6:.2f} million instructions for each second of the log")

    def restore(self) -> None:
        self._compare("restored state", apart(self._work.restore(self._python), self._expected["restore"]))

    def loop(self) -> None:
        folder = self._work.new_folder()
        live, recording, found, expected = LiveRun(folder), folder / "run.rec", folder / "a.csv", folder / "b.csv"
        with live.running(self._python, "--record", recording, "--out", found):
            live.relay(RECORDED_S)
        bms("replay", recording, "--out", expected)
        self._compare("live loop, against its recording replayed here", apart(found, expected))
        self._judge(f"{live.inverter.frames} limits frames", live.inverter.allowed and (live.state / "state").exists())

    def fit(self) -> None:
        meter = Meter(self._work.folder)
        tables = self._work.fit(self._python, **meter.variables), self._expected["fit"]
        found_v, expected_v = (np.genfromtxt(table, delimiter=",", names=True)["voltage_v"] for table in tables)
        self._compare("learnt cell, in volts", float(np.abs(found_v - expected_v).max()), FIT_TOLERANCE_V)
        count = meter.read(child := meter.busiest())
        board, seconds = self._on_board(count.instructions())
        self.lines.append(
            f"  the fit: {count.instructions() / 1e9:.1f} billion instructions, {seconds:.0f} s of {board}"
        )
        self._say_where(count, meter.maps(child))

    def count(self) -> None:
        meter, live = Meter(self._work.folder), LiveRun(self._work.new_folder())
        with live.running(self._python, **meter.variables) as pid:
            live.relay(SETTLING_S)
            earlier, start_s = meter.read(pid), time.monotonic()
            live.relay(COUNTED_S)
            count, counted_s = meter.read(pid).since(earlier), time.monotonic() - start_s
        ticks = count.calls(meter.maps(pid), "_kernels", self._system.target, "bms_pack_step")
        due = counted_s / load_pack(live.pack).period_s
        self._judge(f"{ticks} of {due:.0f} ticks counted", ticks >= LEAST_TICKS_KEPT * due and live.inverter.allowed)
        board, share = self._on_board(rate := count.instructions() / counted_s)
        self.lines.append(f"  the loop: {rate / 1e6:.1f} million instructions a second, {share:.1%} of {board}")
        self.lines.append(f"    and {count.system_calls / counted_s:.0f} system calls a second")
        self._say_where(count, meter.maps(pid))

    def _on_board(self, instructions: float) -> tuple[str, float]:
        board, clock_hz = BOARDS[self._system]
        return board, instructions / INSTRUCTIONS_PER_CYCLE / clock_hz

    def _say_where(self, count: Count, maps: str) -> None:
        parts = {"the kernels": "_kernels", "libm": "libm.so", "the interpreter": "python3"}
        self.lines.append(
            "    " + ", ".join(f"{count.share(maps, file):.0%} in {part}" for part, file in parts.items())
        )

    def _compare(self, name: str, largest: float, tolerance: float = TOLERANCE) -> None:
        self._judge(f"{name}: {largest:.2g}", largest <= tolerance)

    def _judge(self, line: str, passed: bool) -> None:
        self.lines.append(f"  {line}{'' if passed else ' FAILED'}")
        self.passed &= passed


STEPS: dict[str, Callable[[Trial], None]] = {
    step.__name__: step for step in (Trial.replay, Trial.restore, Trial.loop, Trial.fit, Trial.count)
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STEPS, default=list(STEPS))
    parser.add_argument("--days", type=float, default=FIRST_FIT_DAYS, help="of use behind the state and the fit")
    parser.add_argument("--jobs", type=int, default=2, help="how many systems to try at once")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(args.jobs) as pool:
        work = Work(Path(folder), args.days)
        expected = {"replay": work.replay(HERE), "restore": work.restore(HERE), "fit": work.fit(HERE)}
        if apart(expected["restore"], expected["replay"]) <= TOLERANCE:
            raise RuntimeError("the stored state changes nothing here, so restoring it would show nothing")
        print(f"Largest differences from this machine, which may be {TOLERANCE:g}, or {FIT_TOLERANCE_V:g} V.")
        print(f"A board is assumed to do {INSTRUCTIONS_PER_CYCLE:g} instructions a cycle.")

        def attempt(system: System) -> bool:
            trial = Trial(system, work, expected)
            try:
                for name in args.only:
                    if system in BOARDS or name not in ("fit", "count"):
                        STEPS[name](trial)
            finally:
                print("\n".join(trial.lines))
            return trial.passed

        passed = list(pool.map(attempt, (BEAGLEBONE, PI, OLDER_PI)))
    print("Passed." if all(passed) else "FAILED.")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
