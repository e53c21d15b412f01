/* The SOC of a pack whose open-circuit curve is flat, such as LFP. It counts charge for the median cell, corrects the
 * count at the knees, and believes the voltage elsewhere only as far as a curve that is lastingly wrong allows.
 * docs/methods/estimation.md has the reasoning. */
#ifndef BMS_PLATEAU_H
#define BMS_PLATEAU_H

#include "tick.h"

enum { BMS_CURVE_POINTS = 201 }; /* evenly spaced over state of charge 0..1 */
enum { BMS_CURVE_WAVES = 4, BMS_CURVE_BENDS = 3, BMS_SENSOR_GRADES = 3, BMS_CAPACITY_GRADES = 2 };
enum { BMS_TRACKERS = BMS_SENSOR_GRADES * BMS_CAPACITY_GRADES, BMS_SEARCHERS = 14 };

enum {
    BMS_COUNT_SOC,
    BMS_COUNT_SCALE,  /* the cell file's capacity over the present one, as the sensor counts it */
    BMS_COUNT_OFFSET, /* the C-rate that the sensor reads too high */
    BMS_COUNT_DRAIN,  /* the C-rate that flows unseen while it reads exactly zero */
    /* These are the curve's errors, each in its own standard deviations. The first two pass, and the others last. */
    BMS_CURVE_BRANCH,
    BMS_CURVE_RIPPLE,
    BMS_CURVE_TEMPERATURE,
    BMS_CURVE_DROP,
    BMS_CURVE_LOOP,
    BMS_CURVE_LEVEL,
    BMS_CURVE_BEND,                                    /* the first of the cosines that move it up and down */
    BMS_CURVE_WAVE = BMS_CURVE_BEND + BMS_CURVE_BENDS, /* and of the sines that move it sideways, but for its ends */
    BMS_COUNT_STATES = BMS_CURVE_WAVE + BMS_CURVE_WAVES,
    BMS_COUNT_COVARIANCES = BMS_COUNT_STATES * (BMS_COUNT_STATES + 1) / 2
};

/* `bms/estimation/plateau.py` explains each field. */
typedef struct {
    int used;
    double blur_v[BMS_CURVE_POINTS];
    double offset_c[BMS_SENSOR_GRADES], sensor_odds[BMS_SENSOR_GRADES];
    double scale[BMS_CAPACITY_GRADES], capacity_error[BMS_CAPACITY_GRADES], capacity_odds[BMS_CAPACITY_GRADES];
    double least_odds, largest_offset_c, gain_error, drain_share;
    double count_noise_per_root_cycle, fade_per_root_cycle, fade_per_root_day;
    double level_v, bend_v, curve_memory_cycles, drop_error, loop_error, branch_error, unsettled_branch_error;
    double ripple_share, ripple_throughput, ripple_time_s, wave_soc, noise_share, load_noise, shift_noise, lead_noise;
    double frost_shift_per_k;
    double observe_throughput, observe_change_v, observe_time_s, recheck_time_s, shallow_soc, deep_soc, fresh_full_s;
    double blind_error_per_s, most_blind_error;
    double loss_odds, restart_loss_odds, search_odds, uncounted_odds, lost_error, found_error;
    double plateau_v, knee_height_v, knee_rise_v, knee_rise_throughput, knee_width, knee_scale_v, knee_drop_error;
    double knee_error_share, knee_least_error, knee_hold_s, knee_longest_s, knee_tail_c, knee_staleness_per_s;
    double imbalance_error, capacity_spread, channel_error_v, resistance_spread, imbalance_per_root_day;
    /* Readings. */
    double recent_s, smoothing_s, start_load_s, drop_soc[2], tail_degrees;
    /* Hypotheses. */
    double most_overrun, scale_limits[2], search_overlap, revival_factor;
    /* Recognising the knee. */
    double knee_smoothing_s, knee_progress, knee_full_height, knee_plain_height, knee_expected_errors,
        knee_surprise_factor, knee_noise_scales;
    /* Reading a cell's imbalance off the curve. */
    double imbalance_shape_error, imbalance_level_errors, imbalance_knee_share, imbalance_gate;
} bms_plateau_tuning;

/* A Kalman filter under one hypothesis. */
typedef struct {
    double state[BMS_COUNT_STATES];
    double covariance[BMS_COUNT_COVARIANCES]; /* the upper triangle, so that forty fit in a microcontroller */
    double weight;
} bms_count_filter;

typedef struct {
    bms_count_filter trackers[BMS_TRACKERS], searchers[BMS_SEARCHERS];
    double lost;      /* the probability that the searchers are right and the trackers wrong; at 0 they do not run */
    double confirmed; /* 1 once the SOC comes from the pack itself, and not from what somebody said */
} bms_hypotheses;

/* Readings are averaged, the quieter ones with more weight. Every field but the first is a weighted sum. */
typedef struct {
    double weight, mean_v, soc_moved, drop_v, noise_v, lead_n_ah, lead_p_ah, branch, unsettled, warmth_k,
        temperature_error_v, error_factor;
} bms_voltage_sums;

/* One cell beside the median cell. */
typedef struct {
    double at_end[2], covariance[2][2]; /* how much higher its SOC is when that one is empty, and when it is full */
    double weight, unloaded_v;          /* sums, as in `bms_voltage_sums` */
} bms_imbalance;

typedef struct {
    double top_v, earlier_top_v;          /* the highest cell without its drop: smoothed, and as last read */
    double base_v;                        /* the same, some charge ago */
    double held_s, heard_at_s, soc_moved; /* the last: since it was heard */
    double room;                          /* what the last full charge left to fill, and what may have left since */
    double filling_s;                     /* how long the charge has gone on in the knee, or 0 if it has ended */
    double full;                          /* 1 from a full charge until the voltage is back on the plateau */
} bms_knee;

/* What the hypotheses say together. */
typedef struct {
    double soc, soc_variance, scale, scale_variance, offset_c, offset_variance, drain_c, drop, drop_variance;
} bms_count;

typedef struct {
    bms_hypotheses hypotheses;
    bms_hypotheses scratch; /* for previews, since it is too large for a small stack; blank between them */
    bms_count count;
    bms_span pending;      /* not yet counted by the filters */
    double pending_zero_s; /* the part of it in which the sensor read zero */
    bms_voltage_sums sums;
    double soc_moved, throughput, elapsed_s; /* since the last observation */
    double observed_v, latest_v;             /* the mean cell without its drop: then, and lately */
    double full_soc;                         /* of the median cell, at the latest sight of the knee */
    double knee_error; /* of the SOC at the last full charge. It repeats, so more of them do not shrink it. */
    double blind_s;    /* since it last saw either end of the curve */
    double starting;   /* 1 until the first observation after a start is complete */
    bms_knee knee;
} bms_plateau;

#endif
