"""What the filters assume: constants that hold for every cell, and figures derived from the cell file."""

from typing import Any

import numpy as np
from numpy import median

from bms.cell.file import SOC_GRID, Cell
from bms.cell.model import Simulation
from bms.constants import HIGHEST_C, LOWEST_C, Z_95
from bms.native import Floats, lib

DAY_S = 86400.0
TEMPERATURE_GRID_C = np.linspace(LOWEST_C, HIGHEST_C, lib.BMS_TEMPERATURE_POINTS)

# Errors are standard deviations. Throughput is SOC moved, so a full cycle is 2.
CONSTANTS: dict[str, Any] = {
    # The errors of the sensors and the model, and how long they last.
    "voltage_noise_v": 0.0015,  # white noise of a cell's reading
    "offset_drift_s": 30 * DAY_S,  # in which the current sensor's offset may change altogether
    "slow_throughput": 0.3,  # over which the open-circuit curve's error stays alike
    "slow_time_s": 1.5 * DAY_S,  # likewise at rest
    "fast_time_s": 300.0,  # readings under load closer together than this count as one
    "transient_time_s": 400.0,  # over which unexplained polarisation lasts
    "resistance_throughput": 0.1,  # over which the error of the resistance may change altogether
    "hysteresis_throughput": 16.0,  # likewise for the branch of the hysteresis
    "wear_throughput": 40.0,  # likewise for the capacities
    "cold_error_v_per_k": 0.0002,  # added to the curve's error for each kelvin below `cold_below_c`
    "extrapolation_error_v_per_k": 0.0007,  # and for each kelvin outside what the cell file has seen
    "error_per_k": 0.02,  # growth of the errors under load, for each such kelvin
    "earlier_load_c": 0.38,  # the unknown load before a start, as a C-rate
    "start_branch": 0.5,  # how far a start under load is taken to be towards that load's branch of the hysteresis
    "start_branch_error": 0.5,  # of the hysteresis' half height, since that is a guess
    "bend_share": 2.2,  # of the variance that the sigma points' line misses, taken to last
    "misfit_inflation": 2.0,  # how far a misfit under load widens the open-circuit curve's error
    "soc_floor": 0.002,  # an error of SOC that no amount of data removes
    "misclosure_throughput": 1.5,  # over which the bounds cover a correction, while most of a cycle tests it
    "ambiguity_per_s": 0.04 / DAY_S,  # how soon counting stops vouching for the SOC on a plateau
    "gate": 6.0,  # a reading further than this many errors from its prediction is refused
    # Process noise and gates of the sigma-point filter.
    "branch_error": 0.15,  # of the hysteresis' half height; what stays unknown even on a branch
    "branch_settling": 3.0,  # for each loop width moved along a branch; how fast an error in the branch fades
    "failing_offset_errors": 1.5,  # stated errors; a sensor whose offset is found beyond this is failing,
    "failing_time_s": 3600.0,  # and may drift as far again within this
    "largest_offset_c": 0.06,  # C-rate; more would let the offset explain any contradiction
    "sigma_reach_share": 0.7,  # of the way to the curve's end; a sigma point on the steep part would repel the SOC
    "least_sigma_reach": 0.005,  # SOC; so that there is still a slope at the very end
    "misfit_time_s": 600.0,  # over which the misfit under load is averaged
    "most_misfit_share": 0.05,  # of that average, so that one slow reading cannot set it
    "soc_gate": 3.0,  # standard deviations; a known SOC further off replaces the estimate
    "restart_offset_share": 0.3,  # of the sensor's stated error, that is unknown again after sudden wear
    # Starting.
    "earlier_load_s": 300.0,  # a load that is on at a start is taken to have been on this long,
    "earlier_load_share": 0.5,  # at this share of its current,
    "most_earlier_load_c": 0.7,  # counted up to this C-rate, since larger loads are brief
    "most_start_load_c": 2.0,  # C-rate; a larger load adds no more to the unknown polarisation
    "start_branch_load_c": 0.1,  # C-rate; from which a load counts fully towards `start_branch`
    "end_branch_from": 0.35,  # SOC from half; a cell found further out got there along one branch,
    "end_branch_width": 0.12,  # and surely so this much further
    "seed_branch_variance": 0.5,  # of the hysteresis' squared half height, while the branch is unknown
    "seed_tail_degrees": 12.0,  # of Student's distribution, so that a voltage off the curve picks the nearer end
    "seed_inflation": 3.0,  # on the first variance of SOC, since the filter fuses the same reading again
    "least_support": 0.03,  # odds; a belief that explains the voltage this much worse than ignorance is dropped
    "given_soc_error": 0.02,  # SOC; of an owner's word
    "board_soc_error": 0.15,  # SOC; boards drift, and some start from a guess
    "off_soc_error": 0.02,  # SOC; time off may hide some use, and this grows with the root of a gap's length
    "most_off_soc_error": 0.15,  # SOC; however long the gap, the stored SOC is worth checking
    "settling_s": 600.0,  # for which the moves of a first start are no corrections
    # Starting again, when the count has been lost.
    "lost_after_readings": 5.0,  # refused in a row, so that a glitch is not enough,
    "lost_after_s": 20.0,  # and for this long
    "lost_after_errors": 4.5,  # standard deviations; no curve is this wrong
    "lost_from_soc": 0.1,  # except below this SOC
    "lost_to_soc": 0.95,  # and above this, where it is steep
    "lost_soc_error": 0.1,  # SOC; of the count, when it is then checked against the voltage
    # A full charge on a sloped curve.
    "tail_hold_s": 60.0,  # so that a pause in a charge is not its end
    "charged_soc": 0.995,  # a charge that ends with some current flowing is not quite full
    "charged_soc_error": 0.005,  # SOC; chargers end at different currents
    # Counting.
    "unknown_current_c": 0.3,  # C-rate; what may flow while the current is not measured
    "long_step_s": 1800.0,  # the longer a step is against this, the less its current can be trusted as a mean,
    "long_step_error": 0.5,  # up to this share of its charge
    "recent_time_s": 30.0,  # of the mean current against which a change of load shows
    "trend_time_s": 120.0,  # of the mean current that makes throughput, without a drive's to and fro
    "usual_time_s": 600.0,  # of the mean current and drop that stand for the lasting load
    # Temperature.
    "cold_below_c": 15.0,  # °C; below it even a fitted curve is less sure
    "heat_share": 0.45,  # of the errors for each kelvin; a cell strays less from its file in heat than in cold
    # The health window.
    "row_charge": 0.006,  # of the capacity between rows, so that a window holds one and a half cycles
    "row_s": 600.0,  # between rows at rest, which shows the relaxation
    "row_v": 0.015,  # between rows at the curve's ends, where capacity shows best,
    "row_ends_soc": (0.12, 0.93),  # which lie outside this range
    "row_most_gain": 6.0,  # times as many rows there, so that noise cannot fill the window
    "held_reading_s": 40.0,  # cells may be read in turn, so a reading this old serves for a row
    "held_reading_c": 0.05,  # if the C-rate has changed by no more
    "least_rows": 12,  # fewer are not worth a fit
    "largest_uncounted": 0.005,  # of the capacity; more charge that may have moved unmeasured ends the window
    "uncounted_soc": 0.2,  # so does a larger correction of the SOC
    "restart_window_soc": 0.01,  # and a restart over which the voltage has moved by more than this much SOC
    "eager_ends_soc": (0.1, 0.93),  # outside this range a newly met pack is fitted sooner:
    "eager_share": 0.15,  # after this share of the usual throughput,
    "eager_knee_share": 0.02,  # or after this share
    "eager_knee_v": 0.3,  # within this of the lower voltage limit, since the discharge may end at any time
    # Published health.
    "unknown_wear": 0.1,  # of each amount; the prior of the estimators that look for degradation
    "least_health_error": 0.004,  # of each amount; the current sensor's gain is known no better
    "lithium_lag_share": 0.8,  # of the lithium filter's loss, which lags and includes what the electrodes lost
    "sudden_wear": 0.02,  # of an amount; a larger change restarts the SOC filter from the fit,
    "surely_worn": 0.95,  # if it is this probable
}
RATES = {
    "offset_c": 0.016,  # the most by which an unknown current sensor's zero is taken to be off, as a C-rate
    "least_offset_c": 0.002,  # and the least
    "count_noise_per_hour": 0.001,  # error that an hour of counting adds to the SOC
    "tail_c": 0.05,  # a charge is complete below this C-rate
    "curve_shift": 0.0015,  # sideways error of the open-circuit curve, in SOC
    "load_error": 0.007,  # lasting error, as a share of the usual drop
    "resistance_shift": 0.07,  # sideways error of the resistance's curve, in SOC
}
# Factors on the cell file's own errors.
SHARES = {
    "slow": 1.1,  # of `ocv_v`, that changes along the curve
    "level": 0.7,  # of `ocv_v`, that is the same all along it
    "lagged": 2.5,  # of `resistance`, for the lags
    "capacity": 0.45,  # of `capacity`, that the SOC filter may learn by itself; the window fit finds the rest
    "empty": 0.35,  # of `capacity`, that widens the bounds near empty
}
FULL_SOC = 0.99
USUAL_OFFSET_A = 0.1


def default_offset_a(capacity_ah: float) -> float:
    """A sensor's zero is off by amps rather than by a C-rate, so a large pack's count deserves more trust."""
    return min(max(USUAL_OFFSET_A, RATES["least_offset_c"] * capacity_ah), RATES["offset_c"] * capacity_ah)


def tuning_for(cell: Cell, offset_a: float | None = None) -> dict[str, float | Floats]:
    """The fields of the kernels' `bms_tuning`."""
    error, capacity_ah, model = cell.error, cell.capacity_ah, cell.model.array[0]
    half_step = SOC_GRID[1] / 2
    above, below = np.minimum(SOC_GRID + half_step, 1.0), np.maximum(SOC_GRID - half_step, 0.0)
    slope_v = (cell.ocv_v(above) - cell.ocv_v(below)) / (above - below)
    # Full is where the curve ends, so it cannot shift there.
    shift_v = RATES["curve_shift"] * slope_v * np.minimum(20 * (1 - SOC_GRID), 1.0)

    middle_n, middle_p = cell.stoichiometries([0.15, 0.85])
    lead_n_v_per_ah = -np.diff(cell.negative.potential_v(middle_n))[0] / (0.7 * capacity_ah)
    lead_p_v_per_ah = np.diff(cell.positive.potential_v(middle_p))[0] / (0.7 * capacity_ah)
    diffusion_v_s_per_ah = (
        lead_n_v_per_ah * cell.negative.diffusion_time_s + lead_p_v_per_ah * cell.positive.diffusion_time_s
    )
    lags_ohm = model["lag_ohm"].sum(axis=0)
    ohmic_ohm, lagged_ohm = pulse_resistance_ohm(cell), float(median(lags_ohm) + diffusion_v_s_per_ah / (15 * 3600))
    steepness = np.gradient(model["ohmic_ohm"] + lags_ohm, SOC_GRID) / (ohmic_ohm + lagged_ohm)
    return {
        **CONSTANTS,
        "offset_a": default_offset_a(capacity_ah) if offset_a is None else max(offset_a, 1e-6 * capacity_ah),
        "count_noise_ah2_per_s": (RATES["count_noise_per_hour"] * capacity_ah) ** 2 / 3600,
        "ocv_error_v": np.hypot(SHARES["slow"] * cell.over_soc(error.ocv_v), shift_v),
        "level_error_v": SHARES["level"] * median(cell.over_soc(error.ocv_v)),
        "ambiguity": _ambiguity(cell),
        "load_error": np.hypot(RATES["load_error"], RATES["resistance_shift"] * steepness),
        "fast_floor_v": error.floor_v,
        "fast_error": error.fast,
        "drop_error": error.polarisation,
        "ohmic_error": error.resistance,
        "lagged_error": SHARES["lagged"] * error.resistance,
        "capacity_error": SHARES["capacity"] * error.capacity,
        "fresh_error": error.capacity,
        "empty_error": SHARES["empty"] * error.capacity,
        "known_from_c": error.from_c,
        "known_to_c": error.to_c,
        "ocv_slope_v": slope_v,
        "mean_ocv_v": cell.ocv_v(np.outer(SOC_GRID, np.linspace(0.0, 1.0, 101))).mean(axis=1),
        "resistance_factor": np.array([pulse_resistance_ohm(cell, at_c) for at_c in TEMPERATURE_GRID_C]) / ohmic_ohm,
        "ohmic_ohm": ohmic_ohm,
        "lagged_ohm": lagged_ohm,  # what a lasting load adds to that
        "lead_n_v_per_ah": lead_n_v_per_ah,
        "lead_p_v_per_ah": lead_p_v_per_ah,
        "full_v": float(cell.ocv_v(FULL_SOC) + model["hysteresis_v"][-1]),
        "tail_a": RATES["tail_c"] * capacity_ah,
    }


def _ambiguity(cell: Cell) -> Floats:
    """For each SOC, how far off another can be whose voltage lies within the curve's error, as a standard deviation."""
    others = np.linspace(0.0, 1.0, 401)
    alike = (
        np.abs(cell.ocv_v(others) - cell.ocv_v(SOC_GRID)[:, None]) <= Z_95 * cell.over_soc(cell.error.ocv_v)[:, None]
    )
    return (alike * np.abs(others - SOC_GRID[:, None])).max(axis=1) / Z_95


def pulse_resistance_ohm(cell: Cell, temperature_c: float = 25.0) -> float:
    """The drop for each amp, one second into a 1C discharge from rest at half charge."""
    current_a = np.array([0.0, cell.capacity_ah])
    voltage_v, _ = Simulation(cell, 0.5).run(np.array([0.0, 1.0]), current_a, np.full(2, temperature_c))
    return float((voltage_v[0] - voltage_v[1]) / current_a[1])
