"""Our side of the benchmark that runs in this process. Each case prepares its inputs and returns the work to time.

python -m tools.bench.cases CASE CELLS STEP_S ROWS DONE does the first DONE rows once, for a profiler.
"""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

import can
import numpy as np
from msgspec.structs import replace

from bms.cell.load import load_cell
from bms.cell.model import CellString, Simulation
from bms.estimation.estimator import Estimator
from bms.loop.cycle import Schedule, run_loop
from bms.outputs.can.publisher import Publisher
from bms.pack.file import load_pack
from bms.runtime.core import Runtime
from bms.runtime.devices import make_assembler, signal_map
from hal.can.link import Receiver, to_message
from hal.can.signals import SignalMap
from hal.clock import MonotonicClock
from hal.interface import Floats, Frame, Quantity, Sample, Status

CELL = "lg-m50"
SENSORS = 4
LOAD_PERIOD_S = 7200
Work = Callable[[int], object]  # does that many rows, going on from where it was


def best_s(work: Callable[[], object], repeats: int = 5) -> float:
    """Processor time, which other jobs on the machine disturb least."""
    times_s = []
    for _ in range(repeats):
        start_s = time.process_time()
        work()
        times_s.append(time.process_time() - start_s)
    return min(times_s)


def load_a(rows: int, step_s: float) -> Floats:
    """A new level within 0.5 C every 10 s, on top of 0.4 C that turns from discharge to charge every hour."""
    time_s = np.arange(rows) * step_s
    levels_a = np.random.default_rng(0).uniform(-2.5, 2.5, int(time_s[-1] // 10) + 1)
    levels_a[1::2] = -levels_a[:-1:2]  # so that the SOC does not wander off in ten days
    return np.where(
        time_s > 0,
        levels_a[(time_s // 10).astype(int)] + np.where(time_s % LOAD_PERIOD_S < LOAD_PERIOD_S / 2, 2.0, -2.0),
        0.0,
    )


def drive(cells: int, step_s: float, rows: int) -> tuple[Floats, Floats, Floats]:
    """The current, and each cell's voltage and temperature, of an uneven string with noisy sensors."""
    random = np.random.default_rng(1)
    string = CellString(
        load_cell(CELL),
        random.normal(0.75, 0.005, cells),
        capacity_scale=random.normal(1, 0.01, cells),
        resistance_scale=random.normal(1, 0.03, cells),
    )
    currents_a, (voltages_v, temperatures_c) = load_a(rows, step_s), np.empty((2, rows, cells))
    for row, current_a in enumerate(currents_a):
        string.step(step_s, current_a)
        voltages_v[row], temperatures_c[row] = string.voltages_v, string.temperatures_c
    voltages_v += random.normal(0, 0.001, voltages_v.shape)
    return currents_a + random.normal(0, 0.01, rows), voltages_v, temperatures_c


def step(cells: int, step_s: float, rows: int) -> Work:
    currents_a, voltages_v, temperatures_c = drive(cells, step_s, rows)
    inputs = iter(list(zip(currents_a.tolist(), voltages_v, temperatures_c, strict=True)))
    estimator = Estimator(CELL, cells)

    def work(count: int) -> None:
        for _, (current_a, cells_v, cells_c) in zip(range(count), inputs, strict=False):
            estimator.step(step_s, current_a, cells_v, cells_c)

    return work


class _Bus:
    """Stands in for the adapter's driver and its threads: python-can's messages come in and go out."""

    def __init__(self, maps: list[SignalMap], ticks: list[list[can.Message]]) -> None:
        self.status, self._ticks = Status("bench"), iter(ticks)
        self._receiver = Receiver(maps, self.status)

    def read(self, now_s: float) -> Iterable[Sample]:
        for message in next(self._ticks):
            self._receiver.hear(message, now_s)
        return self._receiver.read(now_s)

    def send(self, items: Sequence[Frame]) -> None:
        self.status.sent += len(_messages(items))


def _messages(frames: Sequence[Frame]) -> list[can.Message]:
    return [to_message(frame) for frame in frames]


class _Unpaused(Schedule):
    def __init__(self, step_s: float) -> None:
        super().__init__(MonotonicClock(), step_s)
        self.rows = range(0)

    def __iter__(self) -> Iterator[float]:
        return (row * self._period_s for row in self.rows)


def tick(cells: int, step_s: float, rows: int) -> Work:
    """Every cell is heard in every tick, three to a frame, and every tick publishes."""
    pack = load_pack("bench-can")
    pack.series, pack.parallel, pack.current_timeout_s = cells, 1, max(pack.current_timeout_s, 2 * step_s)
    plant, maps, heard = signal_map(pack, pack.sources[0]), [signal_map(pack, pack.sources[0])], []
    for current_a, cells_v, cells_c in zip(*drive(cells, step_s, rows), strict=True):
        readings = [current_a], [cells_v.sum()], cells_v, cells_c[:: -(-cells // SENSORS)]
        heard.append(_messages(plant.encode(Sample(0.0, *pair) for pair in zip(Quantity, readings, strict=True))))
    bus = _Bus(maps, heard)
    publisher = Publisher(bus, cells, pack.output.base_id, step_s, pack.output.cells_per_period)
    schedule, assembler, runtime = _Unpaused(step_s), make_assembler(pack), Runtime(pack)

    def work(count: int) -> None:
        schedule.rows = range(schedule.rows.stop, schedule.rows.stop + count)
        run_loop(schedule, [bus], assembler, runtime, [publisher])

    return work


def simulate(currents_a: Floats, soc: float) -> Callable[[], Floats]:
    """A whole solve at 1 Hz, which returns the voltage."""
    cell, dt_s, surface_c = load_cell(CELL), np.ones(len(currents_a)), np.full(len(currents_a), 25.0)
    return lambda: Simulation(cell, soc).run(dt_s, currents_a, surface_c)[0]


def dfn_steps(currents_a: Floats, soc: float) -> Callable[[], Floats]:
    """One DFN cell, stepped from Python at 1 Hz as a plant is. Returns the voltage after each step."""
    cell = load_cell(CELL)
    isothermal = replace(cell, thermal=replace(cell.thermal, core_j_per_k=1e9))
    strings = [CellString(isothermal, soc, setting="dfn") for _ in range(6)]

    def work() -> Floats:
        string = strings.pop()
        return np.array([string.step(1.0, current_a) or string.voltages_v[0] for current_a in currents_a.tolist()])

    return work


def step_costs_s(cells: int, step_s: float, steps: int) -> tuple[float, float]:
    """The mean step from a cold start: all of it, and without the health fits, which the live loop has on a thread."""
    currents_a, voltages_v, temperatures_c = drive(cells, 1.0, LOAD_PERIOD_S)
    seconds = list(zip(currents_a.tolist(), voltages_v, temperatures_c, strict=True))
    inputs = [seconds[int(row * step_s) % LOAD_PERIOD_S] for row in range(steps)]
    estimator, fits_s = Estimator(CELL, cells), []
    fit = estimator.health.take_window
    estimator.health.take_window = lambda: fits_s.append(best_s(fit, 1))

    def work() -> None:
        for current_a, cells_v, cells_c in inputs:
            estimator.step(step_s, current_a, cells_v, cells_c)

    whole_s = best_s(work, 1)
    return whole_s / steps, (whole_s - sum(fits_s)) / steps


CASES = {"step": step, "tick": tick}


def row_cost_s(case: str, cells: int, step_s: float, rows: int) -> float:
    """The mean over `rows`, in the best of five successive stretches after one to settle."""
    work = CASES[case](cells, step_s, 6 * rows)
    work(rows)
    return best_s(lambda: work(rows)) / rows


if __name__ == "__main__":
    CASES[sys.argv[1]](int(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4]))(int(sys.argv[5]))
