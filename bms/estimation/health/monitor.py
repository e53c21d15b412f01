"""Takes windows from the kernels, has them fitted, and hands the findings back."""

import functools
import logging
from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import astuple
from numpy.typing import NDArray

from bms.constants import Z_95
from bms.estimation.health import background, history
from bms.estimation.health.combine import Gaussian, credence, intersect, legibility, widened
from bms.estimation.health.window_fit import AMOUNTS, WEAR_COVARIANCE, Memory, Window, fit_window
from bms.estimation.state import open_window
from bms.estimation.state.cache import MisfitError
from bms.estimation.state.snapshot import LearntCell, Point
from bms.native import Floats, Structs, ffi, lib

YEAR_S = 365.25 * 86400
TRAVEL_BETWEEN_EARLY_FITS = 0.1  # an open window is fitted this often at first
TRAVEL_BETWEEN_FITS = 1.0  # and this often later, so that a restart loses little
EAGER_CYCLES = 1.5  # until then it is also fitted on nearing either end
CYCLES_BETWEEN_POINTS = 1.0
LEAST_SWING = 0.05  # of the capacity, below which a window is not worth fitting
LEAST_ERROR, UNKNOWN_ERROR = 0.004, 0.1  # of a stored amount: the best that it can be, and that of no knowledge
_THETA_P_VARIANCE = np.flatnonzero(np.equal(*np.triu_indices(lib.BMS_STATES)))[lib.BMS_THETA_P]

log = logging.getLogger(__name__)


class _Outcome(NamedTuple):
    findings: Structs
    memory: Memory
    last_row: NDArray[Any]
    closed: bool


class HealthMonitor:
    """Fits at once by default. After `defer`, a fit runs on a thread and takes effect only when `finish` is called."""

    def __init__(self, pack: Any, setup: Structs, blocks: Structs) -> None:
        self._pack, self._setup, self._blocks = pack, setup, blocks
        self._cells = setup.c[0].cells
        self._window = Structs("bms_window")
        pack.window = self._window.c
        self._renew_readings()
        self._memory = Memory.blank(self._cells)  # of the closed windows, but for `lasting`, which is the last fit's
        self._remembered_at = np.zeros(2)  # the pack's running time and throughput then
        self.history = np.empty((0, len(history.FIELDS)))
        self.deferred = False
        self._job: Future[_Outcome | None] | None = None
        self._failing = False

    def start(self) -> None:
        """After the kernels' state has been reset or restored."""
        self._window.array[...] = 0
        self._job = None
        self._publish_forecast()
        self._pace_fits()

    def defer(self) -> None:
        self.deferred = True

    @property
    def ready(self) -> bool:
        return self._job is not None and self._job.done()

    def take_window(self) -> None:
        """When the kernels say that it is due. It stays due while an earlier fit is still out."""
        if self._job is not None:
            return
        window, shared = self._window.c[0], self._pack.shared
        rows = self._window.array["rows"][0][: window.row_count].copy()
        # No copy: the kernels only append to an open window, and a closed one leaves its buffer to the fit.
        readings = self._readings.array[: len(rows) * self._cells]
        closed = bool(window.closed)
        window.due, window.fitted_throughput = 0, window.throughput
        if closed:
            self._renew_readings()
            window.row_count = window.closed = 0
            window.throughput = window.fitted_throughput = 0.0
        if np.ptp(rows["charge_ah"]) < LEAST_SWING * self._setup.c[0].model.fresh.capacity_ah:
            return
        filters = self._blocks.array["soc"]
        theta_p = filters["state"][:, lib.BMS_THETA_P].flatten()[: self._cells]
        variance = filters["covariance"][:, _THETA_P_VARIANCE].ravel()[: self._cells]
        online = [Structs("bms_amounts", self._cells) for _ in range(2)]
        lib.bms_pack_online_amounts(self._pack, *(amounts.c for amounts in online))
        elapsed_s, throughput = np.array([shared.time_s, shared.throughput]) - self._remembered_at
        fit = functools.partial(
            self._try_fit,
            Window(rows, readings, theta_p, np.sqrt(np.maximum(variance, 0.0))),
            self._memory,
            (throughput / 2, elapsed_s / YEAR_S),
            [Gaussian(amounts.array["mean"], amounts.array["covariance"]) for amounts in online],
            closed,
        )
        if self.deferred:
            self._job = background.start(fit)
        else:
            self._adopt(fit())

    def finish(self) -> None:
        """Waits for the fit that is out, if there is one, and lets it take effect."""
        job, self._job = self._job, None
        if job is not None:
            self._adopt(job.result())

    def arrays(self) -> dict[str, Floats]:
        """What the closed windows have shown."""
        named = self._memory._asdict() | {"remembered_at": self._remembered_at}
        return {f"health.{name}": array for name, array in named.items()}

    def open_window(self) -> dict[str, Any]:
        """Ready for JSON, and for `restored`."""
        return open_window.dump(self._window.array, self._readings.array)

    def rebuild(self, cells: Sequence[LearntCell]) -> None:
        """Fills `arrays` with a memory that leads the next fit to these amounts, as firmly as their bounds allow."""
        amounts = [(cell.negative, cell.positive, cell.lithium) for cell in cells]
        value, low, high = np.array([list(map(astuple, each)) for each in amounts]).transpose(2, 0, 1)
        error = np.clip(np.maximum(value - low, high - value) / Z_95, LEAST_ERROR, UNKNOWN_ERROR)
        weight, memory = error**-2 - UNKNOWN_ERROR**-2, Memory.blank(self._cells)
        memory.information[:, AMOUNTS, AMOUNTS] = weight[:, None] * np.eye(lib.BMS_AMOUNTS)
        # The fit's prior pulls towards a fresh cell, and the stored amounts have been through that once.
        memory.pull[:, AMOUNTS] = weight * value + (value - 1.0) @ np.linalg.inv(WEAR_COVARIANCE)
        memory.lasting[:, AMOUNTS] = value
        self._memory = memory
        self._remembered_at = np.array([self._pack.shared.time_s, self._pack.shared.throughput])

    def restored(self, points: Sequence[Point], window: object = None) -> None:
        """After new values have been written into `arrays`."""
        self.history = np.array(list(map(astuple, points))).reshape(-1, len(history.FIELDS))
        self.start()
        try:
            if window is not None:
                open_window.load(window, self._window.array, self._readings.array)
        except MisfitError as cause:
            log.warning("the saved health window %s, so a new one begins", cause)
            self.start()

    def _renew_readings(self) -> None:
        self._readings = Structs("bms_window_reading", lib.BMS_WINDOW_ROWS * self._cells)
        self._pack.window_readings = self._readings.c

    def _try_fit(self, *job: Any) -> _Outcome | None:
        """Whatever goes wrong costs only this fit. The first of a run of failures is logged."""
        try:
            with np.errstate(all="ignore"):
                outcome = self._fit(*job)
            if not all(np.isfinite(array).all() for array in (outcome.findings.array.view(float), *outcome.memory)):
                raise FloatingPointError("its result is not finite")
        except Exception as error:
            if not self._failing:
                log.warning("a health fit failed (%r); health stays as it was until one succeeds", error)
            self._failing = True
            return None
        self._failing = False
        return outcome

    def _fit(
        self, window: Window, memory: Memory, age: tuple[float, float], online: list[Gaussian], closed: bool
    ) -> _Outcome:
        searching = np.trace(memory.information[:, AMOUNTS, AMOUNTS], axis1=1, axis2=2).min() < 1e5
        other_starts = [online[0].mean, np.array([1.0, 1.0, 1.0]), np.array([1.0, 1.0, 0.85])] if searching else []
        solution = fit_window(self._setup, window, memory.aged(*age), other_starts)
        unknowns, memory = solution.unknowns, solution.memory
        alone = Gaussian(unknowns[:, AMOUNTS], solution.amounts_covariance)
        unseen = 1.0 - memory.seen.mean()
        legible = legibility(memory.relief(self._setup.array[0]["tuning"]))
        mean, spread = intersect(widened(alone, unseen), online)
        combined = Gaussian(mean, spread + (1 - legible) * WEAR_COVARIANCE)
        findings = Structs("bms_finding", self._cells)
        found = findings.array
        for name, gaussian in (("window", alone), ("combined", combined)):
            found[name]["mean"], found[name]["covariance"] = gaussian
        found["credence"] = legible * credence(combined, WEAR_COVARIANCE, unseen)
        found["sound"], found["theta_p_variance"] = solution.sound, solution.theta_p_variance
        found["theta_p"], found["offset_a"] = unknowns[:, lib.BMS_FIT_THETA_P], unknowns[:, lib.BMS_FIT_OFFSET]
        return _Outcome(findings, memory, window.rows[-1:], closed)

    def _adopt(self, outcome: _Outcome | None) -> None:
        if outcome is None:
            return
        shared, estimate = self._pack.shared, self._pack.estimate
        lib.bms_pack_adopt(self._pack, outcome.findings.c, ffi.from_buffer("bms_window_row[]", outcome.last_row))
        if outcome.closed:
            self._memory, self._remembered_at = outcome.memory, np.array([shared.time_s, shared.throughput])
        else:
            self._memory = self._memory._replace(lasting=outcome.memory.lasting)
        # A pack that is often switched off may never close a window.
        if outcome.closed or estimate.cycles - self.history[:, 0].max(initial=0.0) >= CYCLES_BETWEEN_POINTS:
            derived = {"running_days": shared.time_s / 86400, "soh_error": (estimate.soh_hi - estimate.soh_lo) / 3.92}
            point = [derived[name] if name in derived else getattr(estimate, name) for name in history.FIELDS]
            self.history = history.with_point(self.history, np.array(point))
            self._publish_forecast()
        self._pace_fits()

    def _publish_forecast(self) -> None:
        shared = self._pack.shared
        shared.life_cycles, shared.life_cycles_lo, shared.life_cycles_hi = history.forecast(self.history)
        lib.bms_pack_report(self._pack)

    def _pace_fits(self) -> None:
        estimate = self._pack.estimate
        between = min(TRAVEL_BETWEEN_EARLY_FITS * (1 + estimate.cycles**2), TRAVEL_BETWEEN_FITS)
        window = self._window.c[0]
        window.throughput_between_fits, window.eager = between, estimate.cycles < EAGER_CYCLES
