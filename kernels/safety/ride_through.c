/* The discharge that an inverter may keep while the readings are missing, where the pack's own board protects it. */
#include "safety/safety.h"

#define SILENCE (BIT(BMS_CURRENT_STALE) | BIT(BMS_VOLTAGE_STALE))
#define NEAR_A_TRIP                                                                                                    \
    (BIT(BMS_UNDER_VOLTAGE_WARNING) | BIT(BMS_OVER_TEMPERATURE_WARNING) | BIT(BMS_ABNORMAL_HEATING) |                  \
     BIT(BMS_DISCHARGE_OVER_CURRENT_WARNING))

/* For how long the charge that is surely left could give this current. */
static double safe_s(const bms_pack *pack, double current_a)
{
    const bms_estimate *estimate = pack->estimate;
    double soc = larger(estimate->soc_lo, WIDE_SOC_SHARE * estimate->soc) - pack->setup->constraints.soc[BMS_DISCHARGE];
    return larger(SECONDS_PER_HOUR * soc * estimate->usable_capacity_ah / current_a, LEAST_RIDE_S);
}

void bms_ride_through_step(bms_pack *pack, double dt_s, int has_current)
{
    bms_shared *shared = pack->shared;
    const bms_governor *governor = &shared->governor;
    bms_ride_through *ride = &shared->ride_through;
    double allowed_a = pack->setup->constraints.current_a[BMS_DISCHARGE];
    for (int point = 0; governor->solved > 0.0 && point < BMS_HORIZON_POINTS; point++)
        allowed_a = smaller(allowed_a, governor->allowed[BMS_DISCHARGE][point].current_a);
    allowed_a *= bms_share_left(pack, shared->acting & ~SILENCE, BMS_DISCHARGE);
    /* It rises only with the published limit, and so does not dip while that recovers from a silence. */
    ride->current_a =
        smaller(larger(ride->current_a, governor->smoothed_a[BMS_DISCHARGE][BMS_HORIZON_POINTS - 1]), allowed_a);
    int informed = has_current && governor->solved > 0.0 && !(shared->faults & SILENCE);
    ride->left_s =
        smaller(informed ? safe_s(pack, ride->current_a) : ride->left_s - dt_s, pack->setup->protection.ride_through_s);
    if (!(ride->left_s > 0.0 && ride->current_a > 0.0) || shared->faults & NEAR_A_TRIP)
        *ride = (bms_ride_through){0};
}
