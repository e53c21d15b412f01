/* Tells of every change of the SOC that counting does not explain. */
#include "pack_internal.h"

#define REPORTED_SOC 0.02
#define EMPTY_SOC 0.1
#define MEMORY_S 3600.0 /* smaller corrections within about this time add up */

void bms_report_correction(bms_pack *pack, const bms_tick *tick, int settling)
{
    bms_shared *shared = pack->shared;
    const bms_estimate *estimate = pack->estimate;
    double net_ah = net_charge_ah(&tick->span, shared->offset_a);
    double counted_soc = clamp(shared->last_soc - net_ah / larger(estimate->usable_capacity_ah, 1e-9), 0.0, 1.0);
    shared->correction *= larger(1.0 - tick->span.dt_s / MEMORY_S, 0.0);
    shared->correction = settling ? 0.0 : shared->correction + estimate->soc - counted_soc;
    shared->last_soc = estimate->soc;
    if (fabs(shared->correction) > REPORTED_SOC) {
        bms_correction reason = (bms_correction)shared->correction_reason;
        if (reason == BMS_VOLTAGE && estimate->soc < EMPTY_SOC && shared->correction < 0.0)
            reason = BMS_NEAR_EMPTY;
        bms_fault_log_add(pack->fault_log,
                          (bms_fault_event){shared->time_s, shared->correction, BMS_FAULTS + (int)reason, 0, 0, 0});
        shared->correction = 0.0;
    }
    shared->correction_reason = BMS_VOLTAGE;
}
