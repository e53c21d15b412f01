/* Online resistance: a scalar Kalman filter on how the voltage jumps when the current does. Taking differences removes
 * the errors of SOC and of the open-circuit curve. */
#ifndef BMS_RESISTANCE_H
#define BMS_RESISTANCE_H

#include "tick.h"

typedef struct {
    bms_lanes added, variance; /* beyond the cell file's resistance, as a share of it */
    bms_lanes last_v, last_drop_v;
    bms_lanes waited; /* 1 if the last reading was passed over as late */
    bms_pace pace;
} bms_resistance;

void bms_resistance_reset(bms_resistance *filter, int cell, const bms_tuning *tuning);

/* `unloaded_v` is each reading plus the drops that the cell file expects. */
void bms_resistance_step(bms_resistance *filter, const bms_tick *tick, const bms_readings *readings,
                         const double *unloaded_v, int flat);

#endif
