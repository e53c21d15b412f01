/* The latest reading of every channel and the recent currents, from which a tick is taken. */
#pragma once

#include "samples.h"

typedef struct {
    double value, time_s; /* NaN before the first */
    int fresh;
} hal_reading;

typedef struct {
    hal_reading *readings;
    int count, capacity; /* A sample beyond `count` raises it, as far as `capacity`. */
} hal_channels;

typedef struct {
    double time_s, current_a;
} hal_current;

typedef struct {
    hal_channels channels[HAL_QUANTITIES]; /* The current has none. */
    hal_current *currents;                 /* from a little before this tick */
    int current_count;
    double current_timeout_s, voltage_timeout_s;
    hal_reading board_count;
    double mean_current_a, current_age_s, board_soc; /* as of the last take */
} hal_latest;

/* `currents` must have room for one more for each of the packed samples. Only finite values are kept. */
void hal_latest_add(hal_latest *latest, const void *samples, size_t bytes);

/* Ends the tick from `start_s` to `now_s`. Over the channels of all quantities in order, `numbers` gets the values and
   then the ages; after them, the current at the moment of each channel of `fused`. Returns the number of channels. */
int hal_latest_take(hal_latest *latest, double start_s, double now_s, int fused, double *numbers, char *fresh);
