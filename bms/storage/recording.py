"""Recordings: all that the estimator was given, so that a replay needs no other file and gives the same numbers.

After the line `bms-recording VERSION` come checksummed blocks, each a MessagePack list of records.
Each record names its kind, and takes effect at its place in the order.
"""

import contextlib
import json
import logging
import math
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from bms.estimation.estimator import Estimator
from bms.estimation.spec import EstimatorSpec
from bms.loop.cycle import Result
from bms.loop.ticks import Readings, Tick
from bms.process.worker import Spool
from bms.storage import blocks
from hal.errors import InputError
from hal.interface import MAX_CHANNELS, UNTOLD, BoardState, Status

VERSION = 2  # Version 1 has a snapshot of that version, and ticks without `sets_soc` and `board_soc`.
_MAGIC = b"bms-recording "
_MOST_WARNINGS = 10
_LONGEST_BRIDGE_S = 5.0  # over which the next current stands for the lost ones

log = logging.getLogger(__name__)

_Readings = tuple[bytes, bytes, bytes]  # values and ages as little-endian doubles, and a byte each for `fresh`


class _Start(msgspec.Struct, tag="start"):
    spec: EstimatorSpec = msgspec.field(name="recipe")  # its key in the stored format
    snapshot_json: str
    deferred: bool  # whether health fits took effect at the ticks that say so, or at once


class _Tick(msgspec.Struct, tag="tick"):
    time_s: float
    dt_s: float
    current_a: float
    current_age_s: float
    pack_v: _Readings
    cells_v: _Readings
    temperatures_c: _Readings
    voltage_currents_a: bytes
    adopts_fit: bool
    clears_faults: bool = False
    sets_soc: float = math.nan
    board_soc: float = math.nan
    board: BoardState = UNTOLD


class _Adoption(msgspec.Struct, tag="adoption"):
    """Of another cell, by the tick that follows."""

    spec: EstimatorSpec


class _Shunt(msgspec.Struct, tag="shunt"):
    """On the whole bank, in the tick that follows."""

    current_a: float
    voltage_v: float


_Record = _Start | _Tick | _Adoption | _Shunt


class Recorder:
    """Make it just before the first tick. It never replaces a file."""

    def __init__(self, path: str | Path, spec: EstimatorSpec, estimator: Estimator) -> None:
        try:
            self._file = Path(path).open("xb", buffering=0)  # noqa: SIM115
            self._write(opening(spec, estimator.snapshot(), estimator.health.deferred))
        except OSError as error:
            raise InputError(f"{path}: cannot be created ({error.strerror}); give --record a new name") from None
        self._spool = Spool[Tick](str(path), lambda ticks: self._write(tick_block(ticks)))

    def consume(self, result: Result) -> None:
        self._spool.add(result.tick.time_s, result.tick)

    def close(self) -> None:
        with self._file:
            self._spool.close()

    def _write(self, block: bytes) -> None:
        while block:
            block = block[self._file.write(block) :]


class Recording:
    """A damaged block is left out, and counted in `lost_blocks` and as rejected in `status`."""

    def __init__(self, path: Path, status: Status | None = None) -> None:
        self._path, self._status = path, status or Status(str(path))
        self.lost_blocks = 0
        self._records = self._read()
        start = next(self._records, None)
        if not isinstance(start, _Start):
            raise InputError(f"{path}: the recording's header is damaged; copy the file again from where it was made")
        self.spec = start.spec
        self._snapshot_json, self._deferred = start.snapshot_json, start.deferred

    def estimator(self) -> Estimator:
        """As it was before the first tick."""
        try:
            estimator = self.spec.build()
            exact = estimator.restore(_snapshot(self._snapshot_json), resume=True)
        except InputError as error:
            raise InputError(f"{self._path}: {error} (with --estimator default, the ticks replay afresh)") from None
        if self._deferred and exact:  # Otherwise the fits fall due at other ticks than those that adopted them.
            estimator.health.defer()
        return estimator

    def ticks(self, *, adopting: bool = True) -> Iterator[Tick]:
        """Once only. Unless `adopting`, the changes of cell are left out."""
        adopts = shunt = cells = None
        last_s, lost = math.nan, 0
        for record in self._records:
            if isinstance(record, _Adoption) and adopting:
                adopts = record.spec
            elif isinstance(record, _Shunt):
                shunt = record.current_a, record.voltage_v
            elif isinstance(record, _Tick):
                cells = len(record.cells_v[2]) if cells is None else cells
                if not _is_whole(record) or len(record.cells_v[2]) != cells:
                    raise InputError(f"{self._path}: holds a damaged tick; copy the file again from where it was made")
                tick = _unpack(record)._replace(adopts=adopts, shunt=shunt)
                yield tick if lost == self.lost_blocks else bridged(tick, last_s)
                adopts = shunt = None
                last_s, lost = tick.time_s, self.lost_blocks

    def _read(self) -> Iterator[_Record]:
        try:
            with self._path.open("rb") as file:
                if file.readline(64) not in [b"%s%d\n" % (_MAGIC, version) for version in range(1, VERSION + 1)]:
                    raise InputError(f"{self._path}: not a recording of version 1 to {VERSION}; upgrade bms-runtime")
                for content in blocks.contents(file, str(self._path), self._lose):
                    yield from msgspec.msgpack.decode(content, type=list[_Record])
        except OSError as error:
            raise InputError(f"{self._path}: cannot be read ({error.strerror}); check the path") from None
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError, zlib.error) as error:
            raise InputError(f"{self._path}: holds an unknown record ({error}); upgrade bms-runtime") from None

    def _lose(self, offset: int, count: int) -> None:
        if self.lost_blocks < _MOST_WARNINGS:
            log.warning("%s: cut short or damaged at byte %d; %d block(s) are left out", self._path, offset, count)
        self.lost_blocks += count
        self._status.rejected += count


def bridged(tick: Tick, last_s: float) -> Tick:
    """A tick that also spans the lost ones since `last_s`, so that the running time stays true."""
    if not tick.dt_s < (span_s := tick.time_s - last_s) < math.inf:
        return tick
    return tick._replace(dt_s=span_s, current_a=tick.current_a if span_s <= _LONGEST_BRIDGE_S else math.nan)


def is_recording(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(_MAGIC)) == _MAGIC
    except OSError:
        return False


def opening(spec: EstimatorSpec, snapshot: dict[str, Any], deferred: bool) -> bytes:
    """All that comes before the first tick."""
    return b"%s%d\n" % (_MAGIC, VERSION) + _block([_Start(spec, json.dumps(snapshot), deferred)])


def tick_block(ticks: list[Tick]) -> bytes:
    records: list[_Record] = []
    for tick in ticks:
        if tick.shunt:
            records.append(_Shunt(*tick.shunt))
        records += [_Adoption(tick.adopts), _pack(tick)] if tick.adopts else [_pack(tick)]
    return _block(records)


def _block(records: list[_Record]) -> bytes:
    return blocks.sealed(msgspec.msgpack.encode(records))


def _pack(tick: Tick) -> _Tick:
    pack_v, cells_v, temperatures_c = (
        (r.values.astype("<f8").tobytes(), r.ages_s.astype("<f8").tobytes(), r.fresh.tobytes())
        for r in (tick.pack_v, tick.cells_v, tick.temperatures_c)
    )
    currents_a = tick.voltage_currents_a.astype("<f8").tobytes()
    scalars = tick.time_s, tick.dt_s, tick.current_a, tick.current_age_s
    return _Tick(*scalars, pack_v, cells_v, temperatures_c, currents_a, *_extras(tick), board=tick.board)


def _snapshot(text: str) -> dict[str, Any]:
    with contextlib.suppress(ValueError, RecursionError, MemoryError):
        if isinstance(snapshot := json.loads(text), dict):
            return snapshot
    raise InputError("the recorded state is damaged")


def _is_whole(tick: _Tick) -> bool:
    readings = tick.pack_v, tick.cells_v, tick.temperatures_c
    return (
        all(len(values) == len(ages_s) == 8 * len(fresh) for values, ages_s, fresh in readings)
        and all(len(fresh) <= MAX_CHANNELS for _, _, fresh in readings)
        and math.isfinite(tick.time_s)
        and 0 <= tick.dt_s < math.inf
        and len(tick.pack_v[0]) == 8
        and len(tick.voltage_currents_a) == len(tick.cells_v[0] or tick.pack_v[0])
    )


def _unpack(tick: _Tick) -> Tick:
    pack_v, cells_v, temperatures_c = (
        Readings(np.frombuffer(values, "<f8"), np.frombuffer(ages_s, "<f8"), np.frombuffer(fresh, bool))
        for values, ages_s, fresh in (tick.pack_v, tick.cells_v, tick.temperatures_c)
    )
    currents_a = np.frombuffer(tick.voltage_currents_a, "<f8").copy()
    scalars = tick.time_s, tick.dt_s, tick.current_a, tick.current_age_s
    return Tick(*scalars, pack_v, cells_v, temperatures_c, currents_a, *_extras(tick), board=tick.board)


def _extras(tick: Tick | _Tick) -> tuple[bool, bool, float, float]:
    return tick.adopts_fit, tick.clears_faults, tick.sets_soc, tick.board_soc
