/* Voltage and current against their warning and trip levels. */
#include "safety/safety.h"

#define VOLTAGE_FAULTS                                                                                                 \
    (BIT(BMS_OVER_VOLTAGE_WARNING) | BIT(BMS_OVER_VOLTAGE) | BIT(BMS_UNDER_VOLTAGE_WARNING) | BIT(BMS_UNDER_VOLTAGE))

void bms_protect(bms_pack *pack, double current_a, const double *trusted_v)
{
    const bms_protection *levels = &pack->setup->protection;
    for (int cell = 0; cell < pack->setup->cells; cell++) {
        double voltage_v = trusted_v[cell];
        int inside = within(voltage_v, levels->under_v.warning, levels->over_v.warning);
        if (isnan(voltage_v) || (inside && !suspected(pack, cell, VOLTAGE_FAULTS)))
            continue;
        set_symptom(pack, cell, BMS_OVER_VOLTAGE_WARNING, voltage_v > levels->over_v.warning, voltage_v);
        set_symptom(pack, cell, BMS_OVER_VOLTAGE, voltage_v > levels->over_v.trip, voltage_v);
        set_symptom(pack, cell, BMS_UNDER_VOLTAGE_WARNING, voltage_v < levels->under_v.warning, voltage_v);
        set_symptom(pack, cell, BMS_UNDER_VOLTAGE, voltage_v < levels->under_v.trip, voltage_v);
    }
    set_symptom(pack, WHOLE_PACK, BMS_CHARGE_OVER_CURRENT_WARNING, -current_a > levels->charge_a.warning, -current_a);
    set_symptom(pack, WHOLE_PACK, BMS_CHARGE_OVER_CURRENT, -current_a > levels->charge_a.trip, -current_a);
    set_symptom(pack, WHOLE_PACK, BMS_DISCHARGE_OVER_CURRENT_WARNING, current_a > levels->discharge_a.warning,
                current_a);
    set_symptom(pack, WHOLE_PACK, BMS_DISCHARGE_OVER_CURRENT, current_a > levels->discharge_a.trip, current_a);
}
