"""Keeps what the estimator has learnt across restarts, in one file that is replaced whole."""

import itertools
import json
import logging
import os
import zlib
from pathlib import Path
from typing import Any

from bms.clearing import ClearRequest
from bms.estimator import Estimator
from bms.faults import FAULTS, FaultEvent
from bms.loop import Every, Result
from bms.worker import Worker
from hal.errors import InputError

VERSION = 1
SAVE_PERIOD_S = 60.0
_MAGIC = b"bms-state"

log = logging.getLogger(__name__)


class StateStore:
    """The file is a line `bms-state VERSION CRC32` and then JSON."""

    def __init__(self, folder: str | Path) -> None:
        self.path = Path(folder) / "state"
        self.events_path = Path(folder) / "events.jsonl"
        self.clear_request = ClearRequest(Path(folder))
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: cannot be a state folder ({error.strerror}); name another") from None

    def files(self) -> list[Path]:
        """Those that no output may replace."""
        return [self.path, self.events_path]

    def latched(self) -> list[FaultEvent]:
        """As last saved. It changes nothing, so it is safe beside a run."""
        try:
            document = self._parse(self.path.read_bytes())
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be read ({error.strerror}); give a folder in which `bms run` has saved its state"
            ) from None
        if document is None:
            raise InputError(f"{self.path}: damaged; start `bms run`, which sets it aside")
        faults = {fault.name: fault for fault in FAULTS}
        return [
            FaultEvent(each["time_s"], faults[each["fault"]], each["cell"], each["evidence"], True)
            for each in document["estimator"].get("latched", ())
        ]

    def restore(self, estimator: Estimator) -> bool:
        """False if there is nothing to restore. A damaged file is set aside, since a restart must not need a person."""
        try:
            document = self._parse(self.path.read_bytes())
            if document is None:
                self._set_aside()
                return False
        except FileNotFoundError:
            return False
        except OSError as error:
            raise InputError(f"{self.path}: cannot be used ({error.strerror}); check its permissions") from None
        try:
            estimator.restore(document["estimator"])
        except InputError as error:
            raise InputError(f"{self.path}: {error} (a new --state folder starts afresh and keeps this one)") from None
        return True

    def save(self, snapshot: dict[str, Any]) -> None:
        body = json.dumps({"estimator": snapshot}, separators=(",", ":")).encode()
        partial = self.path.with_suffix(".part")
        try:
            with partial.open("wb") as file:
                file.write(b"%s %d %08x\n%s" % (_MAGIC, VERSION, zlib.crc32(body), body))
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path)
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)  # Otherwise a power cut can undo the rename.
            finally:
                os.close(folder)
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be saved ({error.strerror}); make its folder writable, with free space"
            ) from None

    def _parse(self, content: bytes) -> dict[str, Any] | None:
        head, _, body = content.partition(b"\n")
        words = head.split()
        if len(words) < 2 or words[0] != _MAGIC or not words[1].isdigit():
            return None
        if int(words[1]) > VERSION:
            raise InputError(f"{self.path}: saved by a newer release; upgrade bms-runtime, or name another folder")
        return json.loads(body) if body and words[2:] == [b"%08x" % zlib.crc32(body)] else None

    def _set_aside(self) -> None:
        names = (self.path.with_suffix(f".damaged-{number}") for number in itertools.count(1))
        aside = self.path.rename(next(name for name in names if not name.exists()))
        log.warning("%s: damaged, so the estimate starts afresh; the file is kept as %s", self.path, aside.name)


class StateSaver:
    """Saves every `SAVE_PERIOD_S`, when a latch changes, and at the end. A failed save is tried again the next time."""

    def __init__(self, store: StateStore, estimator: Estimator) -> None:
        self._store, self._estimator = store, estimator
        self._every = Every(SAVE_PERIOD_S)
        self._every.due(0.0)  # Nothing is learnt by the first tick, and a restart loop should not wear the disk.
        self._problem = ""
        self._latch_changed = False
        self._worker = Worker(self._save, backlog=1)

    def consume(self, result: Result) -> None:
        self._latch_changed |= any(event.latches for event in result.events)
        due = self._latch_changed or (result.estimate.ready and self._every.due(result.tick.time_s))
        if due and self._worker.has_room:
            self._worker.offer(self._estimator.snapshot())
            self._latch_changed = False

    def close(self) -> None:
        worth_saving = self._estimator.estimate.ready or self._latch_changed
        if not self._worker.close(self._estimator.snapshot() if worth_saving else None):
            raise InputError(f"{self._store.path}: not saved, since the disk does not answer; check it")
        if self._problem:
            raise InputError(self._problem)

    def _save(self, snapshot: dict[str, Any]) -> None:
        try:
            self._store.save(snapshot)
            self._problem = ""
        except InputError as error:
            if not self._problem:
                log.warning("%s (the run goes on)", error)
            self._problem = str(error)
