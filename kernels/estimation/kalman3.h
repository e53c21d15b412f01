/* The steps of a Kalman filter with three states, for one cell of a block. Internal. */
#ifndef BMS_KALMAN3_H
#define BMS_KALMAN3_H

#include "maths.h"
#include "tick.h"

/* Keeps this share of one state. The caller adds the process noise. */
BMS_INLINE void kalman3_decay(bms_lanes state[3], bms_lanes covariance[3][3], int cell, int which, double kept)
{
    state[which][cell] *= kept;
    FOR_RANGE(i, 0, 3) {
        covariance[i][which][cell] *= kept;
        covariance[which][i][cell] *= kept;
    }
}

/* Writes each state's covariance with a reading, and returns the variance that the states give that reading. */
BMS_INLINE double kalman3_project(bms_lanes covariance[3][3], int cell, const double *by, double *shared)
{
    double variance = 0.0;
    FOR_RANGE(i, 0, 3) {
        shared[i] = 0.0;
        FOR_RANGE(j, 0, 3)
            shared[i] += covariance[i][j][cell] * by[j];
        variance += by[i] * shared[i];
    }
    return variance;
}

/* `weight` is one over the innovation's variance, or 0 to ignore it. */
BMS_INLINE void kalman3_correct(bms_lanes state[3], bms_lanes covariance[3][3], int cell, const double *shared,
                                double weight, double innovation)
{
    FOR_RANGE(i, 0, 3) {
        state[i][cell] += shared[i] * weight * innovation;
        FOR_RANGE(j, 0, 3)
            covariance[i][j][cell] -= shared[i] * shared[j] * weight;
    }
}

#endif
