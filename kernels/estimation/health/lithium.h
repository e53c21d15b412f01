/* The extended Kalman filter for cyclable lithium on the single-particle model (Zhou 2017, chapter 5). The cathode has
 * no state of its own: it holds whatever lithium the anode does not. */
#ifndef BMS_LITHIUM_H
#define BMS_LITHIUM_H

#include "tick.h"

enum {
    BMS_LITHIUM_THETA_N,
    BMS_LITHIUM_AMOUNT, /* over the cell file's */
    BMS_LITHIUM_SLOW,   /* the error of the open-circuit curve, in standard deviations */
    BMS_LITHIUM_STATES
};

typedef struct {
    bms_lanes state[BMS_LITHIUM_STATES], covariance[BMS_LITHIUM_STATES][BMS_LITHIUM_STATES];
    bms_lanes least_error; /* Zhou's (5.28): the voltage's error over its sensitivity to the amount */
    bms_pace pace;
} bms_lithium;

/* Starts a cell with the file's amount, give or take `error`. */
void bms_lithium_reset(bms_lithium *filter, int cell, double error);

/* Puts a cell at this cathode stoichiometry, which a voltage shows best, and keeps its amount of lithium. */
void bms_lithium_place(bms_lithium *filter, int cell, const bms_model *model, double theta_p, double variance);

void bms_lithium_step(bms_lithium *filter, const bms_tick *tick, const bms_readings *readings, double interval_s);

#endif
