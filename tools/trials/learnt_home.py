"""The last month of an LFP pack's log, with and without learning: the voltage's error and the SOC's bounds.

usage: python -m tools.trials.learnt_home LOG CAPACITY_AH SERIES
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from bms.cell.file import Cell
from bms.cell.load import load_cell
from bms.estimation.spec import EstimatorSpec
from bms.fit.cell_fit import follow
from bms.fit.checks import rms_error_v
from bms.fit.template import with_spare_elements
from bms.learning.collector import Collector
from bms.learning.feed import Feed
from bms.learning.learner import Learner
from bms.learning.memory import DAY_S, Memory
from bms.learning.study import PLAN
from bms.outputs.results import Summary
from bms.runtime.replay import learning_from, replay_table
from hal.logs.table import Block, read_table

MONTH_S = 30 * DAY_S


def last_month(spec: EstimatorSpec, days: list[Block], folder: Path | None) -> str:
    """The voltage is open loop, with the cell as it was before that month."""
    estimator = spec.build()
    cell: Cell = estimator.cell
    blocks = replay_table(estimator, days, Summary(), own_voltage=False)
    collector = Collector(cell, memory := Memory(cell.chemistry, cell.rated_ah))
    feed, widths = Feed(collector, spec), []
    for columns in learning_from(blocks, estimator, Learner(folder, spec)) if folder else blocks:
        if columns["time_s"][0] < days[-1].time_s[-1] - MONTH_S:
            cell = estimator.cell
        else:
            feed.block(columns)
            widths.append(columns["soc_hi"] - columns["soc_lo"])
    traces = follow(with_spare_elements(cell), [stretch.segment() for stretch in memory.stretches], PLAN)
    median_v = np.nanmedian(np.abs(np.concatenate([trace.error_v for trace in traces])))
    bounds = f"bounds of ±{50 * np.nanmean(np.concatenate(widths)):.2f} points"
    return f"{1000 * median_v:.1f} mV in the median, {1000 * rms_error_v(traces):.1f} mV RMS, {bounds}"


def main() -> None:
    log, cell = read_table(Path(sys.argv[1])), load_cell("generic-lfp", float(sys.argv[2]))
    spec = EstimatorSpec(cell.to_toml(), int(sys.argv[3]), pack_voltage_only=not log.cell_voltages_v.size)
    day = log.time_s // DAY_S
    days = [Block(**{name: column[day == each] for name, column in vars(log).items()}) for each in np.unique(day)]
    print("without learning:", last_month(spec, days, None), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        print("with learning:", last_month(spec, days, Path(folder)))


if __name__ == "__main__":
    main()
