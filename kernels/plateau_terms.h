/* What the parts of the plateau estimator share. Internal. */
#ifndef BMS_PLATEAU_TERMS_H
#define BMS_PLATEAU_TERMS_H

#include "pack_terms.h"

#define SECONDS_PER_DAY 86400.0

enum { AT_EMPTY, AT_FULL };

/* An averaged voltage without its drop, and what its errors depend on. */
typedef struct {
    double voltage_v, noise_v;
    double soc_moved; /* by the count, since the middle of the average */
    double drop_v, lead_n_ah, lead_p_ah, branch, unsettled, warmth_k, weather_error_v;
} observation;

/* How likely an observation was under a filter, and how likely it would be if the SOC could be anywhere. */
typedef struct {
    double expected, anywhere;
} evidence;

void bms_count_reset(bms_count_filter *filter, const bms_plateau_tuning *tuning, int hypothesis);

/* Forgets how a state was correlated with the others. */
void bms_count_place(bms_count_filter *filter, int state, double value, double variance);

void bms_count_predict(bms_count_filter *filter, const bms_setup *setup, int hypothesis, bms_span span, double zero_s);

evidence bms_count_observe(bms_count_filter *filter, const bms_setup *setup, const observation *seen);

/* Fuses a direct measurement of the SOC. Returns its probability density. */
double bms_count_anchor(bms_count_filter *filter, const bms_plateau_tuning *tuning, double soc, double variance);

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

/* Follows the highest cell. Returns whether it shows a full charge anew; `knee->room` then says how full. */
int bms_knee_step(bms_knee *knee, const bms_plateau_tuning *tuning, const bms_count *count, double time_s,
                  double soc_moved, double top_v, double drop_v);

BMS_INLINE double imbalance_at(const bms_imbalance *cell, double soc)
{
    return between(cell->at_end, 0, clamp(soc, 0.0, 1.0));
}

void bms_imbalance_reset(bms_imbalance *cell, const bms_plateau_tuning *tuning);

double bms_imbalance_variance(const bms_imbalance *cell, double soc);

/* Compares each cell's average with the median one of `seen`, `days` after the last comparison. */
void bms_imbalance_observe(bms_pack *pack, const observation *seen, double days);

/* The same from the latest readings, while the highest cell is in the knee. NaN is no reading. */
void bms_imbalance_at_knee(bms_pack *pack, const double *unloaded_v, double median_v);

#endif
