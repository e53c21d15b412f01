"""How long after its deadline each tick of the live loop is done, with and without a health fit on its thread.

The loop keeps real time, but each tick covers 10 s of a worn virtual pack's life, so that fits come often.
It ends when a full window has been fitted, after some 2500 ticks.

python -m tools.bench.tick_lateness [--series N] [--period S] [--at-once]
"""

import argparse
import math
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from bms.estimation.estimator import Estimator
from bms.loop.cycle import Result, Schedule, run_loop
from bms.outputs.can.publisher import Publisher
from bms.pack.can_ids import DEFAULT_BASE_ID
from bms.pack.file import DEFAULT_PACK, load_pack
from bms.plant.build import make_virtual_pack
from bms.runtime.core import Runtime
from bms.runtime.devices import make_assembler
from hal.clock import MonotonicClock
from hal.interface import Frame, Status

STEP_S = 10.0


class Stopwatch(Schedule):
    """Yields the pack's time in place of the deadline, and is the last consumer of each tick."""

    def __init__(self, period_s: float, estimator: Estimator) -> None:
        super().__init__(MonotonicClock(), period_s)
        self._estimator = estimator
        self._times_s: dict[str, list[tuple[float, float]]] = defaultdict(list)
        self._deadline_s = self._processor_s = math.nan

    def __iter__(self) -> Iterator[float]:
        for number, deadline_s in enumerate(super().__iter__()):
            self._deadline_s, self._processor_s = deadline_s, time.thread_time()
            yield number * STEP_S

    def consume(self, result: Result) -> None:
        kind = "adopts a fit" if result.tick.adopts_fit else "during a fit" if threading.active_count() > 1 else "other"
        self._times_s[kind].append((self._clock.now_s() - self._deadline_s, time.thread_time() - self._processor_s))
        if len(self._estimator.health.history):
            self.stop()

    def close(self) -> None:
        print(f"{self.overruns} overruns. Median, 99th percentile and most, in ms:")
        print(f"{'tick':13} {'count':>6} {'done after the deadline':>23} {'its own processor time':>23}")
        for kind, times_s in sorted(self._times_s.items()):
            figures_ms = 1000 * np.percentile(times_s, [50, 99, 100], axis=0).T.ravel()
            print(f"{kind:13} {len(times_s):6}", *(f"{figure:7.2f}" for figure in figures_ms))


class Nowhere:
    status = Status("nowhere")

    def send(self, items: Sequence[Frame]) -> None:
        self.status.sent += len(items)

    def close(self) -> None:
        print(f"{self.status.sent} frames")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--series", type=int, default=96)
    parser.add_argument("--period", type=float, default=0.1, help="in real seconds")
    parser.add_argument("--at-once", action="store_true", help="fit on the loop's thread, for comparison")
    args = parser.parse_args()
    pack = load_pack(DEFAULT_PACK)
    pack.series, pack.virtual.step_s, pack.current_timeout_s = args.series, STEP_S, 2 * STEP_S
    pack.virtual.lli, pack.virtual.lam_p = 0.1, 0.05
    source, runtime, sink = make_virtual_pack(pack)[0], Runtime(pack), Nowhere()
    estimator = runtime.estimator
    if not args.at_once:
        estimator.health.defer()
    publisher, stopwatch = Publisher(sink, pack.series, DEFAULT_BASE_ID, STEP_S, 4), Stopwatch(args.period, estimator)
    run_loop(stopwatch, [source], make_assembler(pack), runtime, [publisher, stopwatch])
    sink.close()
    stopwatch.close()


if __name__ == "__main__":
    main()
