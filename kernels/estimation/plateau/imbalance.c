/* How far each cell of a flat-curved pack is from the median cell. Only the steep ends can tell. */
#include "estimation/plateau/plateau_internal.h"

#define BISECTIONS 10
#define MOST_IMBALANCE 0.6 /* SOC; it only keeps the arithmetic sound */

void bms_imbalance_reset(bms_imbalance *cell, const bms_plateau_tuning *tuning)
{
    double variance = square(tuning->imbalance_error);
    *cell =
        (bms_imbalance){.covariance = {{variance + square(tuning->capacity_spread), variance}, {variance, variance}}};
}

double bms_imbalance_variance(const bms_imbalance *cell, double soc)
{
    double full = clamp(soc, 0.0, 1.0), empty = 1.0 - full;
    return square(empty) * cell->covariance[AT_EMPTY][AT_EMPTY] + square(full) * cell->covariance[AT_FULL][AT_FULL] +
           2.0 * empty * full * cell->covariance[AT_EMPTY][AT_FULL];
}

static void correct(bms_imbalance *cell, const bms_plateau_tuning *tuning, double soc, double difference,
                    double noise_variance)
{
    double innovation = difference - imbalance_at(cell, soc), own_variance = bms_imbalance_variance(cell, soc);
    /* A cell that is plainly elsewhere has gained or lost charge. */
    double jump_variance = larger(square(innovation / tuning->imbalance_gate) - own_variance - noise_variance, 0.0);
    own_variance += jump_variance;
    double shared[2];
    for (int end = 0; end < 2; end++)
        shared[end] = between(cell->covariance[end], 0, clamp(soc, 0.0, 1.0)) + jump_variance;
    /* A channel's error repeats in every reading, so readings that are worse than what is known must not add up. */
    double total = own_variance + noise_variance * (1.0 + square(noise_variance / larger(own_variance, 1e-12)));
    for (int end = 0; end < 2; end++) {
        cell->at_end[end] =
            clamp(cell->at_end[end] + shared[end] * innovation / total, -MOST_IMBALANCE, MOST_IMBALANCE);
        for (int other = 0; other < 2; other++)
            cell->covariance[end][other] += jump_variance - shared[end] * shared[other] / total;
    }
}

static double soc_where(const bms_setup *setup, const observation *seen, double voltage_v)
{
    double soc = 0.5, step = 0.25;
    for (int trial = 0; trial < BISECTIONS; trial++, step *= 0.5)
        soc += bms_plateau_v(setup, seen, soc) < voltage_v ? step : -step;
    return soc;
}

void bms_imbalance_observe(bms_pack *pack, const observation *seen, double days)
{
    const bms_setup *setup = pack->setup;
    const bms_plateau_tuning *tuning = &setup->plateau;
    /* The curve's own level is uncertain too, so the slope that counts is a broad one. */
    double error_v = hypot(tuning->channel_error_v, tuning->resistance_spread * seen->drop_v);
    double reach_v = hypot(error_v, tuning->imbalance_level_errors * tuning->level_v),
           median_soc = soc_where(setup, seen, seen->voltage_v);
    double highest = soc_where(setup, seen, seen->voltage_v + reach_v);
    double soc_per_v =
        larger(highest - median_soc, median_soc - soc_where(setup, seen, seen->voltage_v - reach_v)) / reach_v;
    for (int index = 0; index < setup->cells; index++) {
        bms_imbalance *cell = &pack->blocks[index / BMS_LANES].imbalance[index % BMS_LANES];
        for (int end = 0; end < 2; end++)
            for (int other = 0; other < 2; other++)
                cell->covariance[end][other] += square(tuning->imbalance_per_root_day) * days;
        double voltage_v = cell->unloaded_v / cell->weight;
        /* On the top plateau nothing can be told apart. */
        if (!(cell->weight > 0.0) || highest > 1.0 - 2.0 * tuning->knee_width)
            continue;
        double difference = soc_where(setup, seen, voltage_v) - median_soc;
        correct(cell, tuning, pack->shared->plateau.count.soc, difference,
                square(soc_per_v * error_v) + square(tuning->imbalance_shape_error * difference) +
                    square(tuning->knee_least_error));
    }
}

void bms_imbalance_at_knee(bms_pack *pack, const double *unloaded_v)
{
    const bms_plateau_tuning *tuning = &pack->setup->plateau;
    double heard_v[BMS_MAX_CELLS];
    int heard = 0;
    for (int index = 0; index < pack->setup->cells; index++)
        if (!isnan(unloaded_v[index]))
            heard_v[heard++] = unloaded_v[index];
    double median_room = room_at(tuning, bms_median(heard_v, heard));
    for (int index = 0; index < pack->setup->cells; index++) {
        double room = room_at(tuning, unloaded_v[index]);
        bms_imbalance *cell = &pack->blocks[index / BMS_LANES].imbalance[index % BMS_LANES];
        /* A cell that is still on the plateau has at least this much room, and may have far more. */
        int further =
            unloaded_v[index] < tuning->plateau_v + tuning->knee_height_v && cell->at_end[AT_FULL] < median_room - room;
        if (!isnan(unloaded_v[index]) && !further)
            correct(cell, tuning, 1.0, median_room - room,
                    square(tuning->imbalance_knee_share * room_error(tuning, larger(room, median_room))));
    }
}

void bms_imbalance_confine(bms_pack *pack, int index, double soc, double low, double high)
{
    bms_imbalance *cell = &pack->blocks[index / BMS_LANES].imbalance[index % BMS_LANES];
    double move = clamp(imbalance_at(cell, soc), low, high) - imbalance_at(cell, soc);
    for (int end = 0; end < 2; end++) {
        cell->at_end[end] = clamp(cell->at_end[end] + move, -MOST_IMBALANCE, MOST_IMBALANCE);
        for (int other = 0; other < 2; other++)
            cell->covariance[end][other] += square(move);
    }
}
