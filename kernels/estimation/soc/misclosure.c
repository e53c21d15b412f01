/* Bounds that are narrower than the estimate's own recent moves have been shown wrong. Which side of a move was right
 * is not known, so the bounds cover both until further use has passed. */
#include "pack_internal.h"

void bms_follow_misclosure(bms_pack *pack, const bms_tick *tick)
{
    const bms_tuning *tuning = &pack->setup->tuning;
    const bms_estimate *estimate = pack->estimate;
    bms_shared *shared = pack->shared;
    bms_misclosure *misclosure = &shared->misclosure;
    double capacity_ah = larger(estimate->usable_capacity_ah, 1e-9), missing_ah = (1.0 - estimate->soc) * capacity_ah;
    double counted_ah = larger(misclosure->missing_ah + net_charge_ah(&tick->span, shared->offset_a), 0.0);
    misclosure->missing_ah = missing_ah;
    /* On a flat curve the hypotheses already keep the rival accounts, and a full charge settles them. */
    if (on_plateau(pack->setup) ||
        smaller(shared->heard_s, shared->time_s - misclosure->doubted_at_s) <= tuning->settling_s)
        return;
    double kept = larger(1.0 - tick->span.throughput / tuning->misclosure_throughput, 0.0);
    misclosure->moved = kept * misclosure->moved + (counted_ah - missing_ah) / capacity_ah;
    misclosure->margin = larger(kept * misclosure->margin, fabs(misclosure->moved));
}
