"""Plays a log as if it were a device."""

import logging
import queue
import threading
from collections.abc import Iterable, Iterator

from hal.errors import InputError
from hal.interface import Quantity, Sample, Status
from hal.link import POLL_S
from hal.logs.table import Block

_READ_AHEAD_SAMPLES = 20_000

log = logging.getLogger(__name__)


class ReplaySource:
    """The log's first sample falls at the first `read`. A thread reads ahead, so that `read` never meets the disk."""

    def __init__(self, samples: Iterator[Sample], status: Status) -> None:
        self.status = status
        self._next = next(samples, None)  # Here, so that a wrong file is an error before the loop starts.
        if self._next is None:
            raise InputError(f"{status.name}: holds none of the pack's signals; check the log and the pack file")
        self._shift_s: float | None = None
        self._ahead: queue.Queue[Sample | None] = queue.Queue(_READ_AHEAD_SAMPLES)
        self._closing = threading.Event()
        threading.Thread(target=self._read_ahead, args=(samples,), daemon=True).start()

    def read(self, now_s: float) -> list[Sample]:
        samples = []
        while not self.status.finished:
            if self._next is None:
                try:
                    self._next = self._ahead.get_nowait()
                except queue.Empty:
                    break
                self.status.finished = self._next is None
                continue
            if self._shift_s is None:
                self._shift_s = now_s - self._next.time_s
            time_s = self._next.time_s + self._shift_s
            if time_s > now_s:
                break
            samples.append(self._next._replace(time_s=time_s))
            self._next = None
        return samples

    def close(self) -> None:
        self._closing.set()

    def _read_ahead(self, samples: Iterator[Sample]) -> None:
        try:
            if not all(map(self._put, samples)):
                return
        except InputError as error:
            self.status.problem = str(error)
            log.warning("%s", error)
        self._put(None)

    def _put(self, sample: Sample | None) -> bool:
        while not self._closing.is_set():
            try:
                self._ahead.put(sample, timeout=POLL_S)
            except queue.Full:
                continue
            return True
        return False


def table_samples(blocks: Iterable[Block], status: Status) -> Iterator[Sample]:
    for block in blocks:
        for row, time_s in enumerate(block.time_s.tolist()):
            status.received += 1
            yield Sample(time_s, Quantity.CURRENT_A, block.current_a[row : row + 1])
            yield Sample(time_s, Quantity.PACK_V, block.voltage_v[row : row + 1])
            yield Sample(time_s, Quantity.TEMPERATURES_C, block.temperature_c[row : row + 1])
            # The voltage of a log with no cell columns is also its one cell's.
            cells_v = block.cell_voltages_v[row] if block.cell_voltages_v.size else block.voltage_v[row : row + 1]
            yield Sample(time_s, Quantity.CELLS_V, cells_v)
