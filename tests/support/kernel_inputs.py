"""What the estimators' kernels are handed on a tick, made by hand."""

from functools import cache
from types import SimpleNamespace

import numpy as np
from reference import FARADAY, slowdown
from scipy import constants

from bms.estimation.tuning import tuning_for
from bms.native import Structs, ffi, lib

LANES = lib.BMS_LANES
# A cool cell in mid-discharge, so that no term is 0 or 1.
AT_C = 14.0
OPERATING = {
    "lead_n_ah": 0.06,
    "lead_p_ah": 0.25,
    "lag_a": (3.0, 2.0, 1.2),
    "hysteresis_branch": -0.6,
    "hysteresis_factor": 1.15,
    "warmth_k": AT_C - 25,
    "resistance_factor": 1.4,
    "lagged_v": 0.04,
    "usual_drop_v": 0.07,
    "temperature_error_v": 0.002,
    "error_factor": 1.2,
    "offset_a": 0.01,
    "recent_a": 0.4,
    "soc": 0.5,
}
SPAN = {
    "dt_s": 20.0,
    "charge_ah": 0.02,
    "charge_variance_ah2": 1e-6,
    "throughput": 0.004,
    "saturation": 0.01,
    "stress_v2s": 0.03,
}
cached_tuning = cache(tuning_for)


class Tick:
    """`c` is for the kernels; `tuning`, `span` and `operating` have the same values for a reference."""

    def __init__(self, cell, span=SPAN, operating=OPERATING):
        self.cell, self.model = cell, cell.model.c
        self.tuning = SimpleNamespace(**cached_tuning(cell))
        self.c_tuning = ffi.new("bms_tuning *", {k: np.asarray(v).tolist() for k, v in cached_tuning(cell).items()})
        self.c = ffi.new(
            "bms_tick *", {"model": self.model, "tuning": self.c_tuning, "span": span, "operating": operating}
        )
        self.span, self.operating = self.c.span, self.c.operating


def readings(cell, voltage_v, current_a, at_c=AT_C):
    """One for each lane. A NaN voltage is a missing one."""
    voltage_v = np.atleast_1d(voltage_v)
    count, present = len(voltage_v), ~np.isnan(voltage_v)
    block = Structs("bms_readings")
    block.array["count"], block.array["any"] = count, present.any()
    for name, values in {
        "present": present,
        "voltage_v": np.where(present, voltage_v, 0.0),
        "current_a": np.where(present, current_a, 0.0),
        "kinetic_v": 2 * constants.R * (at_c + 273.15) / FARADAY,
        "negative_per_a": slowdown(cell.negative.kinetics_j_per_mol, at_c) / cell.negative.exchange_a,
        "positive_per_a": slowdown(cell.positive.kinetics_j_per_mol, at_c) / cell.positive.exchange_a,
        "ohmic": slowdown(cell.ohmic.activation_j_per_mol, at_c),
    }.items():
        block.array[name][0, :count] = values
    return block.c


def assert_covariance(actual, expected, tolerance=1e-6):
    """Each entry to within a share of its two standard deviations."""
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(actual / scale, expected / scale, rtol=0, atol=tolerance)
