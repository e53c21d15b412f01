/* Tells temperatures from placeholders and glitches. Thermometers are in different places, so one never disproves
 * another's reading: the others only help to recognise the few values that boards send in place of a temperature. */
#include "safety/safety.h"

BMS_INLINE int is_open_input(double reading_c) { return reading_c == OPEN_INPUT_C || reading_c == ZERO_COUNT_C; }

/* Of the latest readings that can be no placeholder. NaN if there is none. */
static double warmest_c(const bms_pack *pack, const bms_inputs *inputs)
{
    double found_c = NAN;
    for (int sensor = 0; sensor < pack->shared->detector.thermometers; sensor++) {
        double reading_c = sensor < inputs->thermometers ? inputs->temperatures_c[sensor] : NAN;
        if (isnan(reading_c) && pack->shared->thermometers[sensor].in_use)
            reading_c = pack->shared->thermometers[sensor].raw_c;
        if (pack->setup->protection.roles[sensor] == BMS_ON_CELL && within(reading_c, LOWEST_C, HIGHEST_C) &&
            !is_open_input(reading_c) && reading_c != JUST_FROZEN_C)
            found_c = fmax(found_c, reading_c);
    }
    return found_c;
}

/* The temperature that a reading stands for, or NaN if it stands for none. */
static double decode_c(const bms_pack *pack, const bms_inputs *inputs, const bms_thermometer *own, double reading_c)
{
    if (reading_c == JUST_FROZEN_C)
        return (own->fitted ? own->raw_c : warmest_c(pack, inputs)) < LEAP_K ? FROZEN_C : reading_c;
    if (is_open_input(reading_c)) {
        int cooled_to_it = own->fitted && own->raw_c < reading_c + LEAP_K;
        return own->absent || (!cooled_to_it && warmest_c(pack, inputs) >= reading_c + LEAP_K) ? NAN : reading_c;
    }
    return within(reading_c, LOWEST_C, HIGHEST_C) ? reading_c : NAN;
}

static void doubt(bms_thermometer *own, double reading_c, double time_s)
{
    own->doubted_c = reading_c;
    if (own->doubted_at_s == 0.0)
        own->doubted_at_s = time_s;
}

static void take(bms_pack *pack, const bms_inputs *inputs, bms_thermometer *own, double reading_c)
{
    double time_s = stamp_s(pack), raw_c = decode_c(pack, inputs, own, reading_c);
    own->fresh = 1;
    if (isnan(raw_c)) {
        own->absent = !own->fitted && (own->absent || !isnan(warmest_c(pack, inputs)));
        doubt(own, reading_c, time_s);
        if (own->absent)
            *own = (bms_thermometer){.absent = 1};
        return;
    }
    double rise_k = raw_c - own->kept_c, since_s = time_s - own->heard_at_s;
    int compared = own->kept_at_s > 0.0, leapt = compared && fabs(rise_k) > LEAP_K + LEAP_K_PER_S * since_s;
    own->raw_c = raw_c;
    own->heard_at_s = time_s;
    own->in_use = 1;
    own->fitted |= !is_open_input(raw_c);
    own->absent = own->awaited = 0;
    if (leapt) {
        if (rise_k > 0.0 && raw_c > HOT_C)
            pack->shared->detector.leapt_at_s = time_s;
        doubt(own, raw_c, time_s);
        /* Once a runaway is known, no temperature is too strange to believe. */
        if (time_s - own->doubted_at_s < LASTING_LEAP_S && !has(pack->shared->faults, BMS_THERMAL_RUNAWAY))
            return;
    } else if (compared) {
        own->gain_k = rise_k;
        own->lapse_s = time_s - own->kept_at_s;
    }
    own->kept_c = raw_c;
    own->kept_at_s = time_s;
    own->doubted_at_s = 0.0;
}

/* The thermometers are taken to lie evenly along the string. */
static int first_cell_of(const bms_pack *pack, int sensor)
{
    const bms_thermometer *all = pack->shared->thermometers;
    int count = pack->shared->detector.thermometers, alike = 1;
    for (int other = 0; other < count; other++)
        alike &= all[other].raw_c == all[sensor].raw_c && all[other].heard_at_s == all[sensor].heard_at_s;
    if (alike || count > pack->setup->cells || pack->setup->protection.roles[sensor] != BMS_ON_CELL)
        return WHOLE_PACK;
    return (2 * pack->setup->cells * sensor + count - 1) / (2 * count);
}

void bms_set_thermal_symptom(bms_pack *pack, bms_fault fault, int sensor, double evidence)
{
    bms_fault_slot *slot = slot_of(pack, WHOLE_PACK);
    /* An old reading is not seen a second time, or a glitch would pass the debounce. */
    if (sensor < 0)
        set_symptom_in(slot, fault, 0, evidence, WHOLE_PACK);
    else if (pack->shared->thermometers[sensor].fresh || fault == BMS_TEMPERATURE_STALE)
        set_symptom_in(slot, fault, 1, evidence, first_cell_of(pack, sensor));
}

static void judge_sensors(bms_pack *pack)
{
    bms_shared *shared = pack->shared;
    int stale = -1, doubted = -1, awaits = 0;
    double age_s = 0.0, doubted_c = 0.0;
    for (int sensor = 0; sensor < shared->detector.thermometers; sensor++) {
        const bms_thermometer *own = &shared->thermometers[sensor];
        if (pack->setup->protection.roles[sensor] != BMS_ON_CELL)
            continue;
        awaits |= own->awaited;
        if (own->doubted_at_s > 0.0 && (doubted < 0 || own->fresh)) {
            doubted = sensor;
            doubted_c = own->doubted_c;
        }
        if (own->in_use &&
            shared->time_s - own->heard_at_s > larger(age_s, pack->setup->protection.temperature_timeout_s)) {
            stale = sensor;
            age_s = shared->time_s - own->heard_at_s;
        }
    }
    shared->detector.awaits_thermometer = awaits;
    /* After a restart, only a reading shows that a thermometer has been mended. */
    if (stale >= 0 || !awaits)
        bms_set_thermal_symptom(pack, BMS_TEMPERATURE_STALE, stale, age_s);
    if (doubted >= 0 || !awaits)
        bms_set_thermal_symptom(pack, BMS_TEMPERATURE_IMPLAUSIBLE, doubted, doubted_c);
}

/* Returns the mean, which also serves for a cell that has no thermometer of its own, or several. */
static double spread_over_cells(bms_pack *pack)
{
    bms_shared *shared = pack->shared;
    int count = shared->detector.thermometers, cells = pack->setup->cells, used = 0;
    double sum_c = 0.0, hottest_c = LOWEST_C, coldest_c = HIGHEST_C;
    for (int sensor = 0; sensor < count; sensor++)
        if (is_on_cell(pack, sensor)) {
            double kept_c = shared->thermometers[sensor].kept_c;
            sum_c += kept_c;
            hottest_c = larger(hottest_c, kept_c);
            coldest_c = smaller(coldest_c, kept_c);
            used++;
        }
    double mean_c = used ? sum_c / used : REFERENCE_C;
    shared->detector.hottest_c = used ? hottest_c : mean_c;
    shared->detector.coldest_c = used ? coldest_c : mean_c;
    for (int cell = 0; cell < cells; cell++) {
        int sensor = count == cells ? cell : count > 1 ? (2 * cell + 1) * count / (2 * cells) : 0;
        pack->blocks[cell / BMS_LANES].temperature_c[cell % BMS_LANES] =
            count <= cells && is_on_cell(pack, sensor) ? shared->thermometers[sensor].kept_c : mean_c;
    }
    return mean_c;
}

double bms_plausible_temperatures(bms_pack *pack, const bms_inputs *inputs)
{
    bms_shared *shared = pack->shared;
    if (inputs->thermometers > shared->detector.thermometers)
        shared->detector.thermometers = inputs->thermometers;
    for (int sensor = 0; sensor < shared->detector.thermometers; sensor++) {
        bms_thermometer *own = &shared->thermometers[sensor];
        own->gain_k = own->lapse_s = own->fresh = 0;
        if (pack->setup->protection.roles[sensor] == BMS_UNUSED)
            *own = (bms_thermometer){0};
        else if (sensor < inputs->thermometers && !isnan(inputs->temperatures_c[sensor]))
            take(pack, inputs, own, inputs->temperatures_c[sensor]);
    }
    judge_sensors(pack);
    return smaller(spread_over_cells(pack), HOTTEST_MODEL_C);
}

void bms_thermometers_interrupt(bms_pack *pack)
{
    pack->shared->detector.leapt_at_s = 0.0;
    for (int sensor = 0; sensor < pack->shared->detector.thermometers; sensor++) {
        bms_thermometer *own = &pack->shared->thermometers[sensor];
        own->heard_at_s = stamp_s(pack);
        own->kept_at_s = 0.0;
        own->awaited = own->in_use;
    }
}
