/* The side reaction and its film, from what the voltage leaves unexplained (Zhou 2017, chapters 3 and 4, appendix B).
 * The main system is the cell model, run open loop. One filter serves the three methods, which free different unknowns.
 * It also follows what the errors of sensors and model do to its estimate. */
#ifndef BMS_SIDE_REACTION_H
#define BMS_SIDE_REACTION_H

#include "tick.h"

enum {
    BMS_SIDE_REACTION_RATE,   /* Zhou's theta: the side current, in amps, with the anode at 0.1 V and 25 degC */
    BMS_SIDE_REACTION_SOC,    /* what the starting SOC lacked */
    BMS_SIDE_REACTION_FILM,   /* ohms, at the start */
    BMS_SIDE_REACTION_GROWTH, /* ohms for each hour of drive, beyond what the cell file gives for the lost lithium */
    BMS_SIDE_REACTION_UNKNOWNS
};

/* Errors that last, and whose shape is known. */
enum { BMS_START_ERROR, BMS_OFFSET_ERROR, BMS_SHAPED_ERRORS };

typedef enum { BMS_NO_SIDE_REACTION_METHOD, BMS_RCSI, BMS_TWO_STEP, BMS_RCSI_FILM } bms_side_reaction_method;
typedef enum { BMS_NOT_ESTIMATED, BMS_NOT_OBSERVABLE, BMS_OBSERVABLE } bms_side_reaction_mark;

/* Errors are standard deviations. */
typedef struct {
    bms_side_reaction_method method;
    double potential_v, transfer, activation_k, film_ohm_per_ah;
    double noise_v, current_error_a;
    double model_error_v; /* negative: from the cell file's errors */
    double soc_error;     /* of the SOC given at a reset; negative: start from the SOC filter's */
} bms_side_reaction_setup;

/* The main system. Its drive is the side current over the rate. The response to that is kept apart from the rest, so
 * that any rate can be applied in retrospect. */
typedef struct {
    bms_cell cell;
    double drive, drive_h, drive_lead_h[BMS_MODES];
    double elapsed_s, start_soc;
    double next_rise_k; /* of the core: a step's heat is felt in the next one */
} bms_side_reaction_model;

/* A reading, linearised about the present estimate. */
typedef struct {
    double innovation_v, volts_by[BMS_SIDE_REACTION_UNKNOWNS];
    double white_v2, lasting_v2, shaped_v[BMS_SHAPED_ERRORS];
} bms_side_reaction_reading;

typedef struct {
    double mean[BMS_SIDE_REACTION_UNKNOWNS],
        root[BMS_SIDE_REACTION_UNKNOWNS][BMS_SIDE_REACTION_UNKNOWNS]; /* of the covariance */
    double bias[BMS_SHAPED_ERRORS][BMS_SIDE_REACTION_UNKNOWNS];
    /* Sums over the readings, each in units of its own variance. */
    double readings, lasting, shaped; /* the squares of the errors that were foreseen */
    double misfit, carried_misfit;    /* each innovation times itself, and times the one before */
    double last_innovation;
} bms_side_reaction_filter;

/* Bounds are half widths, at 95 %. */
typedef struct {
    double side_current_a, side_current_bound_a, side_current_mark, film_ohm, film_bound_ohm, film_mark;
} bms_side_reaction_result;

typedef struct {
    bms_side_reaction_model model;
    bms_side_reaction_filter filter;
    bms_side_reaction_result result;
    double running, soc_error;
    double given_soc;                             /* negative once it has been used, or if there is none */
    double kept_rate_a, kept_error_a, kept_for_s; /* the best of the earlier runs; the error is 0 for none */
} bms_side_reaction;

typedef struct {
    double voltage_v, soc, side_current_a, film_ohm, model_error_v;
} bms_side_reaction_row;

void bms_side_reaction_start_filter(bms_side_reaction_filter *filter, const double *prior_errors);
void bms_side_reaction_update(bms_side_reaction_filter *filter, const bms_side_reaction_reading *reading);

/* Of the sum of the unknowns, each times its weight, with every kind of error. */
double bms_side_reaction_variance(const bms_side_reaction_filter *filter, const double *weights);

/* The main system as a plant, whose unknowns are `truth`. It leaves `cell` as it was. */
void bms_side_reaction_simulate(const bms_model *model, const bms_tuning *tuning, const bms_side_reaction_setup *setup,
                                const bms_cell *cell, const double *truth, int rows, const double *dt_s,
                                const double *current_a, const double *surface_c, bms_side_reaction_row *out);

#endif
