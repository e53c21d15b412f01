"""Our speed and memory beside filterpy's, PyBaMM's and PyBOP's, and beside the targets. See docs/methods/speed.md.

python -m tools.bench [PART ...]
"""

import argparse
import compileall
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from bms.pack.file import DEFAULT_PACK, load_pack
from hal.interface import Floats
from tools.bench import cases, fits
from tools.bench.process import measure

SIZES = (1, 16, 96, 512)
STEPS_S = (0.1, 1.0)
DAY_ROWS, FIRST_ROWS = 86_400, 3000


def judge(what: str, figure: float, *, least: float = -np.inf, most: float = np.inf) -> None:
    target = f"at least {least:g}" if np.isfinite(least) else f"at most {most:g}"
    print(f"  {'met   ' if least <= figure <= most else 'MISSED'} {what}: {figure:.4g} (target: {target})")


def _beside_ukf(costs_s: Callable[[int, float], Sequence[float]], *names: str) -> dict[tuple[int, float], Floats]:
    """Our costs in UKF steps. That is timed before and after each of ours, since a machine's speed drifts."""
    from tools.bench.peers import ukf_step_s

    print(f"  {'cells':>5} {'step s':>6} {'UKF µs':>7}", *(f"{name + ': µs, UKF / ours a cell':>40}" for name in names))
    found = {}
    for cells in SIZES:
        for step_s in STEPS_S:
            before_s, ours_s = ukf_step_s(), np.array(costs_s(cells, step_s))
            ukf_s = min(before_s, ukf_step_s())
            found[cells, step_s] = ours_s / ukf_s
            costs = (f"{one_s * 1e6:21.1f} {ukf_s * cells / one_s:18.1f}" for one_s in ours_s)
            print(f"  {cells:5} {step_s:6g} {ukf_s * 1e6:7.0f}", *costs)
    return found


def step(_: Path) -> None:
    """Estimator.step from a cold start, with the default estimators and their health fits"""

    def costs_s(cells: int, step_s: float) -> list[float]:
        first_s = min(cases.step_costs_s(cells, step_s, FIRST_ROWS)[0] for _ in range(5))
        return [*cases.step_costs_s(cells, step_s, DAY_ROWS), first_s]

    names = "86,400 steps", "less fits", "first 3000"
    found = _beside_ukf(costs_s, *names)
    for step_s in STEPS_S:
        for name, cost in zip(names, found[96, step_s], strict=True):
            judge(f"UKF / ours a cell, 96 cells, {step_s:g} s steps, {name}", 96 / cost, least=1000)
    judge("time a cell, 512 cells / 96", found[512, 1.0][0] / 512 / (found[96, 1.0][0] / 96), most=1.2)


def fit(folder: Path) -> None:
    """bms fit of a measured cell, start-up and reading included"""
    if not fits.DATA.is_dir():
        print(f"  not measured; the logs are not in {fits.DATA}")
        return
    print(f"  {len(fits.ALL)} logs: {fits.command_s(fits.ALL, folder / 'cell.toml'):.1f} s")
    ours_s, differences_s = fits.jacobian_s()
    print(f"  a Jacobian: {ours_s * 1e3:.0f} ms, and {differences_s / ours_s:.1f} times as long by differences")
    for name, (seconds, seen_v, unseen_v) in fits.beside_pybop(folder / "cell.toml").items():
        print(f"  one drive, {name}: {seconds:.1f} s; {seen_v * 1e3:.1f} mV RMS, and {unseen_v * 1e3:.1f} on another")


def tick(_: Path) -> None:
    """A whole tick, from CAN messages in to CAN messages out"""
    found = _beside_ukf(lambda cells, step_s: [cases.row_cost_s("tick", cells, step_s, 100)], "tick")
    for step_s in STEPS_S:
        judge(f"96-cell tick / one UKF step, {step_s:g} s steps", found[96, step_s][0], most=1)


def simulate(_: Path) -> None:
    """A whole SPMe solve of 3000 s, with the voltage at 1 Hz"""
    from tools.bench.peers import spme_solve

    for name, currents_a in {"changing load": cases.load_a(3000, 1.0), "steady load": np.full(3000, 2.5)}.items():
        solve = cases.simulate(currents_a, 0.75)
        (theirs_s, way, theirs_v), ours_s = spme_solve(currents_a, 0.75), cases.best_s(solve, 20)
        apart_mv = 1e3 * np.sqrt(np.mean((solve() - theirs_v) ** 2))
        print(f"  ours {ours_s * 1e3:.3f} ms, PyBaMM {theirs_s * 1e3:.1f} ms ({way}), {apart_mv:.1f} mV RMS apart")
        judge(f"PyBaMM / ours, {name}", theirs_s / ours_s, least=100)


def dfn(folder: Path) -> None:
    """A DFN step of 1 s, called from Python; and bms run with 96 DFN cells, for 10 s at 10 Hz"""
    from tools.bench.peers import dfn_step_s

    currents_a = cases.load_a(200, 1.0)
    steps = cases.dfn_steps(currents_a, 0.75)
    (theirs_s, theirs_v), ours_s = dfn_step_s(currents_a, 0.75), cases.best_s(steps) / len(currents_a)
    apart_mv = 1e3 * np.sqrt(np.mean((steps() - theirs_v) ** 2))
    print(f"  ours {ours_s * 1e6:.1f} µs, PyBaMM {theirs_s * 1e6:.0f} µs, {apart_mv:.1f} mV RMS apart")
    judge("PyBaMM / ours", theirs_s / ours_s, least=30)
    (pack := folder / "pack.toml").write_text(_virtual_pack(96).replace("[virtual]", '[virtual]\nmodel = "dfn"'))
    late_s = measure("run", pack, "--duration", 10, "--quiet")["late_s"]
    print(f"  a tick ends {1e3 * np.median(late_s):.1f} ms after its deadline, in the median of {len(late_s)}")
    judge("the latest tick, over the period", max(late_s) / load_pack(pack).period_s, most=1)


def _virtual_pack(cells: int) -> str:
    sized = re.sub(r"(?m)^series = \d+", f"series = {cells}", Path(load_pack(DEFAULT_PACK).path).read_text())
    return sized.replace("sensors = 4", f"sensors = {min(cells, 4)}")


def write_log(path: Path, cells: int, rows: int) -> None:
    """The load ends its two hours where it began, so a longer log repeats them."""
    currents_a, voltages_v, temperatures_c = cases.drive(cells, 1.0, min(rows, cases.LOAD_PERIOD_S))
    form = ",".join(["%.3f", "%.2f", *["%.4f"] * cells])
    lines = [form % tuple(row) for row in np.column_stack([currents_a, temperatures_c[:, 0], voltages_v]).tolist()]
    with path.open("w") as file:
        print("time_s,current_a,temperature_c", *(f"cell_{n + 1}_v" for n in range(cells)), sep=",", file=file)
        file.writelines(f"{row},{lines[row % len(lines)]}\n" for row in range(rows))


def replay(folder: Path) -> None:
    """bms replay of a CSV log at 1 Hz, start-up and reading included"""
    runs = []
    for cells, days, repeats in ((16, 1, 3), (16, 10, 1), (160, 1, 1)):
        write_log(log := folder / "log.csv", cells, days * DAY_ROWS)
        tries = [measure("replay", log, "--cell", cases.CELL) for _ in range(repeats)]
        runs.append(run := min(tries, key=lambda one: one["processor_s"]))
        print(f"  {cells:3} cells, {days:2} day(s): {run['processor_s']:6.2f} s, {run['peak_mib']:.1f} MiB")
    usual, longer, wider = runs
    judge("seconds for a day of 16 cells", usual["processor_s"], most=1)
    judge("time, ten times the rows", longer["processor_s"] / usual["processor_s"], most=12)
    judge("time, ten times the cells", wider["processor_s"] / usual["processor_s"], most=12)
    judge("memory, ten times the rows", longer["peak_mib"] / usual["peak_mib"], most=1.2)


def loop(folder: Path) -> None:
    """bms run on the virtual pack: 10 s at 10 Hz, and then an hour of cycling, sped up, with --state and health fits"""
    runs, fitted = [], {}
    print(f"  {'cells':>5} {'first frame s':>13} {'peak MiB':>8} {'fits':>4} {'with them':>9}", end="")
    print("  lateness ms: median, 90 %, 99 %, most")
    for cells in SIZES:
        (pack := folder / "pack.toml").write_text(sized := _virtual_pack(cells))
        runs.append(run := measure("run", pack, "--duration", 10, "--quiet"))
        pack.write_text("period_s = 2.0\n" + sized.replace('"drive", c_rate = 0.5', '"cycle", c_rate = 1.0'))
        flags = "--duration", 3600, "--speed", 300 if cells < 100 else 100, "--state", folder / f"state{cells}"
        fitted[cells] = long = measure("run", pack, *flags, "--quiet")
        late_ms = (f"{1e3 * late_s:.2f}" for late_s in np.percentile(run["late_s"], [50, 90, 99, 100]))
        memory = f"{run['peak_mib']:8.1f} {long['fits']:4} {long['peak_mib']:9.1f}"
        print(f"  {cells:5} {run['first_frame_s']:13.2f} {memory} ", *late_ms)
    judge("fewest health fits", min(run["fits"] for run in fitted.values()), least=1)
    judge("most MiB, up to 96 cells", max(fitted[cells]["peak_mib"] for cells in SIZES if cells <= 96), most=90)
    judge("MiB, 512 cells", fitted[512]["peak_mib"], most=90)
    judge("most seconds to the first frame", max(run["first_frame_s"] for run in runs), most=1)
    judge("runs that imported SciPy", sum(run["scipy"] for run in (*runs, *fitted.values())), most=0)


def instructions(folder: Path) -> None:
    """Instructions in the C call of Estimator.step, counted by valgrind over 1000 steps"""
    if not shutil.which("valgrind"):
        print("  not measured; install valgrind")
        return
    counts, rows = folder / "callgrind.out", 1000
    tool = ["valgrind", "-q", "--tool=callgrind", "--toggle-collect=bms_pack_step", f"--callgrind-out-file={counts}"]
    for cells, step_s in ((96, 0.1), *((cells, 1.0) for cells in SIZES)):
        case = map(str, ("step", cells, step_s, rows, rows))
        subprocess.run([*tool, sys.executable, "-m", cases.__name__, *case], check=True)
        count = int(counts.read_text().partition("\nsummary:")[2].split()[0]) / rows
        print(f"  {cells:3} cells, {step_s:3g} s steps: {count:8.0f} a step, {count / cells:6.0f} a cell")


def main() -> None:
    parts = {part.__name__: part for part in (step, fit, tick, simulate, dfn, replay, loop, instructions)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)} (default: all)")
    names = parser.parse_args().parts or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    for package in ("bms", "hal"):  # as an install leaves them, even where Python is told to write no bytecode
        compileall.compile_dir(Path(__file__).parents[2] / package, quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            print(parts[name].__doc__, flush=True)
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
