"""What the owner asks of a run. Each request is a file, so it reaches a run that is under way or the next to start."""

import logging
import os
import queue
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from hal.errors import InputError

_POLL_S = 0.5

log = logging.getLogger(__name__)


class Kind(NamedTuple):
    file_name: str
    tick_field: str  # which carries it to the estimator, and into a recording
    parse: Callable[[str], Any]  # the file's text; raises ValueError
    needs_estimate: bool = False  # The first voltages would undo it, so it waits for them.


def _fraction(text: str) -> float:
    if not 0 <= float(text) <= 1:
        raise ValueError(f"{text.strip()} is not a fraction from 0 to 1")
    return float(text)


CLEAR_FAULTS = Kind("clear-faults", "clears_faults", lambda _: True)
SET_SOC = Kind("set-soc", "sets_soc", _fraction, needs_estimate=True)
PREVIOUS_CELL = Kind("previous-cell", "adopts", lambda _: True, needs_estimate=True)  # The learner says which.
KINDS = CLEAR_FAULTS, SET_SOC, PREVIOUS_CELL

Asked = dict[str, Any]  # by field of `Tick`


class Request:
    def __init__(self, folder: Path, kind: Kind) -> None:
        self.kind, self._path = kind, folder / kind.file_name
        self._name = os.fspath(self._path)
        self._warned = False

    @property
    def pending(self) -> bool:
        return os.access(self._name, os.F_OK)  # Asked in every tick, and far quicker than Path.exists.

    def make(self, value: object = "") -> None:
        """It replaces one that is pending. A run never sees it half written."""
        partial = self._path.with_suffix(f".{os.getpid()}.part")
        try:
            partial.write_text(f"{value}\n")
            partial.chmod(0o644)  # The service reads what root has asked.
            partial.replace(self._path)
        except OSError as error:
            raise InputError(f"{self._path}: cannot be made ({error.strerror}); run as the folder's owner") from None

    def take(self) -> Any:
        """Its value, or None. One that cannot be removed is not obeyed, or it would be for ever."""
        if not self.pending:
            return None
        taken = self._path.with_suffix(".taken")  # A newer request may come while this one is read.
        try:
            self._path.replace(taken)
            value = self._value_in(taken)
            taken.unlink()
        except OSError as error:
            if not self._warned:
                log.warning("%s: cannot be removed (%s), so it is not obeyed", self._path, error.strerror)
            self._warned = True
            return None
        return value

    def _value_in(self, path: Path) -> Any:
        try:
            return self.kind.parse(path.read_text() if path.stat().st_size else "")
        except (OSError, ValueError) as error:
            log.warning("%s: not understood (%s), so it is not obeyed", self._path, error)
            return None


class Inbox:
    """A folder's requests. If `threaded`, a thread looks for them, so that the loop never touches the disk."""

    def __init__(self, folder: Path, *, threaded: bool = False) -> None:
        self._requests = [Request(folder, kind) for kind in KINDS]
        self._found: queue.SimpleQueue[tuple[Request, Any]] = queue.SimpleQueue()
        self._waiting: dict[Request, Any] = {}
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True) if threaded else None
        if self._thread:
            self._look()
            self._thread.start()

    def take(self, *, ready: bool) -> Asked:
        """Each request once. `ready` says whether this run has an estimate yet."""
        if not self._thread:
            self._look()
        self._collect()
        due = [request for request in self._waiting if ready or not request.kind.needs_estimate]
        return {request.kind.tick_field: self._waiting.pop(request) for request in due}

    def close(self) -> None:
        """What no tick has obeyed is left for the next run."""
        self._closing.set()
        if self._thread:
            self._thread.join(_POLL_S)
        self._collect()
        for request, value in self._waiting.items():
            if not request.pending:
                request.make(value)

    def _collect(self) -> None:
        while not self._found.empty():
            self._waiting.update([self._found.get()])

    def _look(self) -> None:
        for request in self._requests:
            if (value := request.take()) is not None:
                self._found.put((request, value))

    def _watch(self) -> None:
        while not self._closing.wait(_POLL_S):
            self._look()
