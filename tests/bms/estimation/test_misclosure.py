"""The SOC's bounds answer to the estimate's own corrections."""

import numpy as np
from driving import drive
from reference import builtin

from bms import Estimator
from bms.cell.model import CellString
from bms.estimation import tuning


def widths(**wear):
    currents_a = np.repeat([2.5, -2.5] * 4, 220)
    out = Estimator(builtin()).run(*drive(CellString(builtin(), [0.95], **wear), 20.0, currents_a).inputs)
    return out["soc_hi"] - out["soc_lo"]


def test_bounds_widen_only_when_the_file_misfits_and_narrow_again_with_use(monkeypatch):
    fitting, worn = widths(), widths(lli=0.15)
    monkeypatch.setitem(tuning.CONSTANTS, "misclosure_throughput", 1e-9)
    added = worn - widths(lli=0.15)
    assert (fitting - widths()).max() < 0.001
    assert added.max() > 0.01
    assert added[-1] < added.max() / 2
