#include "estimation/condition_bank.h"
#include "estimation/kalman3.h"
#include "model/lookup.h"

#define X(i) observer->state[i][cell]
#define P(i, j) observer->covariance[i][j][cell]
#define SOC BMS_OBSERVER_SOC
#define BIAS BMS_OBSERVER_BIAS
#define OHMIC BMS_OBSERVER_OHMIC

#define CORRELATION_S 4.0    /* residuals closer together than this are taken to repeat each other */
#define MEMORY_SAMPLES 100.0 /* evidence fades back to the prior over this many */
#define LOG_FLOOR (-12.0)    /* below the leader, so that any condition can come back */
#define LOG_PRIOR_OTHER (-4.5)
#define LEAST_SOC 0.2
#define MOST_SOC 0.92
#define TEMPERING 0.3         /* of the log likelihood, so that no single step of current decides */
#define HEALTHY_SHARE 0.2     /* a sound cell may stray further from its file than a condition from its own model */
#define HEALTHY_ALLOWANCE 1.0 /* another condition must fit better by this many variances to gain on healthy */
#define UNKNOWN_LOSS 4.0      /* "unknown" gains on any condition whose residual exceeds this many variances */
#define LARGEST_LOSS 8.0
#define GATE 10.0           /* standard deviations; a residual beyond it counts as if it lay on it */
#define MOST_SOC_ERROR 0.05 /* an observer that is less sure would explain any condition by its SOC */
#define START_BIAS_V 0.02   /* the curve's error, before any reading */
#define OHMIC_TOLERANCE 0.4 /* a cell may differ from its file by this share of resistance and keep its condition */
#define QUIET_C 0.05        /* below this change of C-rate the conditions cannot be told apart */
#define EXCITED_C 0.25
#define SOC_VARIANCE_PER_S 1e-9
#define BIAS_V2_PER_S 2e-8
#define BIAS_TIME_S 3000.0
#define OHMIC_VARIANCE_PER_S 2e-6
#define SOC_TETHER 0.2 /* how far an observer may stray from the main filter */

BMS_VECTORISED void bms_condition_history_step(bms_condition_history *history, const bms_model *model,
                                               const bms_conditions *conditions, double dt_s, double current_a,
                                               double coldness_per_k)
{
    for (int index = 0; index < conditions->count; index++) {
        const bms_condition *ratio = &conditions->condition[index];
        diffusion_step(&model->negative, history->negative_ah[index], dt_s, current_a, coldness_per_k,
                       ratio->diffusivity_n);
        diffusion_step(&model->positive, history->positive_ah[index], dt_s, current_a, coldness_per_k,
                       ratio->diffusivity_p);
    }
}

static double log_prior(int index) { return index == 0 ? 0.0 : LOG_PRIOR_OTHER; }

BMS_INLINE void normalise(bms_condition_bank *bank, int first, int end, int hypotheses)
{
    bms_lanes leader, total;
    for (int cell = first; cell < end; cell++) {
        leader[cell] = bank->log_weight[0][cell];
        total[cell] = 0.0;
    }
    for (int index = 1; index < hypotheses; index++)
        for (int cell = first; cell < end; cell++)
            leader[cell] = larger(leader[cell], bank->log_weight[index][cell]);
    for (int index = 0; index < hypotheses; index++)
        for (int cell = first; cell < end; cell++) {
            bank->log_weight[index][cell] = larger(bank->log_weight[index][cell] - leader[cell], LOG_FLOOR);
            bank->probability[index][cell] = fast_exp(bank->log_weight[index][cell]);
            total[cell] += bank->probability[index][cell];
        }
    for (int index = 0; index < hypotheses; index++)
        for (int cell = first; cell < end; cell++)
            bank->probability[index][cell] /= total[cell];
}

void bms_condition_bank_reset(bms_condition_bank *bank, int cell, const bms_conditions *conditions)
{
    for (int index = 0; index <= conditions->count; index++)
        bank->log_weight[index][cell] = log_prior(index);
    normalise(bank, cell, cell + 1, conditions->count + 1);
}

void bms_condition_bank_place(bms_condition_bank *bank, int cell, double soc, double variance)
{
    const double start[BMS_OBSERVER_STATES] = {[SOC] = soc};
    const double variances[BMS_OBSERVER_STATES] = {[SOC] = smaller(variance, square(MOST_SOC_ERROR)),
                                                   [BIAS] = square(START_BIAS_V),
                                                   [OHMIC] = square(OHMIC_TOLERANCE)};
    for (bms_observer *observer = bank->observer; observer < bank->observer + BMS_MAX_CONDITIONS; observer++)
        for (int i = 0; i < BMS_OBSERVER_STATES; i++) {
            X(i) = start[i];
            for (int j = 0; j < BMS_OBSERVER_STATES; j++)
                P(i, j) = i == j ? variances[i] : 0.0;
        }
}

/* What the conditions have in common at one reading. */
typedef struct {
    bms_lanes unexplained_v; /* the reading, less the terms that no condition changes */
    bms_lanes noise_v2, correlated_readings, evidence, ohmic_v, slope_v;
    bms_lanes per_ah, per_ah_n, per_ah_p;
} common_parts;

BMS_INLINE void find_common(const bms_tick *restrict tick, const bms_readings *restrict readings,
                            const bms_believed_cells *restrict cells, const double *restrict stands_for_s,
                            common_parts *restrict common)
{
    const bms_tuning *restrict tuning = tick->tuning;
    const bms_operating_point *operating = &tick->operating;
    soc_values at;
    bms_look_up_soc(tick, cells->soc, readings->count, &at);
    FOR_EACH_CELL(cell, readings->count) {
        double soc = cells->soc[cell], current_a = readings->current_a[cell];
        double lagged_v = at.lagged_v[cell];
        double ohmic_v = tuning->ohmic_ohm * operating->resistance_factor * current_a;
        common->unexplained_v[cell] = readings->voltage_v[cell] + lagged_v +
                                      readings->ohmic[cell] * at.ohmic_ohm[cell] * current_a - at.shift_v[cell];
        common->noise_v2[cell] =
            square(tuning->voltage_noise_v) + square(tuning->fast_floor_v) +
            square(tuning->fast_error * operating->error_factor) * (square(ohmic_v) + square(lagged_v)) +
            square(at.load_error[cell] * ohmic_v);
        common->ohmic_v[cell] = ohmic_v;
        common->slope_v[cell] = at.slope_v[cell];
        common->correlated_readings[cell] = larger(CORRELATION_S / larger(stands_for_s[cell], 1e-3), 1.0);
        common->per_ah[cell] = 1.0 / cells->capacity_ah[cell];
        common->per_ah_n[cell] = 1.0 / cells->negative_ah[cell];
        common->per_ah_p[cell] = 1.0 / cells->positive_ah[cell];
        /* Under a steady load, any condition can be mistaken for an error of SOC or of the curve. */
        double excitation = clamp(
            (fabs(current_a - operating->recent_a) * common->per_ah[cell] - QUIET_C) / (EXCITED_C - QUIET_C), 0.0, 1.0);
        /* At the ends of the window a small error in SOC outweighs any condition. */
        double inside = clamp(smaller(soc - LEAST_SOC, MOST_SOC - soc) * 20.0, 0.0, 1.0);
        common->evidence[cell] = readings->present[cell] * excitation * inside / common->correlated_readings[cell];
    }
}

/* Corrects one condition's observer, and gives each cell's squared residual in variances. */
BMS_INLINE void observe(bms_observer *restrict observer, const bms_tick *restrict tick,
                        const bms_readings *restrict readings, const bms_believed_cells *restrict cells,
                        const common_parts *restrict common, bms_span span, bms_condition ratio, double lead_n_ah,
                        double lead_p_ah, double *restrict loss)
{
    const bms_model *model = tick->model;
    double slowness_n = model->fresh.negative_ah / ratio.rate_n, slowness_p = model->fresh.positive_ah / ratio.rate_p;
    double tolerance = larger(OHMIC_TOLERANCE, 2.0 * tick->tuning->ohmic_error) * tick->operating.error_factor;
    double bias_kept = fast_exp(-span.dt_s / BIAS_TIME_S);
    double dt_s = smaller(span.dt_s, BIAS_TIME_S);
    double bias_v2 = BIAS_V2_PER_S * dt_s + square(tick->tuning->drop_error * tick->operating.error_factor) *
                                                span.stress_v2s * (2.0 / tick->tuning->transient_time_s);

    bms_lanes surface_n, surface_p, anode_v, cathode_v, kinetic_v;
    FOR_EACH_CELL(cell, readings->count) {
        double charge_ah = net_charge_ah(&span, cells->offset_a[cell]);
        X(SOC) = clamp(X(SOC) - charge_ah * common->per_ah[cell], cells->soc[cell] - SOC_TETHER,
                       cells->soc[cell] + SOC_TETHER);
        kalman3_decay(observer->state, observer->covariance, cell, BIAS, bias_kept);
        P(SOC, SOC) += P(SOC, SOC) < square(MOST_SOC_ERROR) ? SOC_VARIANCE_PER_S * dt_s : 0.0;
        P(BIAS, BIAS) += bias_v2;
        P(OHMIC, OHMIC) += P(OHMIC, OHMIC) < square(OHMIC_TOLERANCE) ? OHMIC_VARIANCE_PER_S * dt_s : 0.0;

        double left_ah = X(SOC) * cells->capacity_ah[cell];
        surface_n[cell] = cells->theta_n_empty[cell] + (left_ah - lead_n_ah) * common->per_ah_n[cell];
        surface_p[cell] =
            cells->theta_p_full[cell] + (cells->capacity_ah[cell] - left_ah + lead_p_ah) * common->per_ah_p[cell];
    }
    bms_look_up_ocp(&model->negative, surface_n, readings->count, anode_v);
    bms_look_up_ocp(&model->positive, surface_p, readings->count, cathode_v);

    FOR_EACH_CELL(cell, readings->count) {
        double current_a = readings->current_a[cell];
        double drive_n = readings->negative_per_a[cell] * slowness_n * common->per_ah_n[cell] * current_a;
        double drive_p = readings->positive_per_a[cell] * slowness_p * common->per_ah_p[cell] * current_a;
        kinetic_v[cell] = readings->kinetic_v[cell] * both_kinetics(drive_n, surface_n[cell], drive_p, surface_p[cell]);
    }

    FOR_EACH_CELL(cell, readings->count) {
        double volts_by[BMS_OBSERVER_STATES] = {
            [SOC] = common->slope_v[cell], [BIAS] = 1.0, [OHMIC] = -common->ohmic_v[cell]};
        double residual_v = common->unexplained_v[cell] - cathode_v[cell] + anode_v[cell] - X(BIAS) -
                            volts_by[OHMIC] * X(OHMIC) + kinetic_v[cell];

        double shared[BMS_OBSERVER_STATES], state_v2 = kalman3_project(observer->covariance, cell, volts_by, shared);
        double weight =
            readings->present[cell] / larger(state_v2 + common->noise_v2[cell] * common->correlated_readings[cell],
                                             1.0 / square(GATE) * square(residual_v));
        kalman3_correct(observer->state, observer->covariance, cell, shared, weight, residual_v);
        X(OHMIC) = clamp(X(OHMIC), -tolerance, tolerance);
        loss[cell] = square(residual_v) / (state_v2 + common->noise_v2[cell]);
    }
}

BMS_INLINE void add_evidence(double *log_weight, int count, const double *evidence, const double *loss, double share,
                             double allowance, double prior)
{
    FOR_EACH_CELL(cell, count)
        log_weight[cell] +=
            evidence[cell] * (0.5 * TEMPERING * (allowance - smaller(share * loss[cell], LARGEST_LOSS)) +
                              (prior - log_weight[cell]) / MEMORY_SAMPLES);
}

BMS_VECTORISED void bms_condition_bank_step(bms_condition_bank *bank, const bms_tick *tick,
                                            const bms_readings *readings, double interval_s,
                                            const bms_conditions *conditions, const bms_condition_history *history,
                                            const bms_believed_cells *cells)
{
    bms_span span;
    bms_lanes stands_for_s, loss;
    common_parts common;
    if (!bms_pace_due(&bank->pace, tick, readings, interval_s, &span, stands_for_s))
        return;
    find_common(tick, readings, cells, stands_for_s, &common);
    for (int index = 0; index < conditions->count; index++) {
        observe(&bank->observer[index], tick, readings, cells, &common, span, conditions->condition[index],
                sum_of_modes(history->negative_ah[index]), sum_of_modes(history->positive_ah[index]), loss);
        add_evidence(bank->log_weight[index], readings->count, common.evidence, loss, index == 0 ? HEALTHY_SHARE : 1.0,
                     index == 0 ? HEALTHY_ALLOWANCE : 0.0, log_prior(index));
    }
    FOR_EACH_CELL(cell, readings->count)
        loss[cell] = UNKNOWN_LOSS;
    add_evidence(bank->log_weight[conditions->count], readings->count, common.evidence, loss, 1.0, 0.0,
                 LOG_PRIOR_OTHER);
    normalise(bank, 0, readings->count, conditions->count + 1);
}
