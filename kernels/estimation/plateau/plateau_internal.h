/* What the parts of the plateau estimator share. Internal. */
#ifndef BMS_PLATEAU_INTERNAL_H
#define BMS_PLATEAU_INTERNAL_H

#include "pack_internal.h"

#define COVARIANCE(filter, i, j) (filter)->covariance[packed(i, j, BMS_COUNT_STATES)]

enum { AT_EMPTY, AT_FULL };

/* An averaged voltage without its drop, and what its errors depend on. */
typedef struct {
    double voltage_v, noise_v;
    double soc_moved; /* by the count, since the middle of the average */
    double drop_v, lead_n_ah, lead_p_ah, branch, unsettled, warmth_k, temperature_error_v, error_factor;
    double since_full_s; /* infinite if there was no full charge */
} observation;

/* The states that describe the sensor and the capacity. */
BMS_INLINE int is_calibration(int state) { return state >= BMS_COUNT_SCALE && state <= BMS_COUNT_DRAIN; }

void bms_count_reset(bms_count_filter *filter, const bms_plateau_tuning *tuning, int hypothesis);

/* Takes another SOC, and forgets what was learnt of the curve at the wrong one. */
void bms_count_restart(bms_count_filter *filter, double soc, double variance);

/* Forgets how a state was correlated with the others. */
void bms_count_place(bms_count_filter *filter, int state, double value, double variance);

/* For another cell file: shifts the SOC, scales the calibration, and forgets the errors of the old curve. */
void bms_count_restate(bms_count_filter *filter, double soc_shift, double scale_factor, double c_rate_factor);

/* `offset_c` is the error that this hypothesis gives the sensor, and `zero_s` how long it read zero. */
void bms_count_predict(bms_count_filter *filter, const bms_setup *setup, double offset_c, bms_span span, double zero_s);

/* What a measurement may correct. Each includes the one before. */
typedef enum { LEARNS_SOC, LEARNS_SENSOR, LEARNS_CAPACITY } learning;

/* Returns how likely the observation was. */
double bms_count_observe(bms_count_filter *filter, const bms_setup *setup, const observation *seen, learning learns);

/* How likely the observation would be if the SOC could be anywhere. */
double bms_count_anywhere(const bms_count_filter *filter, const bms_setup *setup, const observation *seen);

/* Fuses a direct measurement of the SOC. Returns its probability density. From one full charge to the next no
 * net charge flows, so it does not correct the capacity. */
double bms_count_anchor(bms_count_filter *filter, const bms_plateau_tuning *tuning, double soc, double variance);

/* The same steps for all the hypotheses. `odds_of_loss` are those that the SOC was lost before this observation. */
void bms_hypotheses_start(bms_hypotheses *hypotheses, const bms_plateau_tuning *tuning);
void bms_hypotheses_place(bms_hypotheses *hypotheses, const bms_plateau_tuning *tuning, int state, double value,
                          double variance);
void bms_hypotheses_widen(bms_hypotheses *hypotheses, double soc_error);
void bms_hypotheses_predict(bms_hypotheses *hypotheses, const bms_setup *setup, bms_span span, double zero_s,
                            double most_soc);
void bms_hypotheses_observe(bms_hypotheses *hypotheses, const bms_setup *setup, const observation *seen,
                            double odds_of_loss);
void bms_hypotheses_anchor(bms_hypotheses *hypotheses, const bms_plateau_tuning *tuning, double soc, double variance);
bms_count bms_hypotheses_count(const bms_hypotheses *hypotheses);

/* What a cell without its drop reads at this SOC. The knee at full is left out. */
double bms_plateau_v(const bms_setup *setup, const observation *seen, double soc);

/* The share of the capacity that a cell at this voltage, without its drop, can still take. */
BMS_INLINE double room_at(const bms_plateau_tuning *tuning, double unloaded_v)
{
    return tuning->knee_width * fast_exp(-larger(unloaded_v - tuning->plateau_v, 0.0) / tuning->knee_scale_v);
}

BMS_INLINE double room_error(const bms_plateau_tuning *tuning, double room)
{
    return tuning->knee_least_error + tuning->knee_error_share * room;
}

/* Follows the highest cell. Returns whether a full charge has just ended; `knee->room` then says how full. */
int bms_knee_step(bms_knee *knee, const bms_plateau_tuning *tuning, const bms_count *count, double time_s,
                  double soc_moved, double charge_c, double top_v, double drop_v);

BMS_INLINE double imbalance_at(const bms_imbalance *cell, double soc)
{
    return between(cell->at_end, 0, clamp(soc, 0.0, 1.0));
}

void bms_imbalance_reset(bms_imbalance *cell, const bms_plateau_tuning *tuning);

double bms_imbalance_variance(const bms_imbalance *cell, double soc);

/* Compares each cell's average with the median one of `seen`, `days` after the last comparison. */
void bms_imbalance_observe(bms_pack *pack, const observation *seen, double days);

/* The same from the latest readings, while the highest cell is in the knee. NaN is no reading. */
void bms_imbalance_at_knee(bms_pack *pack, const double *unloaded_v);

#endif
