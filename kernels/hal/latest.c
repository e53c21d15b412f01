#include "latest.h"

#include <math.h>
#include <string.h>

#define LATE_VOLTAGE_S 0.5 /* A voltage that comes in many frames is this much older than its arrival, at most. */

static void store(hal_channels *channels, const hal_sample *sample)
{
    if (sample->first < 0)
        return;
    for (int i = 0; i < sample->count && i < channels->capacity - sample->first; i++) {
        const int place = sample->first + i;
        if (place >= channels->count)
            channels->count = place + 1;
        if (isfinite(sample->values[i]))
            channels->readings[place] = (hal_reading){sample->values[i], sample->time_s, 1};
    }
}

static void store_board_soc(hal_latest *latest, const hal_sample *sample)
{
    if (sample->count && sample->values[0] >= 0.0 && sample->values[0] <= 1.0)
        latest->board_count = (hal_reading){sample->values[0], sample->time_s, 1};
}

void hal_latest_add(hal_latest *latest, const void *samples, size_t bytes)
{
    for (size_t used = 0; used < bytes;) {
        const hal_sample *sample = (const hal_sample *)((const char *)samples + used);
        if (sample->quantity == HAL_BOARD_SOC)
            store_board_soc(latest, sample);
        else if (sample->quantity != HAL_CURRENT)
            store(&latest->channels[sample->quantity], sample);
        else if (sample->count && isfinite(sample->values[0]))
            latest->currents[latest->current_count++] = (hal_current){sample->time_s, sample->values[0]};
        used += hal_sample_bytes(sample);
    }
}

/* Each sample holds until the next, or until it times out. Unknown unless most of the interval is covered. */
static double mean_current_a(const hal_latest *latest, double start_s, double end_s)
{
    if (!latest->current_count)
        return NAN;
    const hal_current last = latest->currents[latest->current_count - 1];
    if (end_s == start_s)
        return end_s - last.time_s <= latest->current_timeout_s ? last.current_a : NAN;
    double charge_as = 0, known_s = 0, next_s = end_s;
    for (int i = latest->current_count - 1; i >= 0; i--) {
        const hal_current one = latest->currents[i];
        const double held_s = fmax(0, fmin(next_s, one.time_s + latest->current_timeout_s) - fmax(one.time_s, start_s));
        charge_as += one.current_a * held_s;
        known_s += held_s;
        next_s = fmin(next_s, one.time_s);
    }
    return 2 * known_s >= end_s - start_s ? charge_as / known_s : NAN;
}

/* The nearest sample's: a device that sends a burst may put the current just after the voltages. */
static double current_at(const hal_latest *latest, double moment_s)
{
    if (!latest->current_count)
        return NAN;
    const hal_current *currents = latest->currents;
    int low = 0, high = latest->current_count - 1;
    while (low < high) {
        const int middle = low + (high - low) / 2;
        if (moment_s < (currents[middle].time_s + currents[middle + 1].time_s) / 2)
            high = middle;
        else
            low = middle + 1;
    }
    return fabs(currents[low].time_s - moment_s) <= latest->current_timeout_s ? currents[low].current_a : NAN;
}

/* Keeps the one that held at `time_s`. */
static void forget_currents_before(hal_latest *latest, double time_s)
{
    int old = 0;
    while (old + 1 < latest->current_count && latest->currents[old + 1].time_s < time_s)
        old++;
    latest->current_count -= old;
    memmove(latest->currents, latest->currents + old, (size_t)latest->current_count * sizeof(hal_current));
}

int hal_latest_take(hal_latest *latest, double start_s, double now_s, int fused, double *numbers, char *fresh)
{
    int total = 0;
    for (int quantity = 0; quantity < HAL_QUANTITIES; quantity++)
        total += latest->channels[quantity].count;
    double *values = numbers, *ages_s = values + total, *currents_a = ages_s + total;
    for (int quantity = 0; quantity < HAL_QUANTITIES; quantity++) {
        for (int i = 0; i < latest->channels[quantity].count; i++) {
            hal_reading *reading = &latest->channels[quantity].readings[i];
            const double age_s = now_s - reading->time_s;
            *values++ = reading->fresh || age_s <= latest->voltage_timeout_s ? reading->value : NAN;
            *ages_s++ = age_s;
            *fresh++ = (char)reading->fresh;
            reading->fresh = 0;
            if (quantity == fused)
                *currents_a++ = current_at(latest, reading->time_s);
        }
    }
    latest->mean_current_a = mean_current_a(latest, start_s, now_s);
    latest->current_age_s = latest->current_count ? now_s - latest->currents[latest->current_count - 1].time_s : NAN;
    hal_reading *count = &latest->board_count;
    latest->board_soc = count->fresh || now_s - count->time_s <= latest->voltage_timeout_s ? count->value : NAN;
    count->fresh = 0;
    forget_currents_before(latest, now_s - LATE_VOLTAGE_S);
    return total;
}
