#include "estimation/health/lithium.h"
#include "estimation/kalman3.h"
#include "model/lookup.h"

#define X(i) filter->state[i][cell]
#define P(i, j) filter->covariance[i][j][cell]
#define THETA BMS_LITHIUM_THETA_N
#define AMOUNT BMS_LITHIUM_AMOUNT
#define SLOW BMS_LITHIUM_SLOW
#define BOUND_GROWTH 0.2 /* for each unit of throughput, since a good operating point goes stale */
#define SLOPE_SPAN 0.02
#define AMOUNT_VARIANCE_PER_THROUGHPUT 1e-5

void bms_lithium_reset(bms_lithium *filter, int cell, double error)
{
    X(AMOUNT) = 1.0;
    P(AMOUNT, AMOUNT) = square(error);
    filter->least_error[cell] = error;
}

void bms_lithium_place(bms_lithium *filter, int cell, const bms_model *model, double theta_p, double variance)
{
    double by_amount = model->fresh.lithium_ah / model->fresh.negative_ah;
    double by_theta_p = model->fresh.positive_ah / model->fresh.negative_ah;
    X(THETA) = by_amount * X(AMOUNT) - by_theta_p * theta_p;
    X(SLOW) = 0.0;
    P(THETA, THETA) = square(by_amount) * P(AMOUNT, AMOUNT) + square(by_theta_p) * variance;
    P(THETA, AMOUNT) = P(AMOUNT, THETA) = by_amount * P(AMOUNT, AMOUNT);
    P(THETA, SLOW) = P(SLOW, THETA) = P(AMOUNT, SLOW) = P(SLOW, AMOUNT) = 0.0;
    P(SLOW, SLOW) = 1.0;
}

BMS_VECTORISED void bms_lithium_step(bms_lithium *restrict filter, const bms_tick *restrict tick,
                                     const bms_readings *restrict readings, double interval_s)
{
    bms_span span;
    bms_lanes stands_for_s;
    if (!bms_pace_due(&filter->pace, tick, readings, interval_s, &span, stands_for_s))
        return;
    const bms_model *model = tick->model;
    const bms_tuning *tuning = tick->tuning;
    const bms_operating_point *operating = &tick->operating;
    double per_ah_n = 1.0 / model->fresh.negative_ah, per_ah_p = 1.0 / model->fresh.positive_ah;
    double p_by_amount = model->fresh.lithium_ah * per_ah_p, p_by_theta = -model->fresh.negative_ah * per_ah_p;
    double soc_per_theta = model->fresh.negative_ah / model->fresh.capacity_ah;
    double kept = fast_exp(-span.throughput / tuning->slow_throughput - span.dt_s / tuning->slow_time_s);
    double growth = 1.0 + BOUND_GROWTH * span.throughput;
    /* This filter has no state for the sensor's offset, so an hour's worth of it counts as noise every hour. */
    double count_variance =
        square(per_ah_n) * (span.charge_variance_ah2 + square(tuning->offset_a) * span.dt_s / SECONDS_PER_HOUR);

    bms_lanes soc;
    three_points negative, positive;
    soc_values at;
    FOR_EACH_CELL(cell, readings->count) {
        X(THETA) = clamp(X(THETA) - span.charge_ah * per_ah_n, -0.05, 1.05);
        kalman3_decay(filter->state, filter->covariance, cell, SLOW, kept);
        P(THETA, THETA) += count_variance;
        P(AMOUNT, AMOUNT) += AMOUNT_VARIANCE_PER_THROUGHPUT * span.throughput;
        P(SLOW, SLOW) += 1.0 - square(kept);

        negative.theta[cell] = X(THETA) - operating->lead_n_ah * per_ah_n;
        positive.theta[cell] = p_by_amount * X(AMOUNT) + p_by_theta * X(THETA) + operating->lead_p_ah * per_ah_p;
        negative.step[cell] = positive.step[cell] = SLOPE_SPAN;
        soc[cell] = (X(THETA) - model->fresh.theta_n_empty) * soc_per_theta;
    }
    bms_look_up_three(&model->negative, readings->count, &negative);
    bms_look_up_three(&model->positive, readings->count, &positive);
    bms_look_up_soc(tick, soc, readings->count, &at);

    FOR_EACH_CELL(cell, readings->count) {
        double drop_v =
            at.lagged_v[cell] + prompt_drop_v(rates_of(readings, cell), readings->current_a[cell], at.ohmic_ohm[cell],
                                              negative.theta[cell], positive.theta[cell], 1.0, 1.0);
        double slope_n_v = (negative.above_v[cell] - negative.below_v[cell]) * (0.5 / SLOPE_SPAN);
        double slope_p_v = (positive.above_v[cell] - positive.below_v[cell]) * (0.5 / SLOPE_SPAN);
        double volts_by[BMS_LITHIUM_STATES] = {slope_p_v * p_by_theta - slope_n_v, slope_p_v * p_by_amount,
                                               at.ocv_error_v[cell]};
        double innovation_v = readings->voltage_v[cell] - positive.middle_v[cell] + negative.middle_v[cell] + drop_v -
                              volts_by[SLOW] * X(SLOW) - at.shift_v[cell];

        double shared[BMS_LITHIUM_STATES], state_v2 = kalman3_project(filter->covariance, cell, volts_by, shared);
        double error_v2 = square(tuning->voltage_noise_v) + square(tuning->fast_floor_v) +
                          square(operating->error_factor * tuning->ohmic_error * drop_v);
        double correlated_readings = larger(tuning->transient_time_s / larger(stands_for_s[cell], 1e-3), 1.0);
        /* A reading beyond the gate counts as if it lay on it. */
        double variance_v2 = larger(state_v2 + error_v2 * correlated_readings, square(innovation_v / tuning->gate));
        double weight = readings->present[cell] / variance_v2;
        kalman3_correct(filter->state, filter->covariance, cell, shared, weight, innovation_v);
        X(AMOUNT) = clamp(X(AMOUNT), 0.3, 1.3);
        double least_error =
            smaller(sqrt(error_v2 + square(volts_by[SLOW])) / larger(fabs(volts_by[AMOUNT] * X(AMOUNT)), 1e-9), 1.0);
        /* The best of the recent operating points is what the estimate rests on. */
        filter->least_error[cell] = smaller(filter->least_error[cell] * growth, least_error);
    }
}
