/* The raw readings against their warning and trip levels. What a detector thinks of a reading does not matter here,
 * unless a sensor of its own shows the reading to be false. */
#include "safety/safety.h"

#define VOLTAGE_FAULTS                                                                                                 \
    (BIT(BMS_OVER_VOLTAGE_WARNING) | BIT(BMS_OVER_VOLTAGE) | BIT(BMS_UNDER_VOLTAGE_WARNING) | BIT(BMS_UNDER_VOLTAGE))

/* Whether the pack's voltage fits the refused cells being like the others far better than it fits their readings. */
static int pack_voltage_disproves(const bms_pack *pack)
{
    const bms_pack_detector *detector = &pack->shared->detector;
    const bms_protection *levels = &pack->setup->protection;
    int cells = pack->setup->cells, sound = 0;
    if (detector->pack_heard_at_s == 0.0 || pack->shared->time_s - detector->pack_heard_at_s > LONGEST_PAIR_S)
        return 0;
    double sum_v = 0.0, sound_v = 0.0, pack_v = detector->raw_pack_v + detector->sound_sum_error_v;
    for (int cell = 0; cell < cells; cell++) {
        sum_v += pack->cell_detectors[cell].raw_v;
        if (!is_refused(pack, cell)) {
            sound_v += pack->cell_detectors[cell].raw_v;
            sound++;
        }
    }
    double usual_v = clamp(sound ? sound_v / sound : pack_v / cells, levels->under_v.trip, levels->over_v.trip);
    return fabs(sound_v + (cells - sound) * usual_v - pack_v) < JUMP_MISMATCH * fabs(sum_v - pack_v);
}

/* A logger that has lost its board sends 0 V for everything, with placeholders for the temperatures. */
static int is_dropout(const bms_pack *pack, const bms_inputs *inputs)
{
    for (int cell = 0; cell < pack->setup->cells; cell++)
        if (inputs->voltages_v[cell] != 0.0)
            return 0;
    for (int sensor = 0; sensor < inputs->thermometers; sensor++)
        if (inputs->temperatures_c[sensor] < LOWEST_C)
            return 1;
    return 0;
}

static void protect_cells(bms_pack *pack, const bms_inputs *inputs)
{
    const bms_protection *levels = &pack->setup->protection;
    double per_cell = 1.0 / pack->setup->cells_per_reading;
    int disproved = -1, dropout = is_dropout(pack, inputs);
    for (int cell = 0; cell < pack->setup->cells; cell++) {
        double voltage_v = inputs->voltages_v[cell] * per_cell;
        int inside = within(voltage_v, levels->under_v.warning, levels->over_v.warning);
        if (isnan(voltage_v) || (inside && !suspected(pack, cell, VOLTAGE_FAULTS)))
            continue;
        /* It stops the pack as surely as a trip would, and under the right name. */
        if (dropout) {
            set_symptom(pack, cell, BMS_VOLTAGE_STALE, slot_of(pack, cell)->readings[BMS_VOLTAGE_IMPLAUSIBLE] > 1,
                        pack->shared->time_s - pack->blocks[cell / BMS_LANES].last_at_s[cell % BMS_LANES]);
            continue;
        }
        if (disproved < 0)
            disproved = pack_voltage_disproves(pack);
        int real = !(disproved && is_refused(pack, cell));
        set_symptom(pack, cell, BMS_OVER_VOLTAGE_WARNING, real && voltage_v > levels->over_v.warning, voltage_v);
        set_symptom(pack, cell, BMS_OVER_VOLTAGE, real && voltage_v > levels->over_v.trip, voltage_v);
        set_symptom(pack, cell, BMS_UNDER_VOLTAGE_WARNING, real && voltage_v < levels->under_v.warning, voltage_v);
        set_symptom(pack, cell, BMS_UNDER_VOLTAGE, real && voltage_v < levels->under_v.trip, voltage_v);
    }
}

/* Whether every thermometer, whatever it is on, is inside the warning levels, and so inside the trips too. */
static int all_temperate(const bms_pack *pack)
{
    const bms_protection *levels = &pack->setup->protection;
    double low_c = levels->under_c.warning, high_c = smaller(levels->over_c.warning, levels->board_c.warning);
    for (int sensor = 0; sensor < pack->shared->detector.thermometers; sensor++)
        if (!within(pack->shared->thermometers[sensor].raw_c, low_c, high_c))
            return 0;
    return 1;
}

/* Blames the thermometer that is furthest beyond its level, and first one that has just been read. `sign` is -1 for
 * cold. */
static void protect_from(bms_pack *pack, int sensors, bms_fault fault, double sign, double cell_level_c,
                         double board_level_c)
{
    int found = -1, found_fresh = 0;
    double most_k = 0.0, found_c = 0.0;
    for (int sensor = 0; sensor < sensors; sensor++) {
        const bms_thermometer *own = &pack->shared->thermometers[sensor];
        double beyond_k = sign * (own->raw_c - (is_on_cell(pack, sensor) ? cell_level_c : board_level_c));
        int fresh = own->heard_at_s == stamp_s(pack) && own->fresh; /* and no placeholder */
        if (own->in_use && beyond_k > 0.0 && (fresh == found_fresh ? beyond_k > most_k : fresh)) {
            found = sensor;
            found_fresh = fresh;
            found_c = own->raw_c;
            most_k = beyond_k;
        }
    }
    if (found < 0 || found_fresh)
        bms_set_thermal_symptom(pack, fault, found, found_c);
}

void bms_protect(bms_pack *pack, const bms_inputs *inputs, double current_a)
{
    const bms_protection *levels = &pack->setup->protection;
    int sensors = all_temperate(pack) ? 0 : pack->shared->detector.thermometers;
    protect_cells(pack, inputs);
    protect_from(pack, sensors, BMS_OVER_TEMPERATURE_WARNING, 1.0, levels->over_c.warning, levels->board_c.warning);
    protect_from(pack, sensors, BMS_OVER_TEMPERATURE, 1.0, levels->over_c.trip, levels->board_c.trip);
    protect_from(pack, sensors, BMS_UNDER_TEMPERATURE_WARNING, -1.0, levels->under_c.warning, -INFINITY);
    protect_from(pack, sensors, BMS_UNDER_TEMPERATURE, -1.0, levels->under_c.trip, -INFINITY);
    set_symptom(pack, WHOLE_PACK, BMS_CHARGE_OVER_CURRENT_WARNING, -current_a > levels->charge_a.warning, -current_a);
    set_symptom(pack, WHOLE_PACK, BMS_CHARGE_OVER_CURRENT, -current_a > levels->charge_a.trip, -current_a);
    set_symptom(pack, WHOLE_PACK, BMS_DISCHARGE_OVER_CURRENT_WARNING, current_a > levels->discharge_a.warning,
                current_a);
    set_symptom(pack, WHOLE_PACK, BMS_DISCHARGE_OVER_CURRENT, current_a > levels->discharge_a.trip, current_a);
}
