/* Checks that the temperatures are plausible and within their levels, and looks for heat that the load does not
 * explain. One sensor often stands for several cells, so these faults belong to the pack and only blame a cell. */
#include "safety/safety.h"
#include "safety/thresholds.h"

/* Each sensor has a score for each of these, and the worst speaks for the pack. */
enum { EXCESS, SURGE, STUCK, STALE, HOTTEST, COLDEST, REFUSED, LEAPT, HEARD, DIFFERENT, SCORES };
enum { WIDTH = 4 }; /* of the running sums and maxima, which lets them be vectors */

typedef struct {
    int sensors;
    double of[SCORES][BMS_MAX_CELLS + WIDTH];
} scores;

BMS_INLINE double worst(scores *all, int score)
{
    double *values = all->of[score], most[WIDTH];
    FOR_RANGE(lane, 0, WIDTH)
        values[all->sensors + lane] = most[lane] = values[0];
    for (int first = 0; first < all->sensors; first += WIDTH)
        FOR_VECTOR(lane, WIDTH)
            most[lane] = larger(most[lane], values[first + lane]);
    return larger(larger(most[0], most[1]), larger(most[2], most[3]));
}

BMS_INLINE double sum_of_lanes(const double *values)
{
    double sum = 0.0;
    FOR_RANGE(lane, 0, BMS_LANES)
        sum += values[lane];
    return sum;
}

BMS_INLINE int sensors_in_block(int sensors, int first)
{
    return sensors - first < BMS_LANES ? sensors - first : BMS_LANES;
}

BMS_INLINE double mean_rise_of(const bms_pack *pack, const double *restrict readings_c, int sensors)
{
    bms_lanes sum_k = {0}, count = {0};
    for (int first = 0; first < sensors; first += BMS_LANES) {
        const bms_block *block = &pack->blocks[first / BMS_LANES];
        int lanes = sensors_in_block(sensors, first);
        FOR_EACH_CELL(lane, lanes) {
            double rise_k = readings_c[first + lane] - block->temperature_c[lane];
            double tame = choose(fabs(rise_k) <= LEAP_K, choose(block->heat.heard_at_s[lane] > 0.0, 1.0, 0.0), 0.0);
            sum_k[lane] += choose(tame > 0.0, rise_k, 0.0);
            count[lane] += tame;
        }
    }
    return sum_of_lanes(sum_k) / larger(sum_of_lanes(count), 1.0);
}

/* Keeps the readings that can be true, and scores every sensor. Returns the mean of what is kept. */
BMS_INLINE double take_readings(bms_pack *pack, const double *restrict readings_c, scores *restrict out)
{
    const bms_thermal *thermal = &pack->setup->model.thermal;
    double time_s = pack->shared->time_s + 1e-9, inside_c = pack->shared->inside_c, first_c = readings_c[0];
    double mean_rise_k = mean_rise_of(pack, readings_c, out->sensors);
    double load_k_per_s =
        HEAT_MARGIN * pack->shared->detector.heat_w / (thermal->core_j_per_k + thermal->surface_j_per_k);
    /* Once a runaway is known, no temperature is too strange to believe. */
    double burning_c = pack->shared->faults & BIT(BMS_THERMAL_RUNAWAY) ? HOT_C : INFINITY;
    bms_lanes total_c = {0};
    for (int first = 0; first < out->sensors; first += BMS_LANES) {
        bms_block *restrict block = &pack->blocks[first / BMS_LANES];
        bms_thermal_detector *detector = &block->heat;
        int lanes = sensors_in_block(out->sensors, first);
        FOR_EACH_CELL(lane, lanes) {
            double reading_c = readings_c[first + lane], kept_c = block->temperature_c[lane];
            double heard_at_s = detector->heard_at_s[lane], raw_c = detector->raw_c[lane],
                   then_c = detector->others_then_c[lane];
            double known = choose(heard_at_s > 0.0, 1.0, 0.0), since_s = known * (time_s - heard_at_s);
            double heard = choose(reading_c == reading_c, 1.0, 0.0);
            double rise_k = choose(heard * known > 0.0, reading_c - kept_c, 0.0),
                   leap_k = LEAP_K + LEAP_K_PER_S * since_s;
            double highest_c = choose(known * kept_c > HOT_C, HIGHEST_BURNING_C, HIGHEST_C);
            double sound = choose(fabs(rise_k) <= leap_k, 1.0, 0.0);
            sound = choose(reading_c >= LOWEST_C, sound, 0.0);
            sound = choose(reading_c <= highest_c, sound, 0.0);
            double taken = choose(reading_c > burning_c, 1.0, sound);

            raw_c = choose(heard > 0.0, reading_c, raw_c);
            then_c = choose(raw_c != detector->raw_c[lane], inside_c, choose(heard > known, inside_c, then_c));
            double refused_at_s = known * (time_s - smaller(since_s, REFUSED_LEAP_SHARE * LEAP_K / LEAP_K_PER_S));
            heard_at_s = choose(heard > 0.0, refused_at_s, heard_at_s);
            kept_c = choose(taken > 0.0, smaller(reading_c, HIGHEST_BURNING_C), kept_c);
            double gain_k = choose(taken > 0.0, rise_k, 0.0), lapse_s = taken * since_s;
            double excess_k =
                larger(detector->excess_k[lane] + gain_k - lapse_s * (AMBIENT_K_PER_S + load_k_per_s), 0.0);
            double own_excess_k = larger(detector->own_excess_k[lane] + gain_k - taken * known * mean_rise_k -
                                             lapse_s * (UNEVEN_K_PER_S + UNEVEN_HEAT_SHARE * load_k_per_s),
                                         0.0);
            double surge_k = larger(detector->surge_k[lane] + gain_k - lapse_s * (SURGE_K_PER_S + load_k_per_s), 0.0);

            detector->raw_c[lane] = raw_c;
            detector->others_then_c[lane] = then_c;
            detector->heard_at_s[lane] = larger(heard_at_s, taken * time_s);
            detector->excess_k[lane] = excess_k;
            detector->own_excess_k[lane] = own_excess_k;
            detector->surge_k[lane] = surge_k;
            block->temperature_c[lane] = kept_c;
            total_c[lane] += kept_c;

            int cell = first + lane;
            out->of[EXCESS][cell] = larger(choose(kept_c > WARM_C, excess_k, 0.0), own_excess_k);
            out->of[SURGE][cell] = choose(kept_c > HOT_C, surge_k, 0.0);
            out->of[STUCK][cell] = taken * fabs(inside_c - then_c);
            out->of[STALE][cell] = (1.0 - heard) * since_s;
            out->of[HOTTEST][cell] = kept_c;
            out->of[COLDEST][cell] = -kept_c;
            out->of[REFUSED][cell] = heard - taken;
            out->of[LEAPT][cell] = choose(reading_c > HOT_C, rise_k - leap_k, 0.0);
            out->of[HEARD][cell] = heard;
            out->of[DIFFERENT][cell] = choose(reading_c != first_c, heard, 0.0);
        }
    }
    return sum_of_lanes(total_c) / out->sensors;
}

static int worst_sensor(const scores *all, int score)
{
    int found = 0;
    for (int cell = 1; cell < all->sensors; cell++)
        found = all->of[score][cell] > all->of[score][found] ? cell : found;
    return found;
}

BMS_VECTORISED double bms_plausible_temperatures(bms_pack *pack, const bms_inputs *inputs)
{
    const bms_protection *levels = &pack->setup->protection;
    bms_shared *shared = pack->shared;
    scores all;
    /* With one sensor for the pack, the first cell's detector serves for all. */
    all.sensors = inputs->temperature_stride ? pack->setup->cells : 1;
    double mean_c = take_readings(pack, inputs->temperatures_c, &all), most[SCORES];
    for (int cell = all.sensors; cell < pack->setup->cells; cell++) {
        pack->blocks[cell / BMS_LANES].temperature_c[cell % BMS_LANES] = mean_c;
        pack->blocks[cell / BMS_LANES].heat.raw_c[cell % BMS_LANES] = raw_c_of(pack, 0);
    }
    for (int score = 0; score < SCORES; score++)
        most[score] = worst(&all, score);
    shared->detector.hottest_c = most[HOTTEST];
    if (most[LEAPT] > 0.0)
        shared->detector.leapt_at_s = shared->time_s + 1e-9;

    int blames = most[DIFFERENT] > 0.0, burning = (shared->faults & BIT(BMS_THERMAL_RUNAWAY)) != 0;
    const struct {
        bms_fault fault;
        int score, present;
        double evidence; /* NaN for the blamed sensor's reading */
    } checks[] = {
        {BMS_TEMPERATURE_STALE, STALE, most[STALE] > levels->temperature_timeout_s, most[STALE]},
        {BMS_TEMPERATURE_IMPLAUSIBLE, REFUSED, most[REFUSED] > 0.0, NAN},
        {BMS_TEMPERATURE_STUCK, STUCK, blames && most[STUCK] > STUCK_K, NAN},
        {BMS_ABNORMAL_HEATING, EXCESS, most[EXCESS] > EXCESS_K, most[EXCESS]},
        {BMS_THERMAL_RUNAWAY, SURGE, most[SURGE] > SURGE_K && !burning, most[HOTTEST]},
        {BMS_OVER_TEMPERATURE_WARNING, HOTTEST, most[HOTTEST] > levels->over_c.warning, most[HOTTEST]},
        {BMS_OVER_TEMPERATURE, HOTTEST, most[HOTTEST] > levels->over_c.trip, most[HOTTEST]},
        {BMS_UNDER_TEMPERATURE_WARNING, COLDEST, -most[COLDEST] < levels->under_c.warning, -most[COLDEST]},
        {BMS_UNDER_TEMPERATURE, COLDEST, -most[COLDEST] < levels->under_c.trip, -most[COLDEST]},
    };
    /* Without a reading, only the first can be judged. */
    size_t count = most[HEARD] > 0.0 ? sizeof checks / sizeof *checks : 1;
    for (size_t index = 0; index < count; index++) {
        int cell = checks[index].present ? worst_sensor(&all, checks[index].score) : 0;
        set_symptom_in(slot_of(pack, WHOLE_PACK), checks[index].fault, checks[index].present,
                       isnan(checks[index].evidence) ? raw_c_of(pack, cell) : checks[index].evidence,
                       blames ? cell : WHOLE_PACK);
    }
    return smaller(mean_c, HIGHEST_C);
}
