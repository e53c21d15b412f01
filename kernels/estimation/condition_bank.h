/* Multiple-model estimation of a cell's condition (Rahman 2015, chapters 4 and 5): one output-injection observer for
 * each condition, whose residuals compete for probability with each other and with "none of these". */
#ifndef BMS_CONDITION_BANK_H
#define BMS_CONDITION_BANK_H

#include "tick.h"

/* A microcontroller's build may define as few as the four standard ones, to save memory. */
#ifndef BMS_MAX_CONDITIONS
enum { BMS_MAX_CONDITIONS = 8 };
#endif

enum {
    BMS_OBSERVER_SOC,
    BMS_OBSERVER_BIAS,  /* volts */
    BMS_OBSERVER_OHMIC, /* added resistance, as a share of the file's */
    BMS_OBSERVER_STATES
};

/* The first condition is the healthy one. */
typedef struct {
    int count;
    bms_condition condition[BMS_MAX_CONDITIONS];
} bms_conditions;

/* The diffusion states of each condition, which all cells share. */
typedef struct {
    double negative_ah[BMS_MAX_CONDITIONS][BMS_MODES], positive_ah[BMS_MAX_CONDITIONS][BMS_MODES];
} bms_condition_history;

typedef struct {
    bms_lanes state[BMS_OBSERVER_STATES], covariance[BMS_OBSERVER_STATES][BMS_OBSERVER_STATES];
} bms_observer;

/* In the last two arrays, the entry after the last condition is "unknown". */
typedef struct {
    bms_observer observer[BMS_MAX_CONDITIONS];
    bms_lanes log_weight[BMS_MAX_CONDITIONS + 1], probability[BMS_MAX_CONDITIONS + 1];
    bms_pace pace;
} bms_condition_bank;

/* What the other estimators believe of each cell. */
typedef struct {
    bms_lanes soc, capacity_ah, negative_ah, positive_ah, theta_n_empty, theta_p_full, offset_a;
} bms_believed_cells;

void bms_condition_history_step(bms_condition_history *history, const bms_model *model,
                                const bms_conditions *conditions, double dt_s, double current_a, double coldness_per_k);

/* Sets a cell's probabilities to their priors. */
void bms_condition_bank_reset(bms_condition_bank *bank, int cell, const bms_conditions *conditions);

/* Restarts a cell's observers and keeps its probabilities. */
void bms_condition_bank_place(bms_condition_bank *bank, int cell, double soc, double variance);

void bms_condition_bank_step(bms_condition_bank *bank, const bms_tick *tick, const bms_readings *readings,
                             double interval_s, const bms_conditions *conditions, const bms_condition_history *history,
                             const bms_believed_cells *cells);

#endif
