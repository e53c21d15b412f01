"""The tuning of the estimator for flat open-circuit curves. docs/methods/estimation.md has the method."""

from typing import Any

import numpy as np
from numpy import median

from bms.cell.file import Cell
from bms.native import Floats, lib

DAY_S = 86400.0
FLAT_RISE_V = 0.12  # a curve that rises less from 40 to 90 % is a plateau
DEFAULT_OFFSET_C = 0.002  # a cheap board's zero is off by some tenths of an amp
LEAST_DEFAULT_OFFSET_A = 0.02  # and hardly any is better than this, however small the pack
DEFAULT_GAIN_ERROR = 0.01

# Errors are standard deviations. Throughput is SOC moved, so a full cycle is 2.
CONSTANTS: dict[str, Any] = {
    # A sensor is good, poor or broken, and the cells are as their file says or not.
    "sensor_odds": (0.8, 0.195, 0.005),
    "capacity_odds": (0.68, 0.32),
    "least_odds": 1e-5,  # so that a sensor which goes bad later is still found out
    "drain_share": 0.15,  # of the offset's error, that flows unseen within a board's dead band
    "count_noise_per_root_cycle": 0.005,  # SOC; ripple, rounding and the balancer's losses
    "fade_per_root_cycle": 0.003,  # of the capacity; wear is a trend, so a walk must be wide to follow it
    "fade_per_root_day": 0.0005,  # likewise, for calendar ageing
    # The voltage's errors, beside those of the cell file.
    # Each lasting error fades over this. Otherwise thousands of readings would bend the curve to fit slow wear.
    "curve_memory_cycles": 20.0,
    "loop_error": 0.3,  # of the hysteresis' height, lasting
    "branch_error": 0.15,  # of the same, passing
    "unsettled_branch_error": 0.5,  # and more after a start, until the pack has moved onto a branch
    "ripple_share": 0.3,  # of the file's `ocv_v`, that changes along the curve
    "ripple_throughput": 0.1,  # over which that stays alike
    "ripple_time_s": 3 * DAY_S,  # likewise at rest
    "noise_share": 0.3,  # of the file's `ocv_v`, that is new in each observation
    "shift_noise": 0.01,  # SOC; likewise, sideways
    "frost_shift_per_k": 0.004,  # SOC; below 0 °C a cell seems empty sooner
    "lead_noise": 0.5,  # of the particle surfaces' lead, likewise
    # Readings are averaged into one observation until one of these has passed.
    "observe_throughput": 0.03,  # closer observations repeat the curve's error
    "observe_change_v": 0.03,  # so that a steep end is not averaged away
    "observe_time_s": 4 * 3600.0,  # so that a pack at rest is still checked
    "shallow_soc": 0.8,  # above it the voltage says nothing of the capacity
    "fresh_full_s": 3 * DAY_S,  # and this long after a full charge,
    "deep_soc": 0.3,  # nor does it above this
    "recheck_time_s": 600.0,  # after a contradiction
    "loss_odds": 0.002,  # that the SOC has been lost since the last observation
    "restart_loss_odds": 0.05,  # and over a restart
    "search_odds": 0.1,  # a search begins when an observation raises them to this
    "lost_error": 0.07,  # SOC; a start that is less sure than this begins with a search
    "found_error": 0.045,  # and it ends when it is this sure
    "uncounted_odds": 0.03,  # that charge has moved unseen since the last full charge
    "blind_error_per_s": 0.02 / DAY_S,  # SOC; the least error, while neither end of the curve is seen
    "most_blind_error": 0.15,  # SOC; about the width of one step of the curve
    # The knee at full. The room that is left falls exponentially with the height above the plateau.
    "knee_height_v": 0.03,  # from which it is a knee
    "knee_rise_v": 0.02,  # and by which it must have risen
    "knee_rise_throughput": 0.05,  # within this
    "knee_hold_s": 20.0,  # so that a surge of current is no knee
    "knee_tail_c": 0.01,  # the charge has ended below this C-rate
    "knee_longest_s": 7200.0,  # or after this long in the knee
    "knee_width": 0.05,  # SOC; the room at the plateau's end
    "knee_scale_v": 0.055,  # over which the room falls by a factor of e
    "knee_drop_error": 0.15,  # of the drop, however well that has been learnt
    "knee_error_share": 0.8,  # of the room
    "knee_least_error": 0.004,  # SOC
    "knee_staleness_per_s": 0.002 / 3600,  # SOC; so that a pack on float is found full again every few hours
    # Between cells.
    "imbalance_error": 0.01,  # SOC; at full, where a balancer works
    "imbalance_per_root_day": 0.003,  # SOC; process noise, for self-discharge and the balancer
    "capacity_spread": 0.02,  # of the capacity; matched cells differ by this
    "channel_error_v": 0.005,  # a board's channels are offset from each other
    "resistance_spread": 0.15,  # of the drop; it includes the busbars
    # Readings.
    "recent_s": 45.0,  # a cell's reading serves for this long, since slow boards send one in 36 s
    "smoothing_s": 60.0,  # of the voltage whose change ends an average, and the most that one reading stands for
    "start_load_s": 600.0,  # for which the load before a start shows in the voltage
    "drop_soc": (0.1, 0.9),  # the drop is taken from within this range, since the SOC may be wrong
    "tail_degrees": 6.0,  # of Student's distribution, so that one odd average cannot move the count far
    # Hypotheses.
    "most_overrun": 1.3,  # SOC; up to which a count may run on, so that a full charge shows its whole error
    "scale_limits": (0.75, 3.0),  # the file's capacity over the present one; no usable cell is beyond them
    "search_overlap": 0.55,  # of the searchers' spacing, so that together they make a flat prior
    "revival_factor": 10.0,  # on `least_odds`, so that a hypothesis which starts again is not dropped at once
    # Recognising the knee.
    "knee_smoothing_s": 10.0,  # of the highest cell's voltage, against noise
    "knee_progress": 0.7,  # a charge counts anew once the room has shrunk to this share
    "knee_full_height": 0.3,  # of `knee_height_v`; above it the pack is still as a charge left it
    "knee_plain_height": 2.0,  # of the same; so high a cell needs no rise, as on a start
    "knee_expected_errors": 3.0,  # standard deviations; a count further from full asks for stronger evidence,
    "knee_surprise_factor": 4.0,  # by this factor on the drop's error
    "knee_noise_scales": 3.0,  # of `knee_scale_v`; how high a full cell may read without contradicting the curve
    # Reading a cell's imbalance off the curve.
    "imbalance_shape_error": 0.3,  # of the difference, since the curve's shape is uncertain
    "imbalance_level_errors": 2.0,  # of the curve's level; its slope is taken over this much
    "imbalance_knee_share": 0.5,  # of the room's error; the rest is common to all cells
    "imbalance_gate": 3.0,  # standard deviations; a cell further off has gained or lost charge
}
SENSOR_GRADES = np.array([0.35, 2.2, 8.0])  # each one's offset, over that which the sensor states
LARGEST_OFFSET = 2.5  # standard deviations of the worst grade
SHIFT_SOC_PER_V = 3.0  # the most by which a curve's steps lie elsewhere, for its error in volts
WORN_CAPACITY_ERROR = 0.11
# Factors on the cell file's own errors.
SHARES = {
    "capacity": 0.6,  # of `capacity`, for a cell that is as its file says
    "wear": 2.25,  # of `capacity`, that any other has probably lost
    "wave": 0.8,  # of `capacity`, by which the curve's features lie elsewhere
    "blur": 2.0,  # of `capacity`, over which they are blurred
    "level": 0.9,  # of `ocv_v`, that is the same all along it
    "bend": 0.2,  # of `ocv_v`, for each of the ways in which it bends
    "drop": 1.8,  # of `polarisation`, that lasts
    "load": 0.5,  # of `polarisation`, that passes
}


def has_plateau(cell: Cell) -> bool:
    return bool(cell.ocv_v(0.9) - cell.ocv_v(0.4) < FLAT_RISE_V)


def _blur_v(cell: Cell, shift_soc: float) -> Floats:
    """What the curve gains when it is averaged over where its steps may really lie.

    Without that, a step that comes elsewhere counts twice: where it is not expected, and where it fails to come.
    """
    soc, shifts = np.linspace(0.0, 1.0, lib.BMS_CURVE_POINTS), np.linspace(-2.5, 2.5, 41)
    flat_soc = 1 - 2 * CONSTANTS["knee_width"]
    shifted = soc[:, None] + shift_soc * np.sin(np.pi * soc)[:, None] * shifts
    blurred_v = np.average(cell.ocv_v(np.clip(shifted, 0, flat_soc)), axis=1, weights=np.exp(-0.5 * shifts**2))
    return blurred_v - cell.ocv_v(np.minimum(soc, flat_soc))


def plateau_tuning(cell: Cell, offset_a: float | None, gain_error: float | None) -> dict[str, object]:
    """The fields of the kernels' `bms_plateau_tuning`, for a sensor with these errors."""
    error, plateau_end = cell.error, np.array(1 - 2 * CONSTANTS["knee_width"])
    if offset_a is None:
        offset_a = max(DEFAULT_OFFSET_C * cell.capacity_ah, LEAST_DEFAULT_OFFSET_A)
    offset_c = SENSOR_GRADES * max(offset_a / cell.capacity_ah, 1e-6)
    fresh_odds, worn_odds = CONSTANTS["capacity_odds"]
    curve_v = median(cell.over_soc(error.ocv_v))
    # A curve that was learnt on this pack has its steps in the right places, even if its capacity is not known.
    shift_soc = min(error.capacity, SHIFT_SOC_PER_V * curve_v)
    wear = SHARES["wear"] * error.capacity
    return {
        **CONSTANTS,
        "used": has_plateau(cell),
        "offset_c": offset_c,
        "largest_offset_c": LARGEST_OFFSET * offset_c[-1],
        "gain_error": DEFAULT_GAIN_ERROR if gain_error is None else gain_error,
        # Most cells hold a little more than their rating. The two balance, so that an unknown pack shows an SOH of 1.
        "scale": (1 - wear * (worn_odds / fresh_odds) ** 2, 1 + wear),
        "capacity_error": (SHARES["capacity"] * error.capacity, WORN_CAPACITY_ERROR),
        "blur_v": _blur_v(cell, SHARES["blur"] * shift_soc),
        "wave_soc": SHARES["wave"] * shift_soc,
        "level_v": SHARES["level"] * curve_v,
        "bend_v": SHARES["bend"] * curve_v,
        "drop_error": SHARES["drop"] * error.polarisation,
        "load_noise": SHARES["load"] * error.polarisation,
        "plateau_v": cell.ocv_v(plateau_end) + cell.over_soc(cell.hysteresis.voltage_v, plateau_end),
    }
