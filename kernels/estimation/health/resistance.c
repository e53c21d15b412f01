#include "estimation/health/resistance.h"
#include "maths.h"

#define LONGEST_PAIR_S 40.0
#define LEAST_STEP_C 0.1  /* a smaller step of current is mostly the sensor's noise */
#define STEP_ERROR 0.15   /* of the model's jump, since current and voltage are never read at quite one moment */
#define STEP_ERROR_S 10.0 /* that error doubles for readings this far apart */
#define DOUBLING_K 8.0    /* and this far from 25 degC */
#define DRIFT_PER_THROUGHPUT 0.03
#define LEAST_SOC 0.15     /* below it resistance climbs steeply, and differently in every cell */
#define MOST_FLAT_SOC 0.93 /* above it a flat curve rises into its knee, which no file places well enough */
#define UNANSWERED 0.8     /* of a step; a voltage that misses more was read before the current */
#define GATE 3.0

void bms_resistance_reset(bms_resistance *filter, int cell, const bms_tuning *tuning)
{
    filter->variance[cell] = square(2.0 * tuning->ohmic_error);
    filter->pace.since_s[cell] = 2.0 * LONGEST_PAIR_S;
}

BMS_VECTORISED void bms_resistance_step(bms_resistance *restrict filter, const bms_tick *restrict tick,
                                        const bms_readings *restrict readings, const double *restrict unloaded_v,
                                        int flat)
{
    bms_span span;
    bms_lanes apart_s;
    bms_pace_due(&filter->pace, tick, readings, 0.0, &span, apart_s);
    const bms_tuning *tuning = tick->tuning;
    double file_ohm = tuning->ohmic_ohm * tick->operating.resistance_factor;
    double least_v = !within(tick->operating.soc, LEAST_SOC, flat ? MOST_FLAT_SOC : 1.0)
                         ? INFINITY
                         : LEAST_STEP_C * tick->model->fresh.capacity_ah * file_ohm;
    /* The colder or hotter the cell, the less its resistance says about the one at 25 degC. */
    double step_error =
        STEP_ERROR * tick->operating.error_factor * (1.0 + square(tick->operating.warmth_k / DOUBLING_K));

    FOR_EACH_CELL(cell, readings->count) {
        double present = readings->present[cell], drop_v = file_ohm * readings->current_a[cell];
        double step_v = drop_v - filter->last_drop_v[cell];
        /* Such a reading is passed over once, and the next one completes the step. */
        int late = (fabs(step_v) >= least_v) & (filter->waited[cell] == 0.0) & (apart_s[cell] <= LONGEST_PAIR_S) &
                   ((unloaded_v[cell] - filter->last_v[cell]) * step_v > UNANSWERED * square(step_v));
        filter->waited[cell] += present * ((late ? 1.0 : 0.0) - filter->waited[cell]);
        present = late ? 0.0 : present;
        double innovation_v = filter->last_v[cell] - unloaded_v[cell] - filter->added[cell] * step_v;
        double variance = filter->variance[cell] + square(DRIFT_PER_THROUGHPUT) * span.throughput;
        double noise_v2 = 2.0 * square(tuning->voltage_noise_v) +
                          square(step_error * (1.0 + apart_s[cell] * (1.0 / STEP_ERROR_S)) * step_v);
        /* A jump beyond the gate counts as if it lay on it. */
        double total_v2 = larger(square(step_v) * variance + noise_v2, square(innovation_v * (1.0 / GATE)));
        double usable = ((apart_s[cell] <= LONGEST_PAIR_S) & (fabs(step_v) >= least_v)) ? present : 0.0;
        double gain = usable * variance * step_v / total_v2;
        filter->added[cell] = clamp(filter->added[cell] + gain * innovation_v, -0.98, 100.0);
        filter->variance[cell] = variance * (1.0 - gain * step_v);
        filter->last_v[cell] += present * (unloaded_v[cell] - filter->last_v[cell]);
        filter->last_drop_v[cell] += present * step_v;
    }
}
