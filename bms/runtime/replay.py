"""The estimator over each kind of log, block by block, so that memory does not grow with the log.

Beside the columns of `--out`, a block has two with a row of readings for each row: `fused_v`, the voltages that the
estimator works from, and `sensors_c`.
"""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from bms.estimation.estimator import Estimator
from bms.learning.feed import Feed
from bms.learning.learner import Learner
from bms.loop.adoption import adopt
from bms.loop.cycle import Result, estimate_tick, tick_events
from bms.loop.ticks import Tick
from bms.outputs.results import Columns, Row, Summary, columns_of, finished, row
from hal.interface import Quantity, Sample
from hal.logs.table import Block

_TICKS_A_BLOCK = 1000


def replay_table(
    estimator: Estimator, blocks: Iterable[Block], summary: Summary, *, own_voltage: bool
) -> Iterator[Columns]:
    """One row for each row. A table is already aligned in time, so it needs no ticks.

    `own_voltage` says that the pack's voltage was measured apart from the cells'.
    """
    last_s = None
    for block in filter(len, blocks):
        dt_s = np.diff(block.time_s, prepend=block.time_s[0] if last_s is None else last_s)
        last_s = block.time_s[-1]
        voltages_v = block.cell_voltages_v if block.cell_voltages_v.size else block.voltage_v[:, None]
        inputs = {"time_s": block.time_s, "current_a": block.current_a, "voltage_v": block.voltage_v}
        for name, extent in summary.readings.items():
            extent.add(inputs[name])
        temperatures_c = block.cell_temperatures_c if block.cell_temperatures_c.size else block.temperature_c
        running_s = np.cumsum(np.append(estimator.faults.time_s, dt_s))[1:]
        pack_v = block.voltage_v if own_voltage else math.nan
        estimates = estimator.run(dt_s, block.current_a, voltages_v, temperatures_c, pack_voltage_v=pack_v)
        summary.add_events(
            event._replace(time_s=float(block.time_s[np.searchsorted(running_s[:-1], event.time_s)]))
            for event in estimator.faults.take_events()
        )
        inputs["board_soc"] = np.full(len(dt_s), math.nan)
        yield finished(estimates | inputs) | {"fused_v": voltages_v, "sensors_c": temperatures_c.reshape(len(dt_s), -1)}


def replay_ticks(estimator: Estimator, ticks: Iterable[Tick], summary: Summary) -> Iterator[Columns]:
    def replay(tick: Tick) -> Row:
        estimate = estimate_tick(estimator, tick)
        summary.add_events(tick_events(estimator, tick))
        return row(Result(tick, estimate))

    ticks = iter(ticks)
    while block := list(itertools.islice(ticks, _TICKS_A_BLOCK)):
        sensors_c = np.full((len(block), max(len(tick.temperatures_c.values) for tick in block)), np.nan)
        for into, tick in zip(sensors_c, block, strict=True):
            into[: len(tick.temperatures_c.values)] = tick.temperatures_c.values
        fused_v = np.array([tick.voltages_v.values for tick in block])
        yield columns_of(list(map(replay, block))) | {"fused_v": fused_v, "sensors_c": sensors_c}


def learning_from(blocks: Iterable[Columns], estimator: Estimator, learner: Learner) -> Iterator[Columns]:
    """The same blocks. The estimator may change its cell between one and the next."""
    feed = Feed(learner.collector, learner.spec)
    for columns in blocks:
        feed.block(columns)
        yield columns
        if spec := learner.step(estimator.estimate):
            adopt(estimator, spec)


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
