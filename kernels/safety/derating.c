/* The limits that are sent: what the governor allows, derated for each active fault. They fall at once and rise slowly.
 */
#include "safety/safety.h"

double bms_share_left(const bms_pack *pack, uint64_t faults, int direction)
{
    double share = 1.0;
    for (const bms_fault_rule *rule = pack->setup->protection.rules; faults; rule++, faults >>= 1)
        if (faults & 1)
            share = smaller(share, direction == BMS_CHARGE ? rule->charge_share : rule->discharge_share);
    return share;
}

void bms_derated_limits(const bms_pack *pack, double rise, bms_limit published[BMS_DIRECTIONS][BMS_HORIZON_POINTS])
{
    const bms_governor *governor = &pack->shared->governor;
    for (int direction = 0; direction < BMS_DIRECTIONS; direction++) {
        double share = governor->solved * bms_share_left(pack, pack->shared->acting, direction);
        /* The cells may have frozen since a thermometer was last heard. */
        if (direction == BMS_CHARGE && pack->shared->detector.awaits_thermometer)
            share = 0.0;

        bms_limit least = governor->allowed[direction][0];
        for (int point = 0; point < BMS_HORIZON_POINTS; point++) {
            if (governor->allowed[direction][point].current_a <= least.current_a)
                least = governor->allowed[direction][point];
            bms_limit limit = least;
            double before_a = governor->smoothed_a[direction][point], wanted_a = share * least.current_a;
            limit.current_a = smaller(wanted_a, before_a + rise * (RISE_OVERSHOOT * wanted_a - before_a));
            limit.power_w *= limit.current_a / larger(least.current_a, 1e-30);
            if (share < 1.0)
                limit = (bms_limit){limit.current_a, limit.power_w,
                                    governor->solved > 0.0 ? BMS_BY_FAULT : BMS_BY_NO_DATA, 0.0};
            else if (limit.current_a < RECOVERED_SHARE * wanted_a)
                limit.reason = BMS_BY_RECOVERY;
            published[direction][point] = limit;
        }
    }
}
