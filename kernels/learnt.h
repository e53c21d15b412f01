/* What a pack has learnt, in plain units: the part of its state that outlasts a change of the filters or of the cell
 * file. The names are those of the stored schema, in `bms/estimation/state/snapshot.py`. Errors are standard
 * deviations. */
#ifndef BMS_LEARNT_H
#define BMS_LEARNT_H

#include "pack.h"

typedef struct {
    double value, low, high; /* 95 % bounds */
} bms_bounded;

typedef struct {
    double soc, soc_error; /* NaN if nothing is known */
    bms_bounded capacity_ah;
    bms_bounded negative, positive, lithium; /* over the cell file's */
    double resistance_ohm, resistance_error_ohm;
} bms_learnt_cell;

/* What a cell had when new, over the cell file's. */
typedef struct {
    double negative, positive, lithium, capacity;
} bms_as_new;

typedef struct {
    bms_as_new as_new;
    double cycles, running_s, energy_in_wh, energy_out_wh;
    double current_offset_a, current_offset_error_a; /* what the sensor reads too high; NaN if not learnt */
    double full_at_s; /* the running time at the last full charge; NaN if there was none */
    double ride_through_a, ride_through_s;
} bms_learnt;

/* `cells` has one for each measured cell. */
void bms_learnt_get(const bms_pack *pack, bms_learnt *learnt, bms_learnt_cell *cells);

/* Rebuilds the filters of a pack that has just been reset. The next readings check each SOC. */
void bms_learnt_put(bms_pack *pack, const bms_learnt *learnt, const bms_learnt_cell *cells);

/* The same for a pack that goes on running under another cell file, and whose memory is as the old file left it. Only
 * what rests on the file is rebuilt. `soc_shift` is how far the new voltage limits move the SOC. */
void bms_learnt_resume(bms_pack *pack, const bms_learnt *learnt, const bms_learnt_cell *cells, double old_file_ah,
                       double soc_shift);

#endif
