/* What every estimator is handed on a tick. Cells are held in blocks, one array over the block for each quantity. */
#ifndef BMS_TICK_H
#define BMS_TICK_H

#include "model/model.h"

enum {
    BMS_LANES = 16,
    BMS_TEMPERATURE_POINTS = 31 /* evenly spaced over -50..100 degC */
};
typedef double bms_lanes[BMS_LANES];

/* How far to trust the sensors and the model. `bms/estimation/tuning.py` explains each field. */
typedef struct {
    double voltage_noise_v, offset_a, offset_drift_s, count_noise_ah2_per_s;
    double ocv_error_v[BMS_SOC_POINTS], slow_throughput, slow_time_s, level_error_v;
    double load_error[BMS_SOC_POINTS], cold_error_v_per_k, extrapolation_error_v_per_k;
    double fast_error, fast_floor_v, fast_time_s, drop_error, transient_time_s;
    double ohmic_error, lagged_error, resistance_throughput, hysteresis_throughput;
    double known_from_c, known_to_c, error_per_k;
    double capacity_error, fresh_error, wear_throughput, soc_floor, empty_error, ambiguity_per_s, gate;
    double earlier_load_c, start_branch, start_branch_error, bend_share, misfit_inflation;
    /* Process noise and gates of the sigma-point filter. */
    double branch_error, branch_settling, failing_offset_errors, failing_time_s, largest_offset_c, sigma_reach_share,
        least_sigma_reach, misfit_time_s, most_misfit_share, soc_gate, restart_offset_share;
    /* Starting. */
    double earlier_load_s, earlier_load_share, most_earlier_load_c, most_start_load_c, start_branch_load_c,
        end_branch_from, end_branch_width, seed_branch_variance, seed_tail_degrees, seed_inflation, least_support,
        given_soc_error, board_soc_error, off_soc_error, most_off_soc_error, settling_s;
    /* Starting again, when the count has been lost. */
    double lost_after_readings, lost_after_s, lost_after_errors, lost_from_soc, lost_to_soc, lost_soc_error;
    /* A full charge on a sloped curve. */
    double tail_hold_s, charged_soc, charged_soc_error;
    /* Counting. */
    double unknown_current_c, long_step_s, long_step_error, recent_time_s, trend_time_s, usual_time_s;
    /* Temperature. */
    double cold_below_c, heat_share;
    /* The health window. */
    double row_charge, row_s, row_v, row_ends_soc[2], row_most_gain, held_reading_s, held_reading_c, least_rows,
        largest_uncounted, uncounted_soc, misclosure_throughput, restart_window_soc, eager_ends_soc[2], eager_share,
        eager_knee_share, eager_knee_v;
    /* Published health. */
    double unknown_wear, least_health_error, lithium_lag_share, sudden_wear, surely_worn;

    /* Derived from the cell file. */
    double ambiguity[BMS_SOC_POINTS];
    double ocv_slope_v[BMS_SOC_POINTS], mean_ocv_v[BMS_SOC_POINTS], resistance_factor[BMS_TEMPERATURE_POINTS];
    double ohmic_ohm, lagged_ohm, lead_n_v_per_ah, lead_p_v_per_ah, full_v, tail_a;
} bms_tuning;

/* A stretch of time. Spans add up, so an estimator that runs seldom misses nothing. */
typedef struct {
    double dt_s, charge_ah, charge_variance_ah2;
    double throughput; /* state of charge moved, without the to and fro of a drive cycle */
    double saturation; /* loop widths moved while on a branch of the hysteresis */
    double stress_v2s; /* the integral of the squared polarisation */
} bms_span;

/* When an estimator last ran on a block, and last heard from each cell. */
typedef struct {
    bms_span pending;
    double padding[2]; /* keeps every array of lanes within whole cache lines */
    bms_lanes since_s;
} bms_pace;

/* The operating point: the part of the model's state that all cells share. */
typedef struct {
    double lead_n_ah, lead_p_ah, lag_a[BMS_LAGS];
    double hysteresis_branch, hysteresis_factor;
    double warmth_k, coldness_per_k, resistance_factor; /* all from 25 degC */
    double lagged_v, usual_drop_v;                      /* roughly: the lags and diffusion now; every drop, lately */
    double temperature_error_v;                         /* what temperature adds to the open-circuit curve's error */
    double error_factor; /* on the errors under load: 1, or more at temperatures that the file has not seen */
    double soc;          /* the pack's, at the last tick */
    double recent_a;     /* the current over the last half minute */
    double offset_a;     /* already taken off the current that drives the lags */
} bms_operating_point;

/* One block's new voltages. Where `present` is 0 the other values are finite stand-ins. */
typedef struct {
    int count, any;
    bms_lanes present, voltage_v;
    bms_lanes current_a; /* at the voltage's own moment */
    bms_lanes kinetic_v, negative_per_a, positive_per_a, ohmic;
} bms_readings;

typedef struct {
    const bms_model *model;
    const bms_tuning *tuning;
    bms_span span;
    bms_operating_point operating;
} bms_tick;

/* Adds the tick's span to `pace`. If `interval_s` is 0, or has passed for a cell with a reading, returns 1 and hands
 * over the whole span, and for each cell the time that its reading stands for (0 without one). */
int bms_pace_due(bms_pace *pace, const bms_tick *tick, const bms_readings *readings, double interval_s, bms_span *span,
                 double *stands_for_s);

#endif
