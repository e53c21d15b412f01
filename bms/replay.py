"""The estimator over each kind of log, block by block, so that memory does not grow with the log."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from bms.estimator import Estimator
from bms.loop import Result, estimate_tick
from bms.results import Columns, Summary, blank_guesses, columns_of, row
from bms.ticks import Tick
from hal.interface import Quantity, Sample
from hal.table import Block

_TICKS_A_BLOCK = 1000


def replay_table(estimator: Estimator, blocks: Iterable[Block], summary: Summary) -> Iterator[Columns]:
    """One row for each row. A table is already aligned in time, so it needs no ticks."""
    last_s = None
    for block in filter(len, blocks):
        dt_s = np.diff(block.time_s, prepend=block.time_s[0] if last_s is None else last_s)
        last_s = block.time_s[-1]
        voltages_v = block.cell_voltages_v if block.cell_voltages_v.size else block.voltage_v[:, None]
        inputs = {"time_s": block.time_s, "current_a": block.current_a, "voltage_v": block.voltage_v}
        for name, extent in summary.readings.items():
            extent.add(inputs[name])
        temperatures_c = block.cell_temperatures_c if block.cell_temperatures_c.size else block.temperature_c
        yield blank_guesses(estimator.run(dt_s, block.current_a, voltages_v, temperatures_c) | inputs)


def replay_ticks(estimator: Estimator, ticks: Iterable[Tick]) -> Iterator[Columns]:
    rows = (row(Result(tick, estimate_tick(estimator, tick))) for tick in ticks)
    while block := list(itertools.islice(rows, _TICKS_A_BLOCK)):
        yield columns_of(block)


def tally_samples(samples: Iterable[Sample], summary: Summary) -> Iterator[Sample]:
    extents = {Quantity.CURRENT_A: summary.readings["current_a"], Quantity.PACK_V: summary.readings["voltage_v"]}
    for sample in samples:
        if sample.quantity in extents:
            extents[sample.quantity].add(sample.values)
        yield sample


def tally_ticks(ticks: Iterable[Tick], summary: Summary) -> Iterator[Tick]:
    for tick in ticks:
        summary.readings["current_a"].add([tick.current_a])
        summary.readings["voltage_v"].add([tick.pack_voltage_v])
        yield tick
