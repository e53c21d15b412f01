/* Capacity and resistance from discharge events (Varia 2014, chapters 3, 5 and 6). Each row adds to a few sums for
 * each trial capacity, so an event of any length takes the same memory. */
#ifndef BMS_EVENT_FIT_H
#define BMS_EVENT_FIT_H

#include "tick.h"

enum { BMS_TRIALS = 29 }; /* capacities from 0.5 to 1.2 of the cell file's */

typedef struct {
    double start_soc, start_ah, deepest_ah, open; /* `open` is 1 during an event */
    double error_v2[BMS_TRIALS], error_by_drop_v2[BMS_TRIALS], drop_v2, rows, faulty_rows;

    double events, accepted;
    double trend[5];        /* fading sums of 1, age, age squared, capacity and age times capacity; age in events */
    double capacity, error; /* smoothed, over the cell file's */
    double first_capacity;  /* of the first accepted event, to normalise by */
    double added;           /* resistance beyond the file's, as a share of it */
} bms_event;

void bms_event_reset(bms_event *fit);

/* One row: the pack's running charge, the cell's SOC, its reading plus the drops that the file expects, and the
 * file's ohmic drop. A NaN `unloaded_v` marks a faulty reading. */
void bms_event_add(bms_event *fit, const bms_model *model, double charge_ah, double soc, double unloaded_v,
                   double drop_v);

/* Ends the open event, if there is one, and takes its result unless it is short or faulty. */
void bms_event_close(bms_event *fit, const bms_model *model);

#endif
