"""What the filters assume: constants that hold for every cell, and figures derived from the cell file."""

import numpy as np

from bms.cell.file import SOC_GRID, Cell
from bms.cell.model import Simulation
from bms.constants import HIGHEST_C, LOWEST_C, Z_95
from bms.native import Floats, lib
from hal.median import median

DAY_S = 86400.0
TEMPERATURE_GRID_C = np.linspace(LOWEST_C, HIGHEST_C, lib.BMS_TEMPERATURE_POINTS)

# Errors are standard deviations. "Travel" is state of charge moved, so a full cycle is 2.
CONSTANTS = {
    "voltage_noise_v": 0.0015,  # white noise of a cell's reading
    "offset_drift_s": 30 * DAY_S,  # in which the current sensor's offset may change altogether
    "slow_travel": 0.3,  # over which the open-circuit curve's error stays alike
    "slow_time_s": 1.5 * DAY_S,  # likewise at rest
    "fast_time_s": 300.0,  # readings under load closer together than this share one vote
    "transient_time_s": 400.0,  # over which unexplained polarisation lasts
    "resistance_travel": 0.1,  # over which the error of the resistance may change altogether
    "hysteresis_travel": 16.0,  # likewise for the branch of the hysteresis
    "wear_travel": 40.0,  # likewise for the capacities
    "cold_error_v_per_k": 0.0002,  # added to the curve's error for each kelvin below 15 °C
    "strange_error_v_per_k": 0.0007,  # and for each kelvin outside what the cell file has seen
    "error_per_k": 0.02,  # growth of the errors under load, for each such kelvin
    "earlier_load_c": 0.38,  # the unknown load before a start, as a C-rate
    "start_branch": 0.5,  # how far a start under load is taken to be towards that load's branch of the hysteresis
    "start_branch_error": 0.5,
    "bend_share": 2.2,  # of the variance that the sigma points' line misses, taken to last
    "distrust": 2.0,  # how far a misfit under load casts doubt on the open-circuit curve
    "soc_floor": 0.002,  # an error of SOC that no amount of data removes
    "ambiguity_per_s": 0.04 / DAY_S,  # how soon counting stops vouching for the SOC on a plateau
    "gate": 6.0,  # a reading further than this many errors from its prediction is refused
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
