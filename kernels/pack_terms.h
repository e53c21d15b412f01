/* Walking over a pack's blocks. Internal. */
#ifndef BMS_PACK_TERMS_H
#define BMS_PACK_TERMS_H

#include "model_terms.h"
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

#define UNKNOWN_WEAR 0.1 /* the prior of the estimators that look for wear */

void bms_health_reset(const bms_setup *setup, bms_block *block, int cell);

/* Adds a row to the window and to the events when one is due. `heard` is whether this tick had a reading. */
void bms_health_collect(bms_pack *pack, const bms_tick *tick, double current_a, int heard);

/* Ends the window and the events, because charge has gone uncounted. */
void bms_health_interrupt(bms_pack *pack);

/* Brings one cell's windows and published health up to date. */
void bms_health_refresh(const bms_setup *setup, bms_block *block, int cell);

/* Moves the SOC that people see towards the estimate, without a jump. */
void bms_show_soc(bms_pack *pack, const bms_tick *tick);

#endif
