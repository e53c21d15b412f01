"""A thread that does what the loop must not wait for."""

import contextlib
import contextvars
import logging
import queue
import threading
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

from hal.errors import InputError

Job = TypeVar("Job")

CLOSE_S = 10.0

log = logging.getLogger(__name__)
_threaded = contextvars.ContextVar("threaded", default=True)


@contextlib.contextmanager
def on_threads(threaded: bool) -> Iterator[None]:
    """If not, a worker that is made within does each job at once, on its caller's thread."""
    token = _threaded.set(threaded)
    try:
        yield
    finally:
        _threaded.reset(token)


class Worker(Generic[Job]):
    """Does jobs in order, with at most `backlog` waiting."""

    def __init__(self, do: Callable[[Job], object], backlog: int) -> None:
        self._do, self._backlog = do, backlog
        self._jobs: queue.SimpleQueue[tuple[Job] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, daemon=True) if _threaded.get() else None
        if self._thread:
            self._thread.start()

    @property
    def has_room(self) -> bool:
        return self._jobs.qsize() < self._backlog

    def offer(self, job: Job) -> bool:
        """False if the backlog is full."""
        if not self.has_room:
            return False
        self._put(job)
        return True

    def close(self, last_job: Job | None = None, timeout_s: float = CLOSE_S) -> bool:
        """False if the jobs were not done in time."""
        if last_job is not None:
            self._put(last_job)
        if not self._thread:
            return True
        self._jobs.put(None)
        self._thread.join(timeout_s)
        return not self._thread.is_alive()

    def _put(self, job: Job) -> None:
        if self._thread:
            self._jobs.put((job,))
        else:
            self._try(job)

    def _work(self) -> None:
        while job := self._jobs.get():
            self._try(*job)

    def _try(self, job: Job) -> None:
        try:
            self._do(job)
        except Exception:  # One bad job must not end every later save.
            log.exception("a background job failed (the run goes on)")


class Spool(Generic[Job]):
    """Writes items in batches on a thread. It stops at the first loss, so that what it wrote has no holes."""

    _BATCH_S = 1.0
    _BACKLOG = 60

    def __init__(self, name: str, write: Callable[[list[Job]], object]) -> None:
        self._name, self._write = name, write
        self._batch: list[Job] = []
        self._batch_ends_s: float | None = None
        self._problem = ""
        self._failed = self._reader_gone = False
        self._worker = Worker(self._write_batch, self._BACKLOG)

    def add(self, time_s: float, item: Job) -> None:
        if self._reader_gone:
            raise BrokenPipeError  # A pipeline such as `| head` ends with its reader.
        if self._problem:
            return
        self._batch.append(item)
        if self._batch_ends_s is None or time_s >= self._batch_ends_s:
            if not self._worker.offer(self._batch):
                self._problem = f"{self._name}: the disk fell {self._BACKLOG} s behind; use a faster one"
            self._batch, self._batch_ends_s = [], time_s + self._BATCH_S

    def close(self) -> None:
        if not self._worker.close(self._batch or None):
            self._problem = self._problem or f"{self._name}: the disk does not answer; check it"
        if self._problem:
            raise InputError(self._problem)

    def _write_batch(self, batch: list[Job]) -> None:
        if self._failed:
            return
        try:
            self._write(batch)
        except BrokenPipeError:
            self._failed = self._reader_gone = True
        except (OSError, InputError) as error:
            self._failed = True
            mend = f"{self._name}: cannot be written ({error}); free some space or choose another place"
            self._problem = str(error) if isinstance(error, InputError) else mend
            log.warning("%s (the run goes on without it)", self._problem)
