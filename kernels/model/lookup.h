/* Table look-ups for a whole block. They stand apart from the filters' arithmetic, which then vectorises on CPUs that
 * cannot gather. Internal. */
#ifndef BMS_LOOKUP_H
#define BMS_LOOKUP_H

#include "model/equations.h"

/* Everything that is tabulated over SOC, at the tick's temperature and history. */
typedef struct {
    bms_lanes ohmic_ohm, lagged_v, hysteresis_v, shift_v; /* the last is `resting_shift_v` */
    bms_lanes ocv_error_v, load_error, slope_v;
} soc_values;

void bms_look_up_soc(const bms_tick *tick, const double *soc, int count, soc_values *terms);

void bms_look_up_ocp(const bms_electrode *electrode, const double *theta, int count, double *potential_v);

/* An electrode's potential at `theta`, and a `step` to either side. */
typedef struct {
    bms_lanes theta, step, middle_v, above_v, below_v;
} three_points;

void bms_look_up_three(const bms_electrode *electrode, int count, three_points *points);

#endif
