/* The per-sample steps of the sigma-point filter. */
#include "estimation/soc/spkf_internal.h"
#include "model/lookup.h"

#define SIGMA_STEP 1.7320508075688772 /* the central-difference step that suits a Gaussian */

/* No cell lies beyond these. They only keep the arithmetic sound on absurd readings. */
#define LEAST_THETA (-0.05)
#define MOST_THETA 1.05
#define LEAST_GAIN 0.6
#define MOST_GAIN 3.0
#define LEAST_ADDED (-0.95)
#define MOST_ADDED 20.0
#define MOST_MISFIT 100.0

/* The covariance after state `to` gains `amount` times state `from`. */
BMS_INLINE void shear(bms_spkf *filter, int cell, int to, int from, double amount)
{
    P(to, to) += amount * (2.0 * P(to, from) + amount * P(from, from));
    FOR_RANGE(other, 0, BMS_STATES)
        if (other != to)
            P(to, other) += amount * P(from, other);
}

BMS_INLINE void fade(bms_spkf *filter, int cell, int state, double kept, double added_variance)
{
    X(state) *= kept;
    FOR_RANGE(other, 0, BMS_STATES)
        P(state, other) *= kept;
    P(state, state) = P(state, state) * kept + added_variance;
}

/* Process noise: a random walk that regains a share of its prior variance, and never passes it. */
BMS_INLINE void add_process_noise(bms_spkf *filter, int cell, int state, double prior_variance, double share)
{
    P(state, state) += share * larger(prior_variance - P(state, state), 0.0);
}

BMS_INLINE void predict(bms_spkf *restrict filter, int count, const bms_tick *restrict tick, bms_span span)
{
    const bms_tuning *tuning = tick->tuning;
    double hours = span.dt_s / SECONDS_PER_HOUR, error_factor2 = square(tick->operating.error_factor);
    double per_ah_n = -1.0 / tick->model->fresh.negative_ah, per_ah_p = 1.0 / tick->model->fresh.positive_ah;
    double slow_kept = fast_exp(-span.throughput / tuning->slow_throughput - span.dt_s / tuning->slow_time_s);
    double transient_kept = fast_exp(-span.dt_s / tuning->transient_time_s);
    double transient_v2 = (1.0 - square(transient_kept)) * error_factor2 * square(tuning->drop_error) *
                          span.stress_v2s / larger(span.dt_s, 1e-9);
    double hysteresis_kept = fast_exp(-tuning->branch_settling * span.saturation - span.throughput);
    double hysteresis_variance = (1.0 - square(hysteresis_kept)) * square(tuning->branch_error) +
                                 smaller(span.throughput / tuning->hysteresis_throughput, 1.0);
    double offset_share = smaller(span.dt_s / tuning->offset_drift_s, 1.0);
    double resistance_share = smaller(span.throughput / tuning->resistance_throughput, 1.0);
    double wear_share = smaller(span.throughput / tuning->wear_throughput, 1.0),
           wear_variance = square(tuning->capacity_error);
    double lithium_variance = wear_share * wear_variance;

    FOR_EACH_CELL(cell, count) {
        double charge_ah = span.charge_ah - X(BMS_OFFSET) * hours;
        double step_n = X(BMS_GAIN_N) * per_ah_n, step_p = X(BMS_GAIN_P) * per_ah_p;
        /* Both electrodes stop when one runs out. Stopping only that one would make or destroy lithium. */
        double ah_n = 1.0 / step_n, ah_p = 1.0 / step_p;
        charge_ah =
            clamp(charge_ah, larger((MOST_THETA - X(BMS_THETA_N)) * ah_n, (LEAST_THETA - X(BMS_THETA_P)) * ah_p),
                  smaller((LEAST_THETA - X(BMS_THETA_N)) * ah_n, (MOST_THETA - X(BMS_THETA_P)) * ah_p));
        X(BMS_THETA_N) = clamp(X(BMS_THETA_N) + step_n * charge_ah, LEAST_THETA, MOST_THETA);
        X(BMS_THETA_P) = clamp(X(BMS_THETA_P) + step_p * charge_ah, LEAST_THETA, MOST_THETA);
        shear(filter, cell, BMS_THETA_N, BMS_GAIN_N, per_ah_n * charge_ah);
        shear(filter, cell, BMS_THETA_P, BMS_GAIN_P, per_ah_p * charge_ah);
        shear(filter, cell, BMS_THETA_N, BMS_OFFSET, -step_n * hours);
        shear(filter, cell, BMS_THETA_P, BMS_OFFSET, -step_p * hours);
        P(BMS_THETA_N, BMS_THETA_N) += step_n * step_n * span.charge_variance_ah2 + lithium_variance;
        P(BMS_THETA_N, BMS_THETA_P) += step_n * step_p * span.charge_variance_ah2;
        P(BMS_THETA_P, BMS_THETA_P) += step_p * step_p * span.charge_variance_ah2;

        add_process_noise(filter, cell, BMS_GAIN_N, wear_variance, wear_share);
        add_process_noise(filter, cell, BMS_GAIN_P, wear_variance, wear_share);
        add_process_noise(filter, cell, BMS_OFFSET, square(tuning->offset_a), offset_share);
        /* A sensor that has proved worse than it was said to be is failing, and may soon drift as far again. */
        add_process_noise(filter, cell, BMS_OFFSET,
                          square(larger(fabs(X(BMS_OFFSET)) - tuning->failing_offset_errors * tuning->offset_a, 0.0)),
                          smaller(span.dt_s / tuning->failing_time_s, 1.0));
        add_process_noise(filter, cell, BMS_OHMIC, error_factor2 * square(tuning->ohmic_error), resistance_share);
        add_process_noise(filter, cell, BMS_LAGGED, error_factor2 * square(tuning->lagged_error), resistance_share);
        add_process_noise(filter, cell, BMS_LEVEL, square(tuning->level_error_v), offset_share);
        fade(filter, cell, BMS_HYSTERESIS, hysteresis_kept, hysteresis_variance);
        fade(filter, cell, BMS_SLOW, slow_kept, 1.0 - square(slow_kept));
        fade(filter, cell, BMS_TRANSIENT, transient_kept, transient_v2);
    }
}

/* One electrode's three sigma points, as a mean, a slope, and the bend that a slope cannot express. */
typedef struct {
    double mean_v, slope_v, bend_v;
} sigma_points;

BMS_INLINE sigma_points summed_up(const three_points *points, int cell)
{
    double middle_v = points->middle_v[cell], above_v = points->above_v[cell], below_v = points->below_v[cell];
    double curve_v = (above_v + below_v - 2.0 * middle_v) * (1.0 / 6.0);
    return (sigma_points){middle_v + curve_v, 0.5 * (above_v - below_v) / points->step[cell],
                          sqrt(2.0) * fabs(curve_v)};
}

/* `shared` is the covariance of state and reading, and `weight` one over the reading's variance, or 0 to ignore it. */
BMS_INLINE void correct(bms_spkf *filter, int cell, const double *shared, double weight, double innovation)
{
    FOR_RANGE(i, 0, BMS_STATES) {
        double gain = shared[i] * weight;
        X(i) += gain * innovation;
        FOR_RANGE(j, i, BMS_STATES)
            P(i, j) -= gain * shared[j];
    }
    X(BMS_GAIN_N) = clamp(X(BMS_GAIN_N), LEAST_GAIN, MOST_GAIN);
    X(BMS_GAIN_P) = clamp(X(BMS_GAIN_P), LEAST_GAIN, MOST_GAIN);
    X(BMS_OHMIC) = clamp(X(BMS_OHMIC), LEAST_ADDED, MOST_ADDED);
    X(BMS_LAGGED) = clamp(X(BMS_LAGGED), LEAST_ADDED, MOST_ADDED);
    X(BMS_HYSTERESIS) = clamp(X(BMS_HYSTERESIS), -2.0, 2.0);
}

/* Both electrodes' sigma points, at their particles' surfaces. */
BMS_INLINE void spread(const bms_spkf *restrict filter, int count, const bms_tick *restrict tick, double lead_n,
                       double lead_p, three_points *restrict negative, three_points *restrict positive)
{
    const bms_model *model = tick->model;
    const bms_balance fresh = model->fresh;
    double reach_share = tick->tuning->sigma_reach_share,
           least_reach_ah = tick->tuning->least_sigma_reach * fresh.capacity_ah;
    double per_ah_n = 1.0 / fresh.negative_ah, per_ah_p = 1.0 / fresh.positive_ah;
    FOR_EACH_CELL(cell, count) {
        double surface_n = X(BMS_THETA_N) + lead_n * X(BMS_GAIN_N), surface_p = X(BMS_THETA_P) + lead_p * X(BMS_GAIN_P);
        /* A point on the steep end of the curve, where the cell plainly is not, would push the estimate away. */
        double to_end_ah = smaller((surface_n - filter->theta_n_empty[cell]) * fresh.negative_ah,
                                   (surface_p - filter->theta_p_full[cell]) * fresh.positive_ah);
        double reach_ah = larger(reach_share * to_end_ah, least_reach_ah);
        negative->theta[cell] = surface_n;
        positive->theta[cell] = surface_p;
        negative->step[cell] =
            smaller(SIGMA_STEP * sqrt(larger(P(BMS_THETA_N, BMS_THETA_N), 1e-7)), reach_ah * per_ah_n);
        positive->step[cell] =
            smaller(SIGMA_STEP * sqrt(larger(P(BMS_THETA_P, BMS_THETA_P), 1e-7)), reach_ah * per_ah_p);
    }
    bms_look_up_three(&model->negative, count, negative);
    bms_look_up_three(&model->positive, count, positive);
}

/* What the filter expects of a block's readings. The update is many short loops, since a processor overlaps the cells
 * of a short loop and waits on each division of a long one. */
typedef struct {
    double lead_n, lead_p;
    soc_values at;
    bms_lanes prompt_v, resting_v, slope_n_v, slope_p_v, bend_v2;
    bms_lanes innovation_v, shared[BMS_STATES]; /* the reading's covariance with each state */
    bms_lanes state_v2, electrode_v2;           /* its covariance with what all states add to it, and the electrodes' */
} expectation;

BMS_INLINE void expect_electrodes(bms_spkf *restrict filter, const bms_tick *restrict tick,
                                  const bms_readings *restrict readings, expectation *restrict out)
{
    const bms_model *model = tick->model;
    const bms_tuning *restrict tuning = tick->tuning;
    const bms_operating_point *operating = &tick->operating;
    int count = readings->count;
    bms_lanes soc;
    three_points negative, positive;
    out->lead_n = -operating->lead_n_ah / model->fresh.negative_ah;
    out->lead_p = operating->lead_p_ah / model->fresh.positive_ah;
    FOR_EACH_CELL(cell, count)
        soc[cell] = charge_of(filter, cell, model).soc;
    bms_look_up_soc(tick, soc, count, &out->at);
    spread(filter, count, tick, out->lead_n, out->lead_p, &negative, &positive);
    FOR_EACH_CELL(cell, count)
        out->prompt_v[cell] =
            prompt_drop_v(rates_of(readings, cell), readings->current_a[cell], out->at.ohmic_ohm[cell],
                          negative.theta[cell], positive.theta[cell], X(BMS_GAIN_N), X(BMS_GAIN_P));
    double load_v = operating->error_factor * operating->usual_drop_v;
    FOR_EACH_CELL(cell, count) {
        sigma_points anode = summed_up(&negative, cell), cathode = summed_up(&positive, cell);
        out->resting_v[cell] = cathode.mean_v - anode.mean_v;
        out->slope_n_v[cell] = anode.slope_v;
        out->slope_p_v[cell] = cathode.slope_v;
        out->bend_v2[cell] = square(anode.bend_v + cathode.bend_v);

        /* Where the curve's error grows, the added part is new and tells nothing about the old. */
        double misfit_inflation = larger(filter->misfit[cell] * tuning->misfit_inflation, 1.0);
        double slow_v =
            sqrt(square(out->at.ocv_error_v[cell]) * misfit_inflation + square(out->at.load_error[cell] * load_v) +
                 square(operating->temperature_error_v) + tuning->bend_share * out->bend_v2[cell]);
        double slow_kept = smaller(filter->slow_v[cell] / slow_v, 1.0);
        fade(filter, cell, BMS_SLOW, slow_kept, 1.0 - square(slow_kept));
        filter->slow_v[cell] = slow_v;
    }
}

BMS_INLINE void expect_readings(bms_spkf *restrict filter, const bms_tick *restrict tick,
                                const bms_readings *restrict readings, expectation *restrict out)
{
    const bms_tuning *restrict tuning = tick->tuning;
    const bms_operating_point *operating = &tick->operating;
    double ohmic_ohm = tuning->ohmic_ohm * operating->resistance_factor;
    FOR_EACH_CELL(cell, readings->count) {
        double drop_v = out->prompt_v[cell] + out->at.lagged_v[cell];
        double volts_by[BMS_STATES] = {
            [BMS_THETA_N] = -out->slope_n_v[cell],
            [BMS_THETA_P] = out->slope_p_v[cell],
            [BMS_GAIN_N] = -out->slope_n_v[cell] * out->lead_n,
            [BMS_GAIN_P] = out->slope_p_v[cell] * out->lead_p,
            [BMS_OFFSET] = ohmic_ohm + tuning->lagged_ohm,
            [BMS_OHMIC] = -ohmic_ohm * readings->current_a[cell],
            [BMS_LAGGED] = -out->at.lagged_v[cell],
            [BMS_HYSTERESIS] = out->at.hysteresis_v[cell] * operating->hysteresis_factor,
            [BMS_SLOW] = filter->slow_v[cell],
            [BMS_TRANSIENT] = 1.0,
            [BMS_LEVEL] = 1.0,
        };
        double expected_v =
            out->resting_v[cell] + out->at.shift_v[cell] - drop_v - tuning->lagged_ohm * operating->offset_a;
        FOR_RANGE(i, ELECTRODE_STATES, BMS_STATES)
            expected_v += volts_by[i] * X(i);
        out->innovation_v[cell] = readings->voltage_v[cell] - expected_v;
        double diffusion_v = volts_by[BMS_GAIN_N] * X(BMS_GAIN_N) + volts_by[BMS_GAIN_P] * X(BMS_GAIN_P);
        double unloaded_v = readings->voltage_v[cell] + drop_v - diffusion_v;
        filter->unloaded_v[cell] += readings->present[cell] * (unloaded_v - filter->unloaded_v[cell]);

        double state_v2 = 0.0;
        FOR_RANGE(i, 0, BMS_STATES) {
            double shared = P(i, 0) * volts_by[0];
            FOR_RANGE(j, 1, BMS_STATES)
                shared += P(i, j) * volts_by[j];
            state_v2 += volts_by[i] * shared;
            out->shared[i][cell] = shared;
            if (i == ELECTRODE_STATES - 1)
                out->electrode_v2[cell] = state_v2;
        }
        out->state_v2[cell] = larger(state_v2, 0.0);
    }
}

/* Gates each reading, and gives one over its variance, or 0 to ignore it. */
BMS_INLINE void weigh(bms_spkf *restrict filter, const bms_tick *restrict tick, const bms_readings *restrict readings,
                      const double *restrict stands_for_s, const expectation *restrict expected,
                      double *restrict weight)
{
    const bms_tuning *restrict tuning = tick->tuning;
    FOR_EACH_CELL(cell, readings->count) {
        double present = readings->present[cell], innovation_v = expected->innovation_v[cell];
        double other_v2 = expected->state_v2[cell] + square(tuning->voltage_noise_v) + expected->bend_v2[cell];
        /* Model error is not white: readings closer together than its correlation time count as one. */
        double fast_v2 =
            square(tuning->fast_floor_v) + square(tuning->fast_error * tick->operating.error_factor) *
                                               (square(expected->prompt_v[cell]) + square(expected->at.lagged_v[cell]));
        double model_v2 = fast_v2 * larger(filter->misfit[cell], 1.0);
        double independent_s = clamp(stands_for_s[cell], 1e-3, tuning->fast_time_s);
        double gate_v2 = square(tuning->gate) * (other_v2 + model_v2);
        double accepted = square(innovation_v) <= gate_v2 ? present : 0.0;
        weight[cell] = accepted * independent_s / (other_v2 * independent_s + model_v2 * tuning->fast_time_s);

        double surprise = smaller(square(innovation_v), gate_v2) / (other_v2 + fast_v2);
        /* A cell at rest says little about its model, so rest does not wash the misfit out. */
        double activity = 1.0 - square(tuning->fast_floor_v) / fast_v2;
        double memory =
            activity * smaller(stands_for_s[cell] * (1.0 / tuning->misfit_time_s), tuning->most_misfit_share);
        filter->misfit[cell] = smaller(filter->misfit[cell] + memory * (surprise - filter->misfit[cell]), MOST_MISFIT);
        filter->innovation_v[cell] += present * (innovation_v - filter->innovation_v[cell]);
        filter->refusals[cell] = (1.0 - accepted) * (filter->refusals[cell] + present);
        filter->refused_s[cell] = (1.0 - accepted) * (filter->refused_s[cell] + stands_for_s[cell]);
    }
}

BMS_INLINE void fuse(bms_spkf *restrict filter, const bms_tick *restrict tick, const bms_readings *restrict readings,
                     const double *restrict stands_for_s)
{
    int count = readings->count;
    expectation expected;
    bms_lanes weight;
    double largest_offset_a = tick->tuning->largest_offset_c * tick->model->fresh.capacity_ah;
    expect_electrodes(filter, tick, readings, &expected);
    expect_readings(filter, tick, readings, &expected);
    weigh(filter, tick, readings, stands_for_s, &expected, weight);
    FOR_EACH_CELL(cell, count) {
        double shared[BMS_STATES];
        FOR_RANGE(i, 0, BMS_STATES)
            shared[i] = expected.shared[i][cell];
        correct(filter, cell, shared, weight[cell], expected.innovation_v[cell]);
        X(BMS_OFFSET) = clamp(X(BMS_OFFSET), -largest_offset_a, largest_offset_a);
    }

    /* The correction moves the sigma points and so the slopes. That is no news about the cell, and left alone it would
     * let the filter tell SOC from curve error on a plateau. The slow error takes up the difference. */
    three_points negative, positive;
    spread(filter, count, tick, expected.lead_n, expected.lead_p, &negative, &positive);
    FOR_EACH_CELL(cell, count) {
        sigma_points anode = summed_up(&negative, cell), cathode = summed_up(&positive, cell);
        double per_slow_v = 1.0 / filter->slow_v[cell];
        double linear_v =
            expected.resting_v[cell] + expected.electrode_v2[cell] * weight[cell] * expected.innovation_v[cell];
        X(BMS_SLOW) += per_slow_v * (linear_v - cathode.mean_v + anode.mean_v);
        shear(filter, cell, BMS_SLOW, BMS_THETA_N, per_slow_v * (anode.slope_v - expected.slope_n_v[cell]));
        shear(filter, cell, BMS_SLOW, BMS_THETA_P, per_slow_v * (expected.slope_p_v[cell] - cathode.slope_v));
    }
}

BMS_VECTORISED int bms_spkf_step(bms_spkf *filter, const bms_tick *tick, const bms_readings *readings,
                                 double interval_s)
{
    bms_span span;
    bms_lanes stands_for_s;
    if (!bms_pace_due(&filter->pace, tick, readings, interval_s, &span, stands_for_s))
        return 0;
    predict(filter, readings->count, tick, span);
    if (readings->any)
        fuse(filter, tick, readings, stands_for_s);
    return 1;
}

void bms_spkf_fuse_soc(bms_spkf *filter, int cell, const bms_tick *tick, double soc, double variance)
{
    const bms_model *model = tick->model;
    cell_charge charge = charge_of(filter, cell, model);
    double shared[BMS_STATES] = {0};
    for (int i = 0; i < BMS_STATES; i++)
        for (int j = 0; j < ELECTRODE_STATES; j++)
            shared[i] += P(i, j) * charge.soc_by[j];
    double innovation = soc - charge.soc, own_variance = covariance_of(filter, cell, charge.soc_by, charge.soc_by);
    if (square(innovation) > square(tick->tuning->soc_gate) * (own_variance + variance)) {
        /* The filter was wrong beyond its bounds, so its correlations cannot be trusted to spread the correction. */
        bms_wear wear = bms_spkf_wear(filter, cell, model);
        bms_spkf_place(filter, cell, model, &wear, soc, variance);
        return;
    }
    correct(filter, cell, shared, 1.0 / (own_variance + variance), innovation);
}

BMS_VECTORISED void bms_spkf_charge(const bms_spkf *restrict filter, int count, const bms_model *restrict model,
                                    bms_charge *restrict out)
{
    FOR_EACH_CELL(cell, count) {
        cell_charge charge = charge_of(filter, cell, model);
        out->soc[cell] = charge.soc;
        out->soc_variance[cell] = clamp(covariance_of(filter, cell, charge.soc_by, charge.soc_by), 0.0, 1.0);
    }
}

double bms_spkf_variance(const bms_spkf *filter, int cell, int state) { return larger(P(state, state), 0.0); }
