"""What the filters assume: constants that hold for every cell, and figures derived from the cell file."""

import numpy as np

from bms.cell import SOC_GRID, Cell
from bms.model import Simulation
from bms.native import Floats

DAY_S = 86400.0

# Errors are standard deviations. "Travel" is state of charge moved, so a full cycle is 2.
CONSTANTS = {
    "voltage_noise_v": 0.0015,  # white noise of a cell's reading
    "offset_drift_s": 30 * DAY_S,  # in which the current sensor's offset may change altogether
    "slow_travel": 0.3,  # over which the open-circuit curve's error stays alike
    "slow_time_s": 130000.0,  # likewise at rest
    "fast_time_s": 350.0,  # over which the fast model error stays alike
    "transient_time_s": 350.0,  # over which unexplained polarisation lasts
    "resistance_travel": 0.1,  # over which resistance may change by its whole prior error
    "wear_travel": 40.0,  # likewise for the capacities
    "error_per_k": 0.02,  # growth of the model's errors for each kelvin colder than the file has seen
    "soc_floor": 0.002,  # an error of SOC that no amount of data removes
    "gate": 6.0,  # a reading further than this many errors from its prediction is refused
    "tied": 0.0, "bend_share": 2.0, "distrust": 1.2, "load_error": 0.007, "hysteresis_noise": 0.06, "seed_widen": 3.0, "absorb": 1.0, "absorb_mean": 1.0, "offset_ohm": 1.3, "steep_error": 0.05, "entropy_error_v_per_k": 0.0004, "cold_error_v_per_k": 2e-4, "past_c": 0.38, "start_branch": 0.5, "start_variance": 0.25,
}
RATES = {"m_ocv": 1.6,"m_soc": 0.15,"m_fast": 1.0,"m_drop": 1.0,"m_lag": 2.5,"m_cap": 0.6,
    "offset_c": 0.016,  # error of the current sensor's zero, as a C-rate
    "count_noise_per_hour": 0.001,  # error that an hour of counting adds to the SOC
    "tail_c": 0.05,  # a charge is complete below this C-rate
}
FULL_SOC = 0.99


def tuning_for(cell: Cell) -> dict[str, float | Floats]:
    """The fields of the kernels' `bms_tuning`."""
    error, capacity_ah, model = cell.error, cell.capacity_ah, cell.model.array[0]
    half_step = SOC_GRID[1] / 2
    above, below = np.minimum(SOC_GRID + half_step, 1.0), np.maximum(SOC_GRID - half_step, 0.0)
    slope_v = (cell.ocv_v(above) - cell.ocv_v(below)) / (above - below)
    (low_n, high_n), (low_p, high_p) = cell.stoichiometries([0.15, 0.85])
    lead_n_v_per_ah = -np.diff(cell.negative.potential_v([low_n, high_n]))[0] / (0.7 * capacity_ah)
    lead_p_v_per_ah = np.diff(cell.positive.potential_v([low_p, high_p]))[0] / (0.7 * capacity_ah)
    steady_lead_n_h, steady_lead_p_h = (e.diffusion_time_s / (15 * 3600) for e in (cell.negative, cell.positive))
    diffusion_ohm = lead_n_v_per_ah * steady_lead_n_h + lead_p_v_per_ah * steady_lead_p_h
    total_ohm = model["ohmic_ohm"] + model["lag_ohm"].sum(axis=0)
    return {
        **CONSTANTS,
        "offset_a": RATES["offset_c"] * capacity_ah,
        "count_noise_ah2_per_s": (RATES["count_noise_per_hour"] * capacity_ah) ** 2 / 3600,
        "tail_a": RATES["tail_c"] * capacity_ah,
        "full_v": float(cell.ocv_v(FULL_SOC) + model["hysteresis_v"][-1]),
        "ocv_slope_v": slope_v,
        "resistance_slope": np.gradient(total_ohm, SOC_GRID) / (pulse_resistance_ohm(cell) + np.median(model["lag_ohm"].sum(axis=0)) + diffusion_ohm),
        "mean_ocv_v": cell.ocv_v(np.outer(SOC_GRID, np.linspace(0.0, 1.0, 101))).mean(axis=1),
        "ocv_error_v": np.hypot(RATES["m_ocv"] * cell.over_soc(error.ocv_v), RATES["m_soc"] * error.soc * slope_v * np.minimum(20 * (1 - SOC_GRID), 1.0)),
        "ohmic_ohm": pulse_resistance_ohm(cell),
        "lagged_ohm": float(np.median(model["lag_ohm"].sum(axis=0)) + diffusion_ohm),
        "lead_n_v_per_ah": lead_n_v_per_ah,
        "lead_p_v_per_ah": lead_p_v_per_ah,
        "fast_floor_v": error.floor_v,
        "fast_error": RATES["m_fast"] * error.fast,
        "drop_error": RATES["m_drop"] * error.polarisation,
        "ohmic_error": error.resistance,
        "lagged_error": RATES["m_lag"] * error.resistance,
        "capacity_error": RATES["m_cap"] * error.capacity,
        "known_from_c": error.from_c,
        "known_to_c": error.to_c,
    }


def pulse_resistance_ohm(cell: Cell) -> float:
    """The drop for each amp, one second into a 1C discharge from rest at half charge and 25 °C."""
    current_a = np.array([0.0, cell.capacity_ah])
    voltage_v, _ = Simulation(cell, 0.5).run(np.array([0.0, 1.0]), current_a, np.full(2, 25.0))
    return float((voltage_v[0] - voltage_v[1]) / current_a[1])
