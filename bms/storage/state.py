"""Keeps what the estimator has learnt across restarts, in a file that is replaced whole, and the one before it."""

import contextlib
import fcntl
import itertools
import json
import logging
import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from bms.estimation.estimator import Estimator
from bms.estimation.spec import EstimatorSpec
from bms.estimation.state.snapshot import (
    VERSION,
    DamagedError,
    OtherPackError,
    Outline,
    Snapshot,
    checked,
    fault_events,
)
from bms.loop.cycle import Result
from bms.process.worker import Worker
from bms.safety.faults import FaultEvent
from bms.storage.requests import CLEAR_FAULTS, Request
from hal.errors import InputError

SAVE_PERIOD_S = 60.0
DAILY_BUDGET_BYTES = 100e6  # A large pack is saved less often, to spare an SD card.
_MAGIC = b"bms-state"

log = logging.getLogger(__name__)


class StateStore:
    """The file is a line `bms-state VERSION CRC32` and then JSON."""

    def __init__(self, folder: str | Path) -> None:
        self.path = Path(folder) / "state"
        self.previous_path = Path(folder) / "state.previous"
        self.events_path = Path(folder) / "events.jsonl"
        self.clear_request = Request(Path(folder), CLEAR_FAULTS)
        self._rescues: list[Callable[[], object]] = []  # of files that no save may replace until these succeed
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: cannot be a state folder ({error.strerror}); name another") from None

    def files(self) -> list[Path]:
        """Those that no output may replace."""
        learnt = (self.path.with_name(name) for name in ("cell.toml", "cell.previous.toml", "use"))
        return [self.path, self.previous_path, self.events_path, *learnt]

    def latched(self) -> list[FaultEvent]:
        """As last saved. It changes nothing, so it is safe beside a run."""
        return _latched(self._last_saved())

    def findings(self) -> list[FaultEvent]:
        """The faults that cut a limit and do not latch, but which the owner may clear."""
        restricting = fault_events(checked(self._last_saved(), Outline).restricting)
        return [event for event in restricting if event.fault.clearable]

    def _last_saved(self) -> Snapshot:
        for path in (self.path, self.previous_path):
            with contextlib.suppress(FileNotFoundError):
                if snapshot := _read(path):
                    return snapshot
        if self.path.exists():
            raise InputError(f"{self.path}: damaged; start `bms run`, which sets it aside")
        raise InputError(f"{self.path}: cannot be read (no such file); give a folder in which `bms run` has saved")

    def restore(self, estimator: Estimator, *, pack_may_change: bool = False) -> bool:
        """False if there is nothing to restore. A damaged file is set aside, since a restart must not need a person."""
        orphans: list[FaultEvent] = []  # the latches of a file that cannot be used
        restored = False
        for path in (self.path, self.previous_path):
            try:
                snapshot = _read(path)
            except FileNotFoundError:
                continue
            if snapshot is None:
                self._set_aside(path)
                continue
            if path != self.path:
                log.warning("%s: missing or damaged, so the save before it is used", self.path)
            try:
                estimator.restore(snapshot)
            except DamagedError as error:
                orphans += _latched(snapshot)
                self._set_aside(path, f" ({error.cause})")
                continue
            except InputError as error:
                if not (pack_may_change and isinstance(error, OtherPackError)):
                    raise InputError(
                        f"{path}: {error} (a new --state folder starts afresh and keeps this one)"
                    ) from None
                orphans += _latched(snapshot)
                self._leave_behind(path, snapshot, error.difference)
                break
            if snapshot["version"] < VERSION:  # It waits for the first save, since a reader must write nothing.
                self._rescues.append(self._copier(snapshot, f"version-{snapshot['version']}")[1])
            restored = True
            break
        estimator.faults.latch(orphans)
        return restored

    def save(self, snapshot: Snapshot) -> int:
        """Returns the bytes written. Wherever it is cut short, the last whole save is under one of the two names."""
        content = _encode(snapshot)
        partial = self.path.with_suffix(".part")
        try:
            self._rescue()
            write_synced(partial, content)
            with contextlib.suppress(FileNotFoundError):
                self.path.replace(self.previous_path)
            partial.replace(self.path)
            with _opened_folder(self.path.parent) as folder:
                os.fsync(folder)  # Otherwise a power cut can undo the rename.
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be saved ({error.strerror}); make its folder writable, with free space"
            ) from None
        return len(content)

    def _set_aside(self, path: Path, cause: str = "") -> None:
        names = (path.with_name(f"{path.name}.damaged-{number}") for number in itertools.count(1))
        aside = next(name for name in names if not name.exists())
        log.warning("%s: damaged%s, and not used; it is kept as %s", path, cause, aside.name)
        self._rescue_soon(lambda: path.rename(aside))

    def _leave_behind(self, path: Path, snapshot: Snapshot, difference: str) -> None:
        """It is copied, not moved, so that its latches are found again if this run ends before it saves."""
        (name, copy), latched = self._copier(snapshot, "other-pack"), _latched(snapshot)
        still = f"; {len(latched)} latched fault(s) stay until `bms faults --clear`" if latched else ""
        log.warning(
            "%s: of another pack (%s), so the estimate starts afresh; it is kept as %s%s", path, difference, name, still
        )
        self._rescue_soon(copy)

    def _copier(self, snapshot: Snapshot, kind: str) -> tuple[str, Callable[[], None]]:
        """The name for a copy that no save replaces, and the call that writes it."""
        content = _encode(snapshot)
        aside = self.path.with_suffix(f".{kind}-{zlib.crc32(content):08x}")
        return aside.name, lambda: write_synced(aside, content)

    def _rescue_soon(self, rescue: Callable[[], object]) -> None:
        self._rescues.append(rescue)
        try:
            self._rescue()
        except OSError as error:
            log.warning("%s: nothing is saved until that file can be kept (%s)", self.path.parent, error.strerror)

    def _rescue(self) -> None:
        while self._rescues:
            with contextlib.suppress(FileNotFoundError):  # Its owner has removed it meanwhile.
                self._rescues[0]()
            del self._rescues[0]


@contextlib.contextmanager
def held_store(folder: str | Path | None) -> Iterator[StateStore | None]:
    """For one process at a time. The lock is on the folder itself: it needs no write, and ends with the process."""
    if not folder:
        yield None
        return
    store = StateStore(folder)
    with contextlib.ExitStack() as stack:
        try:
            fcntl.flock(stack.enter_context(_opened_folder(Path(folder))), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another bms is using this state folder; stop it, or name another") from None
        except PermissionError as error:
            raise InputError(f"{folder}: cannot be used ({error.strerror}); check its permissions") from None
        except OSError as error:  # Some network file systems have no such locks.
            log.warning("%s: cannot be locked (%s), so a second bms would not be noticed", folder, error.strerror)
        yield store


def save_period_s(size_bytes: int) -> float:
    return max(SAVE_PERIOD_S, 86_400 * size_bytes / DAILY_BUDGET_BYTES)


class StateSaver:
    """Saves once in each `save_period_s`, when a fault restricts or a latch changes, and at the end.

    A failed save is tried again.
    """

    def __init__(self, store: StateStore, estimator: Estimator) -> None:
        self._store, self._estimator = store, estimator
        self._period_s = SAVE_PERIOD_S
        self._saved_s = 0.0  # Nothing is learnt by the first tick, and a restart loop should not wear the disk.
        self._problem = ""
        self._latch_changed = False
        self._may_hurry_s = 0.0
        self._rides = estimator.estimate.discharge_ride_through_s > 0  # What is used of it must not come back.
        self._latched_on_disk: set[tuple[str, int]] = set()
        self._worker = Worker(self._save, backlog=1)

    def consume(self, result: Result) -> None:
        self._latch_changed |= any(event.latches for event in result.events)
        time_s = result.tick.time_s
        due = (
            result.estimate.ready or self._problem or self._rides
        ) and time_s - self._saved_s >= self._period_s - 1e-6
        # A crash must not lift a new restriction, and one that comes and goes must not wear the disk.
        if result.events and time_s >= self._may_hurry_s and any(e.raised and e.restricts for e in result.events):
            due, self._may_hurry_s = True, time_s + self._period_s
        if (due or self._latch_changed) and self._worker.has_room:
            self._worker.offer(self._estimator.snapshot())
            self._saved_s, self._latch_changed = time_s, False

    def close(self) -> None:
        worth_saving = self._estimator.estimate.ready or self._latch_changed or self._problem or self._rides
        if not self._worker.close(self._estimator.snapshot() if worth_saving else None):
            raise InputError(f"{self._store.path}: not saved, since the disk does not answer; check it")
        if self._problem:
            raise InputError(self._problem)

    def _save(self, snapshot: Snapshot) -> None:
        latched = {(each["fault"], each["cell"]) for each in snapshot["latched"]}
        try:
            self._period_s = save_period_s(self._store.save(snapshot))
            if latched != self._latched_on_disk:
                self._store.save(snapshot)  # Both copies, so that falling back on the older cannot undo a trip.
                self._latched_on_disk = latched
        except InputError as error:
            if not self._problem:
                log.warning("%s (the run goes on)", error)
            self._problem = str(error)
        else:
            if self._problem:
                log.warning("%s: saved again", self._store.path)
            self._problem = ""


def _encode(snapshot: Snapshot) -> bytes:
    body = json.dumps({"estimator": snapshot}, separators=(",", ":")).encode()
    return b"%s %d %08x\n%s" % (_MAGIC, snapshot["version"], zlib.crc32(body), body)


def _read(path: Path) -> Snapshot | None:
    """None if it is damaged, or the disk cannot give it back."""
    try:
        head, _, body = path.read_bytes().partition(b"\n")
    except FileNotFoundError:
        raise
    except PermissionError as error:
        raise InputError(f"{path}: cannot be used ({error.strerror}); check its permissions") from None
    except OSError:
        return None
    words = head.split()
    if len(words) < 2 or words[0] != _MAGIC or not words[1].isdigit() or len(words[1]) > 9:
        return None
    if int(words[1]) > VERSION:
        raise InputError(f"{path}: saved by a newer release; upgrade bms-runtime, or name another folder")
    if words[2:] != [b"%08x" % zlib.crc32(body)]:
        return None
    try:
        snapshot = json.loads(body)["estimator"]
        _latched(snapshot)
    except DamagedError:
        return None
    except InputError as error:
        raise InputError(f"{path}: {error}, or name another folder") from None
    except (KeyError, TypeError, ValueError, RecursionError):
        return None
    return snapshot


def _latched(snapshot: Snapshot) -> list[FaultEvent]:
    return fault_events(checked(snapshot, Outline).latched)


def write_synced(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


@contextlib.contextmanager
def _opened_folder(path: Path) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def start_estimator(spec: EstimatorSpec, store: StateStore | None, *, pack_may_change: bool = False) -> Estimator:
    """One that carries on from the state folder, if there is one."""
    estimator = spec.build()
    if store and store.restore(estimator, pack_may_change=pack_may_change) and spec.soc0 is not None:
        log.warning("%s: the saved state is used in place of --soc0", store.path)
    return estimator
