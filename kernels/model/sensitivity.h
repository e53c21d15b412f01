/* How a simulated cell's voltage changes with its model, its start and its current: forward-mode derivatives, in
 * many directions at once. */
#ifndef BMS_SENSITIVITY_H
#define BMS_SENSITIVITY_H

#include "model/model.h"

/* Each array has `count` derivatives, side by side, for each double of what it is named after. */
typedef struct {
    int count;
    const double *model, *current_a;
    double *cell;
    double *ocv_v; /* room to work in */
} bms_tangents;

/* Follows `bms_cell_simulate` of a BMS_NONLINEAR model, from the same `cell` and with the `voltage_v` that it gave.
 * The cell has no fault, and differs from the model's own only in its capacity. For each row that is `wanted`, the
 * voltage's derivatives are appended to `slopes_v`. */
void bms_cell_sensitivities(const bms_model *model, bms_cell *cell, const bms_tangents *tangents, int rows,
                            const double *dt_s, const double *current_a, const double *surface_c,
                            const double *voltage_v, const unsigned char *wanted, double *slopes_v);

#endif
