/* Screens the temperatures, and looks for heat that the load does not explain. One sensor often stands for several
 * cells, so these faults belong to the pack and only blame a cell. */
#include "watch_terms.h"

#define LOWEST_C (-50.0)
#define HIGHEST_C 99.9 /* some boards send 100 for just below freezing */
#define LEAP_K 15.0    /* no sensor on a sound cell moves this far between two readings */
#define LEAP_K_PER_S 0.1
#define WARM_C 35.0
#define HOT_C 55.0
#define EXCESS_K 4.0
#define SURGE_K 10.0
#define AMBIENT_K_PER_S (0.3 / 60.0) /* how fast the surroundings may warm the pack */
#define UNEVEN_K_PER_S (0.05 / 60.0) /* and one part of it more than the rest */
#define SURGE_K_PER_S (6.0 / 60.0)
#define HEAT_MARGIN 2.0
#define STUCK_K 6.0

typedef struct {
    double value;
    int cell;
} worst;

BMS_INLINE void keep_worst(worst *found, double value, int cell)
{
    if (value > found->value)
        *found = (worst){value, cell};
}

static double mean_rise_of(const bms_pack *pack, const bms_inputs *inputs, int sensors)
{
    double sum_k = 0.0, count = 0.0;
    for (int cell = 0; cell < sensors; cell++) {
        double rise_k = inputs->temperatures_c[cell] - pack->blocks[cell / BMS_LANES].temperature_c[cell % BMS_LANES];
        int tame = fabs(rise_k) <= LEAP_K && pack->cell_watch[cell].heard_c_at_s > 0.0;
        sum_k += tame ? rise_k : 0.0;
        count += tame;
    }
    return sum_k / larger(count, 1.0);
}

double bms_screen_temperatures(bms_pack *pack, const bms_inputs *inputs)
{
    const bms_setup *setup = pack->setup;
    bms_shared *shared = pack->shared;
    /* With one sensor for the pack, the first cell's watch serves for all. */
    int sensors = inputs->temperature_stride ? setup->cells : 1, blames = 0, refused = WHOLE_PACK, heard = 0;
    double time_s = shared->time_s + 1e-9, total_c = 0.0, mean_rise_k = mean_rise_of(pack, inputs, sensors);
    double load_k_per_s =
        HEAT_MARGIN * shared->watch.heat_w / (setup->model.thermal.core_j_per_k + setup->model.thermal.surface_j_per_k);
    worst excess = {0}, surge = {0}, stuck = {0}, stale = {0}, hottest = {-INFINITY, 0}, coldest = hottest;

    for (int cell = 0; cell < sensors; cell++) {
        bms_cell_watch *watch = &pack->cell_watch[cell];
        double *kept_c = &pack->blocks[cell / BMS_LANES].temperature_c[cell % BMS_LANES];
        double reading_c = inputs->temperatures_c[cell], since_s = time_s - watch->heard_c_at_s;
        int known = watch->heard_c_at_s > 0.0;
        blames |= reading_c != inputs->temperatures_c[0] && !isnan(reading_c);
        if (!isnan(reading_c)) {
            double rise_k = known ? reading_c - *kept_c : 0.0;
            int leapt = fabs(rise_k) > LEAP_K + LEAP_K_PER_S * since_s;
            heard = 1;
            if (leapt && rise_k > 0.0 && reading_c > HOT_C)
                shared->watch.leapt_at_s = time_s;
            if (reading_c != watch->raw_c || !known)
                watch->others_then_c = shared->inside_c;
            watch->raw_c = reading_c;
            watch->heard_c_at_s = time_s;
            /* Once a runaway is known, no temperature is too strange to believe. */
            int burning = shared->faults & BIT(BMS_THERMAL_RUNAWAY) && reading_c > HOT_C;
            if (!burning && (leapt || !within(reading_c, LOWEST_C, known && *kept_c > HOT_C ? 1000.0 : HIGHEST_C))) {
                refused = cell;
                watch->heard_c_at_s = known ? time_s - smaller(since_s, 0.2 * LEAP_K / LEAP_K_PER_S) : 0.0;
            } else {
                *kept_c = smaller(reading_c, 1000.0);
                watch->excess_k =
                    larger(watch->excess_k + rise_k - known * since_s * (AMBIENT_K_PER_S + load_k_per_s), 0.0);
                watch->own_excess_k = larger(watch->own_excess_k + known * (rise_k - mean_rise_k) -
                                                 known * since_s * (UNEVEN_K_PER_S + 0.15 * load_k_per_s),
                                             0.0);
                watch->surge_k =
                    larger(watch->surge_k + rise_k - known * since_s * (SURGE_K_PER_S + load_k_per_s), 0.0);
                keep_worst(&stuck, fabs(shared->inside_c - watch->others_then_c), cell);
            }
        } else if (known) {
            keep_worst(&stale, since_s, cell);
        }
        keep_worst(&excess, larger(*kept_c > WARM_C ? watch->excess_k : 0.0, watch->own_excess_k), cell);
        keep_worst(&surge, *kept_c > HOT_C ? watch->surge_k : 0.0, cell);
        keep_worst(&hottest, *kept_c, cell);
        keep_worst(&coldest, -*kept_c, cell);
        total_c += *kept_c;
    }
    for (int cell = sensors; cell < setup->cells; cell++) {
        pack->blocks[cell / BMS_LANES].temperature_c[cell % BMS_LANES] = total_c;
        pack->cell_watch[cell].raw_c = pack->cell_watch[0].raw_c;
    }

    shared->watch.hottest_c = hottest.value;
    bms_fault_slot *slot = slot_of(pack, WHOLE_PACK);
    const bms_protection *levels = &setup->protection;
#define BLAME(cell) (blames ? (cell) : WHOLE_PACK)
    notice_in(slot, BMS_TEMPERATURE_STALE, stale.value > levels->temperature_timeout_s, stale.value, BLAME(stale.cell));
    if (heard) {
        notice_in(slot, BMS_TEMPERATURE_IMPLAUSIBLE, refused != WHOLE_PACK,
                  refused == WHOLE_PACK ? 0.0 : pack->cell_watch[refused].raw_c, BLAME(refused));
        notice_in(slot, BMS_TEMPERATURE_STUCK, blames && stuck.value > STUCK_K, pack->cell_watch[stuck.cell].raw_c,
                  stuck.cell);
        notice_in(slot, BMS_ABNORMAL_HEATING, excess.value > EXCESS_K, excess.value, BLAME(excess.cell));
        notice_in(slot, BMS_THERMAL_RUNAWAY, surge.value > SURGE_K && !(shared->faults & BIT(BMS_THERMAL_RUNAWAY)),
                  hottest.value, BLAME(surge.cell));
        notice_in(slot, BMS_OVER_TEMPERATURE_WARNING, hottest.value > levels->over_c.warning, hottest.value,
                  BLAME(hottest.cell));
        notice_in(slot, BMS_OVER_TEMPERATURE, hottest.value > levels->over_c.trip, hottest.value, BLAME(hottest.cell));
        notice_in(slot, BMS_UNDER_TEMPERATURE_WARNING, -coldest.value < levels->under_c.warning, -coldest.value,
                  BLAME(coldest.cell));
        notice_in(slot, BMS_UNDER_TEMPERATURE, -coldest.value < levels->under_c.trip, -coldest.value,
                  BLAME(coldest.cell));
    }
    return smaller(total_c / sensors, HIGHEST_C);
}
