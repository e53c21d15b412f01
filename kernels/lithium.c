#include "lithium.h"
#include "model_terms.h"

#define X(i) filter->state[i][cell]
#define P(i, j) filter->covariance[i][j][cell]
#define THETA BMS_LITHIUM_THETA_N
#define AMOUNT BMS_LITHIUM_AMOUNT
#define SLOW BMS_LITHIUM_SLOW
#define SLOPE_SPAN 0.02
#define AMOUNT_VARIANCE_PER_TRAVEL 1e-5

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

BMS_INLINE double slope_v(const bms_electrode *electrode, double theta)
{
    return (ocp_v(electrode, theta + SLOPE_SPAN) - ocp_v(electrode, theta - SLOPE_SPAN)) * (0.5 / SLOPE_SPAN);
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
    const bms_moment *moment = &tick->moment;
    double per_ah_n = 1.0 / model->fresh.negative_ah, per_ah_p = 1.0 / model->fresh.positive_ah;
    double p_by_amount = model->fresh.lithium_ah * per_ah_p, p_by_theta = -model->fresh.negative_ah * per_ah_p;
    double soc_per_theta = model->fresh.negative_ah / model->fresh.capacity_ah;
    double kept = fast_exp(-span.travel / tuning->slow_travel - span.dt_s / tuning->slow_time_s);
    double growth = 1.0 + 0.2 * span.travel;
    /* This filter has no state for the sensor's offset, so an hour's worth of it counts as noise every hour. */
    double count_variance =
        square(per_ah_n) * (span.charge_variance_ah2 + square(tuning->offset_a) * span.dt_s / SECONDS_PER_HOUR);

    FOR_EACH_CELL(cell, readings->count) {
        X(THETA) = clamp(X(THETA) - span.charge_ah * per_ah_n, -0.05, 1.05);
        X(SLOW) *= kept;
        FOR_RANGE(i, 0, BMS_LITHIUM_STATES) {
            P(i, SLOW) *= kept;
            P(SLOW, i) *= kept;
        }
        P(THETA, THETA) += count_variance;
        P(AMOUNT, AMOUNT) += AMOUNT_VARIANCE_PER_TRAVEL * span.travel;
        P(SLOW, SLOW) += 1.0 - square(kept);

        double current_a = readings->current_a[cell], theta_p = p_by_amount * X(AMOUNT) + p_by_theta * X(THETA);
        double surface_n = X(THETA) - moment->lead_n_ah * per_ah_n, surface_p = theta_p + moment->lead_p_ah * per_ah_p;
        double soc = (X(THETA) - model->fresh.theta_n_empty) * soc_per_theta;
        double drop_v = prompt_drop_v(model, rates_of(readings, cell), current_a, soc, surface_n, surface_p, 1.0, 1.0) +
                        lagged_drop_v(model, moment->lag_a, soc);
        double slope_n_v = slope_v(&model->negative, surface_n), slope_p_v = slope_v(&model->positive, surface_p);
        double volts_by[BMS_LITHIUM_STATES] = {slope_p_v * p_by_theta - slope_n_v, slope_p_v * p_by_amount,
                                               over_soc(tuning->ocv_error_v, soc)};
        double innovation_v = readings->voltage_v[cell] - ocp_v(&model->positive, surface_p) +
                              ocp_v(&model->negative, surface_n) + drop_v - volts_by[SLOW] * X(SLOW) -
                              resting_shift_v(model, moment, soc);

        double shared[BMS_LITHIUM_STATES], state_v2 = 0.0;
        FOR_RANGE(i, 0, BMS_LITHIUM_STATES) {
            shared[i] = 0.0;
            FOR_RANGE(j, 0, BMS_LITHIUM_STATES)
                shared[i] += P(i, j) * volts_by[j];
            state_v2 += volts_by[i] * shared[i];
        }
        double error_v2 = square(tuning->voltage_noise_v) + square(tuning->fast_floor_v) +
                          square(moment->doubt * tuning->ohmic_error * drop_v);
        double votes = larger(tuning->transient_time_s / larger(stands_for_s[cell], 1e-3), 1.0);
        /* A reading beyond the gate counts as if it lay on it. */
        double variance_v2 = larger(state_v2 + error_v2 * votes, square(innovation_v / tuning->gate));
        double weight = readings->present[cell] / variance_v2;
        FOR_RANGE(i, 0, BMS_LITHIUM_STATES) {
            X(i) += shared[i] * weight * innovation_v;
            FOR_RANGE(j, 0, BMS_LITHIUM_STATES)
                P(i, j) -= shared[i] * shared[j] * weight;
        }
        X(AMOUNT) = clamp(X(AMOUNT), 0.3, 1.3);
        double least_error =
            smaller(sqrt(error_v2 + square(volts_by[SLOW])) / larger(fabs(volts_by[AMOUNT] * X(AMOUNT)), 1e-9), 1.0);
        /* The best of the recent operating points is what the estimate rests on. */
        filter->least_error[cell] = smaller(filter->least_error[cell] * growth, least_error);
    }
}
