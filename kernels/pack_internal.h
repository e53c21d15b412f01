/* Walking over a pack's blocks. Internal. */
#ifndef BMS_PACK_INTERNAL_H
#define BMS_PACK_INTERNAL_H

#include "model/equations.h"
#include "pack.h"

BMS_INLINE int block_count(const bms_setup *setup) { return (setup->cells + BMS_LANES - 1) / BMS_LANES; }

BMS_INLINE int cells_in_block(const bms_setup *setup, int index)
{
    int left = setup->cells - index * BMS_LANES;
    return left < BMS_LANES ? left : BMS_LANES;
}

/* The filter whose SOC is published. */
BMS_INLINE bms_spkf *soc_filter(const bms_setup *setup, bms_block *block)
{
    return setup->method == BMS_INTERCONNECTED_SPKF ? &block->electrodes : &block->soc;
}

/* Whether the plateau estimator finds the SOC, and the cells' own filters only follow it. */
BMS_INLINE int on_plateau(const bms_setup *setup)
{
    return setup->plateau.used && setup->method != BMS_INTERCONNECTED_SPKF;
}

/* It reorders the values. */
double bms_median(double *values, int count);

#define LARGEST_C_RATE 100.0 /* a larger current is a sensor's error */
#define HOTTEST_MODEL_C 100.0

BMS_INLINE bms_tick tick_of(const bms_setup *setup)
{
    return (bms_tick){.model = &setup->model, .tuning = &setup->tuning};
}

/* Advances the shared state by one step of known or unknown (NaN) current. */
bms_tick bms_advance(bms_pack *pack, double dt_s, double current_a);

/* Guesses at what happened before a start: from the first current, and from the first SOC. */
void bms_assume_earlier_load(bms_pack *pack, double current_a);
void bms_assume_branch(bms_pack *pack, double soc);

enum { BMS_BLOCK_RAN = 1, BMS_BLOCK_HEARD = 2 };

/* Takes one block's trusted voltages, and runs its estimators if they are due. Returns the flags above. */
int bms_block_step(bms_pack *pack, int index, const bms_tick *tick, const double *voltages_v, const double *currents_a);

/* Resets the filters of a block's first `count` cells, and keeps their readings. */
void bms_block_forget(const bms_setup *setup, bms_block *block, int count);

void bms_plateau_reset(bms_pack *pack);

/* Goes on counting under another cell file, and forgets the errors of the old one's curve. */
void bms_plateau_restate(bms_pack *pack, double soc_shift, double scale_factor, double c_rate_factor);

/* Gives one of BMS_COUNT_STATES a value, under every hypothesis. */
void bms_plateau_place(bms_pack *pack, int state, double value, double variance);

/* After time off, in which the SOC may have changed by `soc_error`. */
void bms_plateau_interrupt(bms_pack *pack, double soc_error);

/* Counts on every tick. Returns whether it has moved the cells' filters, which it does at least on each `refresh`. */
int bms_plateau_step(bms_pack *pack, const bms_tick *tick, int reads_zero, int heard, int refresh);

/* Holds a cell's distance from the median cell, when that is at `soc`, within bounds that are known from elsewhere. */
void bms_imbalance_confine(bms_pack *pack, int index, double soc, double low, double high);

void bms_health_reset(bms_pack *pack, int index);

/* Adds a row to the window and to the events when one is due. `heard` is whether this tick had a reading. */
void bms_health_collect(bms_pack *pack, const bms_tick *tick, double current_a, int heard);

/* Before a restart's interruption: the window stays open, if the next voltages show that no charge has moved. */
void bms_health_pause(bms_pack *pack);

/* Ends the window and the events, because charge has gone uncounted. */
void bms_health_interrupt(bms_pack *pack);

/* Brings one cell's windows and published health up to date. */
void bms_health_refresh(bms_pack *pack, int index);

/* The side-reaction estimators, for a pack that has them. An interruption ends their open-loop runs. */
void bms_side_reaction_reset(bms_pack *pack, double soc);
void bms_side_reaction_interrupt(bms_pack *pack, double off_s);
void bms_side_reaction_step(bms_pack *pack, const bms_tick *tick, const bms_inputs *inputs, double current_a,
                            const double *trusted_v);
void bms_side_reaction_report(bms_pack *pack);

/* The parts of `bms_pack_report`, in order. The first changes only when the estimators have run. */
void bms_report_estimates(bms_pack *pack);
void bms_report_charge(bms_pack *pack);
void bms_report_safety(bms_pack *pack);

/* While a first start is `settling`, the estimate's moves are no corrections. */
void bms_report_correction(bms_pack *pack, const bms_tick *tick, int settling);

/* Finds the least margin of the SOC that its recent corrections allow. */
void bms_follow_misclosure(bms_pack *pack, const bms_tick *tick);

/* Moves the SOC that people see towards the estimate, without a jump. */
void bms_show_soc(bms_pack *pack, const bms_tick *tick);

#endif
