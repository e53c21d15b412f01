/* The interconnected sigma-point Kalman filter (Lopetegi et al. 2024, section 3.1). Each electrode spreads sigma points
 * along its own stoichiometry while the other is held at its estimate. The two share one covariance, with the errors
 * that real cells and sensors add. */
#ifndef BMS_SPKF_H
#define BMS_SPKF_H

#include "tick.h"

enum {
    BMS_THETA_N,
    BMS_THETA_P,
    BMS_GAIN_N, /* the cell file's electrode capacity over the present one */
    BMS_GAIN_P,
    BMS_OFFSET,     /* amps that the sensor reads too high */
    BMS_OHMIC,      /* added resistance, as a share of the file's */
    BMS_LAGGED,     /* added polarisation, likewise */
    BMS_HYSTERESIS, /* the error in the branch, on its scale of -1..1 */
    BMS_SLOW,       /* the error of the open-circuit curve, in standard deviations */
    BMS_TRANSIENT,  /* volts of polarisation that the model does not explain */
    BMS_LEVEL,      /* volts by which the whole curve is off; unlike BMS_SLOW it does not average out over cycles */
    BMS_STATES,
    BMS_COVARIANCES = BMS_STATES * (BMS_STATES + 1) / 2
};

typedef struct {
    bms_lanes state[BMS_STATES];
    bms_lanes covariance[BMS_COVARIANCES]; /* the upper triangle, row by row */
    bms_lanes theta_n_empty, theta_p_full;
    bms_lanes innovation_v,
        unloaded_v;                /* the latest reading: less its prediction, and with the file's drops added back */
    bms_lanes slow_v;              /* the standard deviation that BMS_SLOW is counted in */
    bms_lanes misfit;              /* the recent mean of the squared fast error, over what the tuning expects */
    bms_lanes refusals, refused_s; /* readings gated in a row */
    bms_pace pace;
} bms_spkf;

/* A cell's wear, with the covariance of (capacity in Ah, BMS_GAIN_N, BMS_GAIN_P). */
typedef struct {
    bms_balance balance;
    double covariance[3][3];
} bms_wear;

typedef struct {
    bms_lanes soc, soc_variance;
} bms_charge;

/* Gives a cell the file's values with their prior uncertainty, `wear_error` being that of the three capacities. */
void bms_spkf_reset(bms_spkf *filter, int cell, const bms_tick *tick, double wear_error);

bms_wear bms_spkf_wear(const bms_spkf *filter, int cell, const bms_model *model);

/* Moves a cell to this SOC and wear, and forgets how they were correlated with the other states. */
void bms_spkf_place(bms_spkf *filter, int cell, const bms_model *model, const bms_wear *wear, double soc,
                    double soc_variance);

/* Moves a cell to this balance, with the same covariance. */
void bms_spkf_shift(bms_spkf *filter, int cell, const bms_model *model, const bms_balance *balance);

/* Makes a cell count from an SOC, a capacity and an offset that are known from elsewhere. */
void bms_spkf_follow(bms_spkf *filter, int cell, const bms_model *model, double capacity_ah, double soc,
                     double offset_a);

/* Forgets what a cell's errors were taken to be, when wear turns out to explain them. */
void bms_spkf_restart(bms_spkf *filter, int cell, const bms_tuning *tuning, double offset_a);

/* Starts a cell from a reading with no known load history. A belief that the voltage supports is kept; otherwise, or
 * if `soc_variance` is 1 or more, the SOC is found from the voltage alone. */
void bms_spkf_seed(bms_spkf *filter, int cell, const bms_tick *tick, const bms_readings *readings, double soc,
                   double soc_variance);

/* Time update, then measurement update for the cells with a reading. Returns whether it ran. */
int bms_spkf_step(bms_spkf *filter, const bms_tick *tick, const bms_readings *readings, double interval_s);

/* Fuses a direct measurement of one cell's SOC. */
void bms_spkf_fuse_soc(bms_spkf *filter, int cell, const bms_tick *tick, double soc, double variance);

/* Solves the stoichiometric windows again, after the wear has moved. */
bms_balance bms_spkf_refresh(bms_spkf *filter, int cell, const bms_model *model);

void bms_spkf_charge(const bms_spkf *filter, int count, const bms_model *model, bms_charge *charge);

double bms_spkf_variance(const bms_spkf *filter, int cell, int state);

#endif
