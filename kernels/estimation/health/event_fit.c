#include "estimation/health/event_fit.h"
#include "model/lookup.h"

#define LEAST_CAPACITY 0.5
#define TRIAL_STEP 0.025
#define TURNING_DEPTH 0.03 /* charging back this much of the capacity ends an event */
#define LEAST_DEPTH 0.3
#define KNEE_SOC 0.1 /* below it the curve is too steep for a parabola */
#define LARGEST_ERROR_V 0.05
#define LARGEST_FAULTY_SHARE 0.1
#define RESISTANCE_WEIGHT 0.05 /* of the last event's resistance, which settles what this one cannot */
#define KEPT_EACH_EVENT 0.9
#define TREND_RIDGE 5.0 /* events squared, so that the first few make no steep trend */
#define EVENT_ERROR 0.03
#define UNKNOWN_ERROR 0.1

enum { COUNT, AGE, AGE_SQUARED, VALUE, AGE_VALUE };

void bms_event_reset(bms_event *fit) { *fit = (bms_event){.capacity = 1.0, .error = UNKNOWN_ERROR}; }

/* The least squared error at one trial capacity, and the resistance that gives it. */
static double trial_error_v2(const bms_event *fit, int trial, double *added)
{
    double prior_v2 = RESISTANCE_WEIGHT * fit->drop_v2 + 1e-12;
    *added = (prior_v2 * fit->added - fit->error_by_drop_v2[trial]) / (fit->drop_v2 + prior_v2);
    return fit->error_v2[trial] + *added * (2.0 * fit->error_by_drop_v2[trial] + *added * fit->drop_v2) +
           prior_v2 * square(*added - fit->added);
}

/* NaN for an event that is rejected. */
static double event_capacity(const bms_event *fit, const bms_model *model, double *added)
{
    double errors_v2[BMS_TRIALS], resistances[BMS_TRIALS];
    int best = 0;
    for (int trial = 0; trial < BMS_TRIALS; trial++) {
        errors_v2[trial] = trial_error_v2(fit, trial, &resistances[trial]);
        best = errors_v2[trial] < errors_v2[best] ? trial : best;
    }
    if (fit->deepest_ah - fit->start_ah < LEAST_DEPTH * model->fresh.capacity_ah || best == 0 ||
        best == BMS_TRIALS - 1 || errors_v2[best] > square(LARGEST_ERROR_V) * fit->rows ||
        fit->faulty_rows > LARGEST_FAULTY_SHARE * fit->rows)
        return NAN;
    double below = errors_v2[best - 1], above = errors_v2[best + 1];
    double shift = 0.5 * (below - above) / larger(below + above - 2.0 * errors_v2[best], 1e-30);
    *added = resistances[best] + 0.5 * shift * (resistances[best + 1] - resistances[best - 1]);
    return LEAST_CAPACITY + TRIAL_STEP * (best + shift);
}

void bms_event_close(bms_event *fit, const bms_model *model)
{
    if (fit->open == 0.0)
        return;
    fit->open = 0.0;
    if (fit->deepest_ah - fit->start_ah < 3.0 * TURNING_DEPTH * model->fresh.capacity_ah)
        return;
    double *sum = fit->trend, added = fit->added, capacity = event_capacity(fit, model, &added);
    fit->events += 1.0;
    sum[AGE_SQUARED] += 2.0 * sum[AGE] + sum[COUNT];
    sum[AGE] += sum[COUNT];
    sum[AGE_VALUE] += sum[VALUE];
    if (!isnan(capacity)) {
        for (int i = COUNT; i <= AGE_VALUE; i++)
            sum[i] *= KEPT_EACH_EVENT;
        sum[COUNT] += 1.0;
        sum[VALUE] += capacity;
        fit->added = added;
        fit->first_capacity = fit->accepted > 0.0 ? fit->first_capacity : capacity;
        fit->accepted += 1.0;
    }
    if (fit->accepted == 0.0)
        return;
    /* A line through the recent events smooths them and fills in for rejected ones. It may not rise. */
    double age = sum[AGE] / sum[COUNT], mean = sum[VALUE] / sum[COUNT];
    double loss = larger((sum[AGE_VALUE] - age * sum[VALUE]) / (sum[AGE_SQUARED] - age * sum[AGE] + TREND_RIDGE), 0.0);
    fit->capacity = larger(mean - loss * smaller(age, 30.0), LEAST_CAPACITY);
    fit->error = smaller(EVENT_ERROR * (1.0 + 0.02 * age), UNKNOWN_ERROR);
}

BMS_VECTORISED void bms_event_add(bms_event *fit, const bms_model *model, double charge_ah, double soc,
                                  double unloaded_v, double drop_v)
{
    double capacity_ah = model->fresh.capacity_ah;
    if (charge_ah < fit->deepest_ah - TURNING_DEPTH * capacity_ah)
        bms_event_close(fit, model);
    if (fit->open == 0.0 ||
        (charge_ah < fit->start_ah && fit->deepest_ah < fit->start_ah + TURNING_DEPTH * capacity_ah)) {
        memset(fit, 0, offsetof(bms_event, events));
        fit->open = 1.0;
        fit->start_soc = clamp(soc, 0.0, 1.0);
        fit->start_ah = fit->deepest_ah = charge_ah;
    }
    fit->deepest_ah = larger(fit->deepest_ah, charge_ah);
    fit->faulty_rows += isnan(unloaded_v) ? 1.0 : 0.0;
    if (!(unloaded_v + fit->added * drop_v > ocv_v(model, &model->fresh, KNEE_SOC)))
        return;
    for (int first = 0; first < BMS_TRIALS; first += BMS_LANES) {
        int count = BMS_TRIALS - first < BMS_LANES ? BMS_TRIALS - first : BMS_LANES;
        bms_lanes theta_n, theta_p, anode_v, cathode_v;
        FOR_EACH_CELL(lane, count) {
            double trial_ah = capacity_ah * (LEAST_CAPACITY + TRIAL_STEP * (first + lane));
            double trial_soc = clamp(fit->start_soc - (charge_ah - fit->start_ah) / trial_ah, 0.0, 1.0);
            theta_n[lane] = theta_n_at(&model->fresh, trial_soc);
            theta_p[lane] = theta_p_at(&model->fresh, trial_soc);
        }
        bms_look_up_ocp(&model->negative, theta_n, count, anode_v);
        bms_look_up_ocp(&model->positive, theta_p, count, cathode_v);
        FOR_EACH_CELL(lane, count) {
            double error_v = unloaded_v - (cathode_v[lane] - anode_v[lane]);
            fit->error_v2[first + lane] += square(error_v);
            fit->error_by_drop_v2[first + lane] += error_v * drop_v;
        }
    }
    fit->drop_v2 += square(drop_v);
    fit->rows += 1.0;
}
