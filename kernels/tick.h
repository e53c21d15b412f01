/* What every estimator is handed on a tick. Cells are held in blocks, one array over the block for each quantity. */
#ifndef BMS_TICK_H
#define BMS_TICK_H

#include "model.h"

enum { BMS_LANES = 16 };
typedef double bms_lanes[BMS_LANES];

/* How far to trust the sensors and the model. `bms/tuning.py` gives each field's meaning. */
typedef struct {
    double voltage_noise_v, offset_a, offset_drift_s, count_noise_ah2_per_s;
    double ocv_slope_v[BMS_SOC_POINTS], mean_ocv_v[BMS_SOC_POINTS];
    double ocv_error_v[BMS_SOC_POINTS], slow_travel, slow_time_s;
    double drop_error, fast_error, fast_floor_v, fast_time_s, transient_time_s;
    double ohmic_ohm, lagged_ohm, ohmic_error, lagged_error, resistance_travel;
    double known_from_c, known_to_c, error_per_k;
    double capacity_error, wear_travel, soc_floor;
    double lead_n_v_per_ah, lead_p_v_per_ah;
    double gate, full_v, tail_a, tied, bend_share, distrust, load_error, hysteresis_noise, seed_widen, absorb, absorb_mean, offset_ohm, steep_error, entropy_error_v_per_k, past_c, cold_error_v_per_k, start_branch, start_variance, resistance_slope[BMS_SOC_POINTS];
} bms_tuning;

/* A stretch of time. Spans add up, so an estimator that runs seldom misses nothing. */
typedef struct {
    double dt_s, charge_ah, charge_variance_ah2;
    double travel;     /* state of charge moved, without the to and fro of a drive cycle */
    double saturation; /* loop widths moved while on a branch of the hysteresis */
    double stress_v2s; /* the integral of the squared polarisation */
} bms_span;

/* When an estimator last ran on a block, and last heard from each cell. */
typedef struct {
    bms_span pending;
    bms_lanes since_s;
} bms_pace;

/* The part of the model's state that all cells share. */
typedef struct {
    double lead_n_ah, lead_p_ah, lag_a[BMS_LAGS];
    double hysteresis_branch, hysteresis_factor;
    double warmth_k, coldness_per_k; /* both from 25 degC */
    double usual_drop_v;             /* the polarisation over the last ten minutes */
    double strangeness_k;
    double doubt; /* 1, or more at temperatures that the cell file has not seen */
} bms_moment;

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
    bms_moment moment;
} bms_tick;

/* Adds the tick's span to `pace`. If the block has a reading and `interval_s` has passed, returns 1 and hands over the
 * whole span, and for each cell the time that its reading stands for (0 without one). */
int bms_pace_due(bms_pace *pace, const bms_tick *tick, const bms_readings *readings, double interval_s, bms_span *span,
                 double *stands_for_s);

#endif
