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

/* A charge that flows shows the report to be wrong, or the board to have a limiter of its own. */
void bms_follow_switch(bms_pack *pack, const bms_inputs *inputs, double current_a)
{
    pack->shared->governor.charge_blocked =
        inputs->charge_open && current_a > -DEAD_BAND_C * pack->setup->model.fresh.capacity_ah;
}

/* The switch then does not close onto the whole current. Never to zero, since a board may wait to see a charger, and
 * never for a discharge, since an inverter that has turned off cannot start again. */
static bms_limit behind_open_switch(const bms_pack *pack, bms_limit limit)
{
    double most_a = OPEN_SWITCH_C * pack->setup->model.fresh.capacity_ah;
    if (limit.current_a <= most_a)
        return limit;
    return (bms_limit){most_a, limit.power_w * most_a / limit.current_a, BMS_BY_SWITCH, 0.0};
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
            if (direction == BMS_CHARGE && governor->charge_blocked)
                least = behind_open_switch(pack, least);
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
