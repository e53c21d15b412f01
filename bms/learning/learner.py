"""Gathers use, has it studied now and then, and offers the cell that comes of it."""

import copy
import functools
import logging
import math
import queue
from collections.abc import Callable
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from bms.cell.file import Cell
from bms.estimation.estimate import Estimate
from bms.estimation.spec import EstimatorSpec
from bms.learning.child import Child
from bms.learning.collector import Collector
from bms.learning.folder import Folder, signature
from bms.learning.memory import LONGEST_WAIT_S, Lesson, Memory
from bms.learning.task import FAILED, Outcome, Task
from bms.learning.words import describe
from bms.process.worker import Worker, on_threads
from bms.safety.daily_use import model_trust

SAVE_PERIOD_S = 6 * 3600.0
_BACKLOG = 8

log = logging.getLogger(__name__)


class Learner:
    """`spec` has the cell to estimate with. If `live`, the fit has its own process, and the disk a thread.

    Otherwise all is done at once, so the same readings always give the same cells at the same ticks.
    """

    def __init__(self, folder: Path, spec: EstimatorSpec, *, live: bool = False) -> None:
        self._folder, self._base_spec, self.spec = Folder(folder), spec, spec
        self._base = base = Cell.from_toml(spec.cell_toml, "the cell")
        self.enabled = not self._folder.is_owners(base)
        if not self.enabled:
            log.warning("%s: is in use as your own file, so nothing is learnt; move it", self._folder.cell_path)
        learnt, self._previous = (self._folder.learnt(base, previous=previous) for previous in (False, True))
        memory = self._folder.memory()
        if not memory or (memory.chemistry, memory.rated_ah) != (base.chemistry, base.rated_ah):
            memory = Memory(base.chemistry, base.rated_ah)
        self._learnt = learnt
        if learnt:
            self.spec = replace(spec, cell_toml=learnt.to_toml())
        elif self.enabled and self._folder.cell_path.exists():
            log.warning("%s: damaged or learnt from another cell, so it is not used", self._folder.cell_path)
            memory.fitted_situations = frozenset()
        self._memory, self.collector = memory, Collector(base, memory)
        self._saved_s = self._studied_s = memory.clock_s
        self._studying = self._going_back = False
        self._situations = memory.fitted_situations  # those of the fit under way
        self._outcomes: queue.SimpleQueue[tuple[Lesson, Cell | None]] = queue.SimpleQueue()
        self._child = Child() if live else None
        with on_threads(live):
            self._disk, self._fitter = Worker(_write, _BACKLOG), Worker(self._study, 1)
        self.words = self._describe()

    def step(self, estimate: Estimate) -> EstimatorSpec | None:
        """Call it between ticks. Returns the new `spec` if the estimator is to change to it now."""
        memory = self._memory
        if self._going_back:
            return self._go_back()
        if self.collector.has_news:
            self.collector.has_news, self.words = False, self._describe()
            if memory.has_waited:
                self._start_study(estimate)
        if memory.clock_s - self._saved_s >= SAVE_PERIOD_S:
            self._save()
        # The model must not change under a fault that is being judged by it.
        if self._outcomes.empty() or estimate.fault_bits:
            return None
        return self._conclude()

    def finish(self, estimate: Estimate) -> None:
        """At the end of a replay: learns what there is to learn, for the next start."""
        self.collector.cut()
        if not self._outcomes.empty():
            self._conclude()
        self._start_study(estimate)
        if not self._outcomes.empty():
            self._conclude()

    def ask_to_go_back(self) -> None:
        self._going_back = self.enabled

    def close(self) -> None:
        if self._child:
            self._child.stop()
        self._fitter.close()
        self.collector.cut()
        if self._memory.stretches or self._folder.use_path.exists():
            self._save()
        self._disk.close()

    def _start_study(self, estimate: Estimate) -> None:
        if self._studying or not (self.enabled and self._memory.worth_a_fit):
            return
        spec, limits = self._base_spec, self._base_spec.limits
        stated = limits and (limits.model_trust or limits.plating_margin_v is not None)
        capacity_ah = float(np.median(estimate.cells.capacity_ah)) / spec.parallel
        if not math.isfinite(capacity_ah):
            capacity_ah = self._base.capacity_ah
        trusted = bool(stated or model_trust(self._base))
        self._studying, self._studied_s = True, self._memory.clock_s
        self._situations = self._memory.situations
        self._fitter.offer(Task(spec.cell_toml, self.spec.cell_toml, self._memory.stretches, capacity_ah, trusted))

    def _study(self, task: Task) -> None:
        outcome = FAILED
        try:
            outcome = self._child.study(task) if self._child else _study_here(task)
        finally:
            cell = Cell.from_toml(outcome.cell_toml, "the fitted cell") if outcome.cell_toml else None
            self._outcomes.put((outcome.lesson, cell))

    def _conclude(self) -> EstimatorSpec | None:
        (lesson, cell), memory = self._outcomes.get(), self._memory
        self._studying, memory.fitted_s, memory.refusal = False, memory.clock_s, lesson.refusal
        if self.collector.spoilt_at_s >= self._studied_s or memory.clock_s < memory.paused_until_s:
            cell, memory.refusal = None, "a fault or a request came while it was being made"
        elif lesson != FAILED.lesson:
            memory.fitted_situations = self._situations
        if cell:
            name = f"{self._base.name}, as learnt"
            self._previous, memory.adopted = self._learnt, lesson
            self._use(replace(cell, name=name, source=signature(self._base)))
            self._disk.offer(functools.partial(self._folder.put, self.spec.cell_toml))
        self._save()
        self.words = self._describe()
        return self.spec if cell else None

    def _go_back(self) -> EstimatorSpec | None:
        memory, self._going_back = self._memory, False
        if not self._learnt:
            return None
        self._use(self._previous)
        self._previous, memory.adopted, memory.paused_until_s = None, None, memory.clock_s + LONGEST_WAIT_S
        self._disk.offer(self._folder.go_back)
        self._save()
        self.words = self._describe()
        return self.spec

    def _use(self, cell: Cell | None) -> None:
        self._learnt = cell
        self.spec = replace(self._base_spec, cell_toml=cell.to_toml()) if cell else self._base_spec

    def _save(self) -> None:
        self._saved_s = self._memory.clock_s
        self._disk.offer(functools.partial(self._folder.save, copy.copy(self._memory)))

    def _describe(self) -> tuple[str, ...]:
        return describe(self._memory, learnt=bool(self._learnt)) if self.enabled else ()


def _study_here(task: Task) -> Outcome:
    from bms.learning.study import study  # A live run never needs the fit in its own memory.

    return study(task)


def _write(job: Callable[[], None]) -> None:
    try:
        job()
    except OSError as error:
        log.warning("%s: cannot be written (%s); free some space (the run goes on)", error.filename, error.strerror)
