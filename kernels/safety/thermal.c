/* Looks for heat that the load does not explain, and for a thermometer that does not follow the others. One often
 * stands for several cells, so these faults belong to the pack and only blame a cell. */
#include "safety/safety.h"

/* The thermometer with the highest score above a threshold, which is the score's first value. */
typedef struct {
    double score;
    int sensor;
} worst;

BMS_INLINE void consider(worst *found, int sensor, double score)
{
    if (score > found->score)
        *found = (worst){score, sensor};
}

/* Each sum gains the rise, and loses what may have caused it. */
BMS_INLINE void add_rise(bms_thermometer *own, double mean_gain_k, double load_k_per_s, double heater_k_per_s)
{
    double even_k = own->gain_k - own->lapse_s * (load_k_per_s + heater_k_per_s);
    double uneven_k = own->gain_k - own->lapse_s * (UNEVEN_K_PER_S + UNEVEN_HEAT_SHARE * load_k_per_s + heater_k_per_s);
    own->excess_k = larger(own->excess_k + even_k - own->lapse_s * AMBIENT_K_PER_S, 0.0);
    own->surge_k = larger(own->surge_k + even_k - own->lapse_s * SURGE_K_PER_S, 0.0);
    own->slow_excess_k = larger(own->slow_excess_k + uneven_k, 0.0);
    own->own_excess_k = larger(own->own_excess_k + uneven_k - mean_gain_k, 0.0);
}

/* How far the others have moved since this one last did, beyond what a heater beside them explains. It
 * `restarts` when a thermometer joins or leaps, which moves their mean too. */
BMS_INLINE double left_behind_k(bms_thermometer *own, double others_c, int restarts)
{
    if (own->kept_c != own->still_c || restarts) {
        own->still_c = own->kept_c;
        own->others_then_c = others_c;
    }
    return fabs(others_c - own->others_then_c) - (own->kept_c < HEATED_BELOW_C ? HEATER_K : 0.0);
}

void bms_watch_heat(bms_pack *pack)
{
    bms_shared *shared = pack->shared;
    const bms_thermal *thermal = &pack->setup->model.thermal;
    int count = shared->detector.thermometers, used = 0, compared = 0, fresh = 0, joined = 0;
    double sum_c = 0.0, sum_gain_k = 0.0;
    for (int sensor = 0; sensor < count; sensor++)
        if (is_on_cell(pack, sensor)) {
            const bms_thermometer *own = &shared->thermometers[sensor];
            sum_c += own->kept_c;
            sum_gain_k += own->gain_k;
            compared += own->lapse_s > 0.0;
            fresh |= own->fresh;
            joined |= own->fresh && own->lapse_s == 0.0;
            used++;
        }
    if (!fresh)
        return;
    double load_k_per_s = HEAT_MARGIN * shared->detector.heat_w / (thermal->core_j_per_k + thermal->surface_j_per_k);
    double heater_k_per_s = shared->detector.coldest_c < HEATED_BELOW_C ? HEATER_K_PER_S : 0.0;
    double mean_gain_k = sum_gain_k / larger(compared, 1.0), per_other = 1.0 / larger(used - 1, 1.0);
    worst heating = {EXCESS_K, -1}, surge = {SURGE_K, -1}, stuck = {STUCK_K, -1};
    for (int sensor = 0; sensor < count; sensor++) {
        bms_thermometer *own = &shared->thermometers[sensor];
        if (!is_on_cell(pack, sensor))
            continue;
        int warm = own->kept_c > WARM_C;
        if (own->lapse_s > 0.0)
            add_rise(own, mean_gain_k, load_k_per_s, warm ? 0.0 : heater_k_per_s);
        /* One that has only caught up with the coldest holds no heat of its own, however far it rose. */
        own->own_excess_k = smaller(own->own_excess_k, larger(own->kept_c - shared->detector.coldest_c, 0.0));
        /* It must itself have risen, or the others' cooling would be its heating. */
        consider(&heating, sensor, larger(warm ? own->excess_k : 0.0, smaller(own->own_excess_k, own->slow_excess_k)));
        if (own->kept_c > HOT_C && !has(shared->faults, BMS_THERMAL_RUNAWAY))
            consider(&surge, sensor, own->surge_k);
        consider(&stuck, sensor, left_behind_k(own, (sum_c - own->kept_c) * per_other, joined));
    }
    bms_set_thermal_symptom(pack, BMS_ABNORMAL_HEATING, heating.sensor, heating.score);
    bms_set_thermal_symptom(pack, BMS_THERMAL_RUNAWAY, surge.sensor, shared->detector.hottest_c);
    bms_set_thermal_symptom(pack, BMS_TEMPERATURE_STUCK, stuck.sensor,
                            stuck.sensor < 0 ? 0.0 : shared->thermometers[stuck.sensor].kept_c);
}

void bms_thermal_forget(bms_pack *pack, bms_fault fault)
{
    for (int sensor = 0; sensor < pack->shared->detector.thermometers; sensor++) {
        bms_thermometer *own = &pack->shared->thermometers[sensor];
        if (fault == BMS_THERMAL_RUNAWAY)
            own->surge_k = pack->shared->detector.leapt_at_s = 0.0;
        if (fault == BMS_ABNORMAL_HEATING)
            own->excess_k = own->slow_excess_k = own->own_excess_k = 0.0;
    }
}

void bms_thermal_interrupt(bms_pack *pack)
{
    const bms_fault_slot *slot = slot_of(pack, WHOLE_PACK);
    bms_thermal_forget(pack, BMS_THERMAL_RUNAWAY);
    bms_thermal_forget(pack, BMS_ABNORMAL_HEATING);
    bms_thermometer *hottest = NULL;
    for (int sensor = 0; sensor < pack->shared->detector.thermometers; sensor++) {
        bms_thermometer *own = &pack->shared->thermometers[sensor];
        if (is_on_cell(pack, sensor) && (!hottest || own->kept_c > hottest->kept_c))
            hottest = own;
    }
    /* Heat that was found is still there, less what the next reading shows to have gone. */
    if (hottest && has(slot->symptoms & slot->active, BMS_ABNORMAL_HEATING)) {
        hottest->excess_k = hottest->slow_excess_k = hottest->own_excess_k = slot->evidence[BMS_ABNORMAL_HEATING];
        hottest->kept_at_s = stamp_s(pack);
    }
}
