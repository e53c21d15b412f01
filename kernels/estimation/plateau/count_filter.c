/* One hypothesis of the plateau estimator. The voltage is fused by assumed-density filtering: the exact posterior on
 * a grid of SOC gives a mean and a covariance. Where the curve is flat that changes nothing, which a filter that
 * linearises cannot promise. */
#include "estimation/plateau/plateau_internal.h"

#define PI 3.141592653589793
#define GRID_REACH 4.5   /* standard deviations */
#define BEYOND_ENDS 0.03 /* of SOC, that the grid reaches */

enum { STATES = BMS_COUNT_STATES, SOC = BMS_COUNT_SOC, GRID_POINTS = 73 };

void bms_count_place(bms_count_filter *filter, int state, double value, double variance)
{
    for (int other = 0; other < STATES; other++)
        COVARIANCE(filter, state, other) = 0.0;
    filter->state[state] = value;
    COVARIANCE(filter, state, state) = variance;
}

void bms_count_restart(bms_count_filter *filter, double soc, double variance)
{
    bms_count_place(filter, SOC, soc, variance);
    for (int state = BMS_CURVE_BRANCH; state < STATES; state++)
        bms_count_place(filter, state, 0.0, 1.0);
}

void bms_count_reset(bms_count_filter *filter, const bms_plateau_tuning *tuning, int hypothesis)
{
    int sensor = hypothesis % BMS_SENSOR_GRADES, capacity = hypothesis / BMS_SENSOR_GRADES;
    *filter = (bms_count_filter){.weight = tuning->sensor_odds[sensor] * tuning->capacity_odds[capacity]};
    bms_count_restart(filter, 0.5, UNIFORM_VARIANCE);
    bms_count_place(filter, BMS_COUNT_SCALE, tuning->scale[capacity],
                    square(tuning->capacity_error[capacity]) + square(tuning->gain_error));
    bms_count_place(filter, BMS_COUNT_OFFSET, 0.0, square(tuning->offset_c[sensor]));
    bms_count_place(filter, BMS_COUNT_DRAIN, 0.0, square(tuning->drain_share * tuning->offset_c[sensor]));
}

static void multiply(bms_count_filter *filter, int state, double factor)
{
    filter->state[state] *= factor;
    for (int other = 0; other < STATES; other++)
        COVARIANCE(filter, state, other) *= factor;
    COVARIANCE(filter, state, state) *= factor;
}

void bms_count_restate(bms_count_filter *filter, double soc_shift, double scale_factor, double c_rate_factor)
{
    filter->state[SOC] += soc_shift;
    multiply(filter, BMS_COUNT_SCALE, scale_factor);
    multiply(filter, BMS_COUNT_OFFSET, c_rate_factor);
    multiply(filter, BMS_COUNT_DRAIN, c_rate_factor);
    for (int state = BMS_CURVE_BRANCH; state < STATES; state++)
        bms_count_place(filter, state, 0.0, 1.0);
}

/* A first-order Gauss-Markov step, for a state whose standard deviation settles at `error`. */
static void decay(bms_count_filter *filter, int state, double kept, double error)
{
    multiply(filter, state, kept);
    COVARIANCE(filter, state, state) += (1.0 - square(kept)) * square(error);
}

/* Writes the covariance of each state with a weighted sum of states, and returns that sum's variance. */
static double project(const bms_count_filter *filter, const double *by, double *shared)
{
    double variance = 0.0;
    for (int i = 0; i < STATES; i++) {
        shared[i] = 0.0;
        for (int j = 0; j < STATES; j++)
            shared[i] += COVARIANCE(filter, i, j) * by[j];
        variance += by[i] * shared[i];
    }
    return larger(variance, 0.0);
}

void bms_count_predict(bms_count_filter *filter, const bms_setup *setup, double offset_c, bms_span span, double zero_s)
{
    const bms_plateau_tuning *tuning = &setup->plateau;
    double *state = filter->state;
    double per_ah = 1.0 / setup->model.fresh.capacity_ah, scale = state[BMS_COUNT_SCALE];
    double zero_h = zero_s / SECONDS_PER_HOUR, read_h = span.dt_s / SECONDS_PER_HOUR - zero_h;
    double drawn = span.charge_ah * per_ah - state[BMS_COUNT_OFFSET] * read_h + state[BMS_COUNT_DRAIN] * zero_h;
    const double by[STATES] = {[SOC] = 1.0,
                               [BMS_COUNT_SCALE] = -drawn,
                               [BMS_COUNT_OFFSET] = scale * read_h,
                               [BMS_COUNT_DRAIN] = -scale * zero_h};
    double shared[STATES], variance = project(filter, by, shared), cycles = 0.5 * span.throughput;
    for (int other = 0; other < STATES; other++)
        COVARIANCE(filter, SOC, other) = shared[other];
    state[SOC] = clamp(state[SOC] - scale * drawn, -0.5, 1.5);
    COVARIANCE(filter, SOC, SOC) =
        variance + span.charge_variance_ah2 * square(per_ah) + square(tuning->count_noise_per_root_cycle) * cycles;
    COVARIANCE(filter, BMS_COUNT_SCALE, BMS_COUNT_SCALE) +=
        square(tuning->fade_per_root_cycle) * cycles + square(tuning->fade_per_root_day) * span.dt_s / SECONDS_PER_DAY;

    double drift = span.dt_s / setup->tuning.offset_drift_s * square(offset_c);
    COVARIANCE(filter, BMS_COUNT_OFFSET, BMS_COUNT_OFFSET) += drift;
    COVARIANCE(filter, BMS_COUNT_DRAIN, BMS_COUNT_DRAIN) += drift * square(tuning->drain_share);
    double kept = fast_exp(-cycles / tuning->curve_memory_cycles);
    for (int lasting = BMS_CURVE_TEMPERATURE; cycles > 0.0 && lasting < STATES; lasting++)
        decay(filter, lasting, kept, 1.0);
    double passed = span.throughput / tuning->ripple_throughput + span.dt_s / tuning->ripple_time_s;
    decay(filter, BMS_CURVE_RIPPLE, fast_exp(-passed), 1.0);
    decay(filter, BMS_CURVE_BRANCH, fast_exp(-setup->tuning.branch_settling * span.saturation - passed), 1.0);
}

/* A held state's uncertainty counts, but it is not corrected (Schmidt 1966). */
static int is_held(int state, learning learns)
{
    return state == BMS_COUNT_SCALE ? learns < LEARNS_CAPACITY : is_calibration(state) && learns < LEARNS_SENSOR;
}

static void bound_states(bms_count_filter *filter, const bms_plateau_tuning *tuning)
{
    double *state = filter->state, largest_c = tuning->largest_offset_c;
    state[SOC] = clamp(state[SOC], -BEYOND_ENDS, tuning->most_overrun);
    state[BMS_COUNT_SCALE] = clamp(state[BMS_COUNT_SCALE], tuning->scale_limits[0], tuning->scale_limits[1]);
    state[BMS_COUNT_OFFSET] = clamp(state[BMS_COUNT_OFFSET], -largest_c, largest_c);
    state[BMS_COUNT_DRAIN] = clamp(state[BMS_COUNT_DRAIN], -largest_c, largest_c);
}

double bms_count_anchor(bms_count_filter *filter, const bms_plateau_tuning *tuning, double soc, double variance)
{
    double shared[STATES], total = COVARIANCE(filter, SOC, SOC) + variance, misclosure = soc - filter->state[SOC];
    double density = fast_exp(-0.5 * square(misclosure) / total) / sqrt(2.0 * PI * total);
    if (density < tuning->uncounted_odds) {
        /* Charge has moved unseen, which says nothing of the sensor or the capacity. */
        bms_count_restart(filter, soc, variance);
        return density + tuning->uncounted_odds;
    }
    for (int i = 0; i < STATES; i++)
        shared[i] = COVARIANCE(filter, SOC, i);
    for (int i = 0; i < STATES; i++) {
        int held = is_held(i, LEARNS_SENSOR);
        filter->state[i] += held ? 0.0 : shared[i] * misclosure / total;
        for (int j = 0; j <= i; j++)
            COVARIANCE(filter, i, j) -= held && i == j ? 0.0 : shared[i] * shared[j] / total;
    }
    bound_states(filter, tuning);
    return density + tuning->uncounted_odds;
}

double bms_plateau_v(const bms_setup *setup, const observation *seen, double soc)
{
    const bms_model *model = &setup->model;
    const bms_balance *fresh = &model->fresh;
    double flat_until = 1.0 - 2.0 * setup->plateau.knee_width;
    double at_n = smaller(soc - seen->lead_n_ah / fresh->capacity_ah, flat_until);
    double at_p = smaller(soc - seen->lead_p_ah / fresh->capacity_ah, flat_until);
    return ocp_v(&model->positive, theta_p_at(fresh, at_p)) - ocp_v(&model->negative, theta_n_at(fresh, at_n)) +
           lookup(setup->plateau.blur_v, BMS_CURVE_POINTS, clamp(at_n, 0.0, 1.0)) +
           over_soc(model->hysteresis_v, smaller(soc, flat_until)) * seen->branch +
           over_soc(model->entropy_v_per_k, smaller(soc, flat_until)) * seen->warmth_k;
}

/* One SOC's account of an observation, whose `residual_v` has the variance `known_v2` from the states. The curve rises
 * by `step_v` from one point of the grid to the next. */
typedef struct {
    double likelihood, variance_v2;
} account;

static account account_at(const bms_setup *setup, const observation *seen, double soc, double residual_v,
                          double known_v2, double step_v)
{
    const bms_plateau_tuning *tuning = &setup->plateau;
    /* Near full a cell reads high while it is charged, and sinks to the plateau at rest. Both are to be expected. */
    double knee_v = residual_v > 0.0 ? tuning->knee_noise_scales * tuning->knee_scale_v *
                                           fast_exp(2.0 * (smaller(soc, 1.0) - 1.0) / tuning->knee_width)
                                     : 0.0;
    double curve_v =
        tuning->noise_share * over_soc(setup->tuning.ocv_error_v, smaller(soc, 1.0 - 2.0 * tuning->knee_width));
    double own_v2 = known_v2 + square(seen->noise_v) + square(curve_v) + square(knee_v);
    double variance_v2 = own_v2 + square(0.5 * step_v);
    double surprise = square(residual_v) / variance_v2;
    /* Not divided by its own width, or a cell at rest would be drawn to where the curve is best known. */
    return (account){sqrt(own_v2 / variance_v2) * fast_exp(-0.5 * (tuning->tail_degrees + 1.0) *
                                                           fast_log(1.0 + surprise / tuning->tail_degrees)),
                     variance_v2 * larger((tuning->tail_degrees + surprise) / (tuning->tail_degrees + 1.0), 1.0)};
}

/* The volts that each state adds to the curve. */
static void find_volts(const bms_setup *setup, const observation *seen, double soc, double *volts_by)
{
    const bms_plateau_tuning *tuning = &setup->plateau;
    double inside = clamp(soc, 0.0, 1.0 - 2.0 * tuning->knee_width),
           loop_v = over_soc(setup->model.hysteresis_v, inside);
    memset(volts_by, 0, STATES * sizeof *volts_by);
    volts_by[BMS_CURVE_LEVEL] = tuning->level_v;
    for (int bend = 1; bend <= BMS_CURVE_BENDS; bend++)
        volts_by[BMS_CURVE_BEND + bend - 1] = tuning->bend_v * cos(PI * bend * inside);
    volts_by[BMS_CURVE_TEMPERATURE] = seen->temperature_error_v;
    volts_by[BMS_CURVE_DROP] = -tuning->drop_error * seen->error_factor * seen->drop_v;
    volts_by[BMS_CURVE_LOOP] = tuning->loop_error * seen->error_factor * loop_v * seen->branch;
    volts_by[BMS_CURVE_BRANCH] = loop_v * (tuning->branch_error + tuning->unsettled_branch_error * seen->unsettled);
    volts_by[BMS_CURVE_RIPPLE] = tuning->ripple_share * over_soc(setup->tuning.ocv_error_v, inside);
}

double bms_count_anywhere(const bms_count_filter *filter, const bms_setup *setup, const observation *seen)
{
    double volts_by[STATES], unused[STATES], total = 0.0, last_v = bms_plateau_v(setup, seen, 0.0);
    find_volts(setup, seen, 0.5, volts_by);
    double volts_v2 = project(filter, volts_by, unused),
           voltage_v = seen->voltage_v - dot_product(volts_by, filter->state, STATES);
    for (int point = 0; point < GRID_POINTS; point++) {
        double at = point / (GRID_POINTS - 1.0), curve_v = bms_plateau_v(setup, seen, at);
        total += account_at(setup, seen, at, voltage_v - curve_v, volts_v2, curve_v - last_v).likelihood;
        last_v = curve_v;
    }
    return total / GRID_POINTS;
}

double bms_count_observe(bms_count_filter *filter, const bms_setup *setup, const observation *seen, learning learns)
{
    const bms_plateau_tuning *tuning = &setup->plateau;
    double soc = clamp(filter->state[SOC] - seen->soc_moved, 0.0, 1.0);
    double place_by[STATES] = {[SOC] = 1.0}, volts_by[STATES];
    /* The surfaces' lead is as uncertain as the drop, and in the same direction. */
    place_by[BMS_CURVE_DROP] =
        -tuning->drop_error * seen->error_factor * seen->lead_n_ah / setup->model.fresh.capacity_ah;
    place_by[BMS_CURVE_TEMPERATURE] =
        tuning->frost_shift_per_k * larger(-REFERENCE_C - seen->warmth_k, 0.0) * (1.0 - soc);
    for (int wave = 1; wave <= BMS_CURVE_WAVES; wave++)
        place_by[BMS_CURVE_WAVE + wave - 1] = tuning->wave_soc / wave * sin(PI * wave * soc);
    find_volts(setup, seen, soc, volts_by);

    /* The observation depends on two sums of states: the place on the curve, and the volts that are added to it. They
     * are made independent by taking from the second the part that goes with the first. */
    double with_place[STATES], with_volts[STATES];
    double lead = larger(fabs(seen->lead_n_ah), fabs(seen->lead_p_ah)) / setup->model.fresh.capacity_ah;
    double place = dot_product(place_by, filter->state, STATES) - seen->soc_moved,
           added_v = dot_product(volts_by, filter->state, STATES);
    double place_variance = project(filter, place_by, with_place) + square(tuning->shift_noise) +
                            square(tuning->lead_noise * seen->error_factor * lead);
    double volts_v2 = project(filter, volts_by, with_volts),
           volts_per_soc = dot_product(volts_by, with_place, STATES) / place_variance;
    volts_v2 = larger(volts_v2 - square(volts_per_soc) * place_variance, 1e-12);
    for (int i = 0; i < STATES; i++)
        with_volts[i] -= volts_per_soc * with_place[i];

    /* A count that runs past full is left for the knee to judge, where the whole misclosure shows at once. */
    double reach = GRID_REACH * sqrt(place_variance), most = learns == LEARNS_SOC ? 1.0 : tuning->most_overrun,
           centre = clamp(place, 0.0, most);
    double first = larger(centre - reach, -BEYOND_ENDS);
    double step = (smaller(centre + reach, most + BEYOND_ENDS) - first) / (GRID_POINTS - 1);
    double total = 0.0, mean[2] = {0}, second_moments[3] = {0}, last_v = bms_plateau_v(setup, seen, first - step);
    for (int point = 0; point < GRID_POINTS; point++) {
        double at = first + point * step, away = at - place, curve_v = bms_plateau_v(setup, seen, at);
        double residual_v = seen->voltage_v - curve_v - added_v - volts_per_soc * away;
        account here = account_at(setup, seen, at, residual_v, volts_v2, curve_v - last_v);
        double weight = here.likelihood * fast_exp(-0.5 * square(away) / place_variance);
        double gain = volts_v2 / here.variance_v2, volts_v = gain * residual_v;
        last_v = curve_v;
        total += weight;
        mean[0] += weight * away;
        mean[1] += weight * volts_v;
        second_moments[0] += weight * away * away;
        second_moments[1] += weight * away * volts_v;
        second_moments[2] += weight * (volts_v * volts_v + (1.0 - gain) * volts_v2);
    }
    if (!(total > 1e-200))
        return 0.0;

    mean[0] /= total;
    mean[1] /= total;
    double place_change = larger(second_moments[0] / total - square(mean[0]), square(step) / 12.0) - place_variance;
    double cross_change = second_moments[1] / total - mean[0] * mean[1];
    double volts_change = second_moments[2] / total - square(mean[1]) - volts_v2;
    for (int i = 0; i < STATES; i++) {
        with_place[i] /= place_variance;
        with_volts[i] /= volts_v2;
    }
    for (int i = 0; i < STATES; i++) {
        int held = is_held(i, learns);
        filter->state[i] += held ? 0.0 : with_place[i] * mean[0] + with_volts[i] * mean[1];
        for (int j = 0; j <= i; j++) {
            double change = place_change * with_place[i] * with_place[j] +
                            volts_change * with_volts[i] * with_volts[j] +
                            cross_change * (with_place[i] * with_volts[j] + with_volts[i] * with_place[j]);
            if (held && is_held(j, learns))
                change = i == j ? larger(change, 0.0) : 0.0;
            COVARIANCE(filter, i, j) += change;
        }
    }
    bound_states(filter, tuning);
    return total * step / sqrt(2.0 * PI * place_variance);
}
