/* Runs the side-reaction estimator of each cell in a pack. It reads the other estimators, and changes none. */
#include "estimation/degradation/side_reaction_internal.h"
#include "pack_internal.h"

#define MOST_RATE_C 0.05
#define MOST_SOC_SHIFT 0.2
#define GROWTH_PER_HOUR 0.1 /* the prior's, as a share of the cell's resistance */
#define LEAST_STEP 1e-7     /* of a difference, in SOC or as a C-rate */
#define LINEARITY 0.001     /* the relative error that is left by taking the drive as known */
#define FAR_BEND 6.0        /* the bend grows with the square of the SOC's error, which may be 2.5 spreads */
#define ASTRAY_SOC 0.05     /* beyond the SOC filter's bounds */
#define MOST_LOST 0.2       /* of the capacity, in one run */
#define LONGEST_RUN_S (7.0 * SECONDS_PER_DAY)
#define RATE_LASTS_S (30.0 * SECONDS_PER_DAY) /* in which the rate may change altogether */
#define SWAMPED (1.0 / 3.0)                   /* a bound beyond this share of the estimate */

static const double RATE_ALONE[BMS_SIDE_REACTION_UNKNOWNS] = {[BMS_SIDE_REACTION_RATE] = 1.0};

static void start(const bms_setup *setup, bms_side_reaction *side, const bms_cell *cell, double soc_error)
{
    bms_side_reaction_method method = setup->side_reaction.method;
    double film_ohm = method == BMS_RCSI_FILM ? setup->tuning.ohmic_ohm : 0.0;
    double prior_errors[BMS_SIDE_REACTION_UNKNOWNS] = {MOST_RATE_C * setup->model.fresh.capacity_ah,
                                                       method == BMS_TWO_STEP ? soc_error : 0.0, 3.0 * film_ohm,
                                                       GROWTH_PER_HOUR * film_ohm};
    bms_side_reaction_start_filter(&side->filter, prior_errors);
    side->model =
        (bms_side_reaction_model){.cell = *cell, .start_soc = cell->soc, .next_rise_k = cell->history.core_rise_k};
    side->model.cell.resistance_scale = 1.0;
    side->soc_error = method == BMS_TWO_STEP ? 0.0 : soc_error;
    side->given_soc = -1.0;
    side->running = 1.0;
}

/* A rested cell, as its file has it, on the branch of `likely_branch` in bms/cell/model.py. */
static void start_as_given(const bms_setup *setup, bms_side_reaction *side)
{
    bms_cell cell = {.balance = setup->model.fresh, .soc = side->given_soc};
    FOR_RANGE(loop, 0, BMS_LOOPS)
        cell.history.loop[loop] = square(square(square(2.0 * cell.soc - 1.0))) * (2.0 * cell.soc - 1.0);
    start(setup, side, &cell, setup->side_reaction.soc_error);
}

static void start_as_believed(const bms_pack *pack, bms_side_reaction *side, bms_block *block, int lane)
{
    const bms_model *model = &pack->setup->model;
    const bms_health *health = &block->health;
    bms_cell cell = {.balance = balance_with(model, health->value[BMS_NEGATIVE][lane],
                                             health->value[BMS_POSITIVE][lane], health->value[BMS_LITHIUM][lane]),
                     .history = pack->shared->history};
    cell.soc = block->believed.soc[lane] - block->pace.pending.charge_ah * block->soc_per_ah[lane];
    start(pack->setup, side, &cell, block->soc_margin[lane] / Z_95);
}

static double kept_error_a(const bms_side_reaction *side)
{
    double drift_a = side->kept_rate_a * side->kept_for_s / RATE_LASTS_S;
    return side->kept_error_a > 0.0 ? sqrt(square(side->kept_error_a) + square(drift_a)) : INFINITY;
}

/* Runs share their errors, so they are not averaged: the best one is kept. */
static void stop(bms_side_reaction *side)
{
    double error_a = sqrt(bms_side_reaction_variance(&side->filter, RATE_ALONE));
    if (side->running > 0.0 && error_a < kept_error_a(side)) {
        side->kept_rate_a = side->filter.mean[BMS_SIDE_REACTION_RATE];
        side->kept_error_a = error_a;
        side->kept_for_s = 0.0;
    }
    side->running = 0.0;
    side->given_soc = -1.0;
}

static double spread_of(const bms_side_reaction_filter *filter, int unknown)
{
    double variance = 0.0;
    FOR_RANGE(column, 0, BMS_SIDE_REACTION_UNKNOWNS)
        variance += square(filter->root[unknown][column]);
    return sqrt(variance);
}

static double uncounted_soc(const bms_side_reaction_model *system, double offset_a)
{
    return offset_a * system->elapsed_s / (SECONDS_PER_HOUR * system->cell.balance.capacity_ah);
}

/* The slopes are secants over each unknown's spread, and what the secant misses counts as an error of the reading. */
static void take_reading(const bms_setup *setup, bms_side_reaction *side, const double *point, double voltage_v,
                         double current_a, double model_error_v)
{
    const bms_model *model = &setup->model;
    const bms_side_reaction_model *system = &side->model;
    const double *mean = side->filter.mean;
    double rate_a = point[BMS_SIDE_REACTION_RATE], shift = point[BMS_SIDE_REACTION_SOC],
           capacity_ah = system->cell.balance.capacity_ah;
    double step_a = larger(spread_of(&side->filter, BMS_SIDE_REACTION_RATE), LEAST_STEP * capacity_ah);
    double step = larger(spread_of(&side->filter, BMS_SIDE_REACTION_SOC) + side->soc_error, LEAST_STEP);
    double offset_a = setup->side_reaction.current_error_a;
    double uncounted = uncounted_soc(system, offset_a);

    double middle_v = bms_side_reaction_voltages_at(model, system, current_a, rate_a, shift).voltage_v;
    double faster_v =
        bms_side_reaction_voltages_at(model, system, current_a, rate_a + step_a, shift).voltage_v - middle_v;
    double slower_v =
        bms_side_reaction_voltages_at(model, system, current_a, rate_a - step_a, shift).voltage_v - middle_v;
    double fuller_v =
        bms_side_reaction_voltages_at(model, system, current_a, rate_a, shift + step).voltage_v - middle_v;
    double emptier_v =
        bms_side_reaction_voltages_at(model, system, current_a, rate_a, shift - step).voltage_v - middle_v;
    double offset_v =
        bms_side_reaction_voltages_at(model, system, current_a - offset_a, rate_a, shift + uncounted).voltage_v -
        middle_v + (setup->tuning.lagged_ohm + point[BMS_SIDE_REACTION_FILM]) * offset_a;

    double soc_slope_v = 0.5 * (fuller_v - emptier_v) / step, bend_v2 = 0.5 * square(fuller_v + emptier_v);
    double by_growth = -current_a * system->drive_h;
    int soc_is_held = side->soc_error > 0.0;
    bms_side_reaction_reading reading = {
        .innovation_v =
            voltage_v - middle_v + current_a * bms_side_reaction_film_ohm(&setup->side_reaction, system, point),
        .volts_by = {0.5 * (faster_v - slower_v) / step_a + setup->side_reaction.film_ohm_per_ah * by_growth,
                     soc_slope_v, -current_a, by_growth},
        .white_v2 = square(setup->side_reaction.noise_v) + 0.5 * square(faster_v + slower_v) +
                    (soc_is_held ? 0.0 : square(FAR_BEND) * bend_v2),
        .lasting_v2 = square(model_error_v) + (soc_is_held ? bend_v2 : 0.0),
        .shaped_v = {[BMS_START_ERROR] = soc_slope_v * side->soc_error, [BMS_OFFSET_ERROR] = offset_v},
    };
    FOR_RANGE(i, 0, BMS_SIDE_REACTION_UNKNOWNS)
        reading.innovation_v -= reading.volts_by[i] * (mean[i] - point[i]);
    bms_side_reaction_update(&side->filter, &reading);
}

static double mark_of(double estimate, double bound)
{
    return bound < SWAMPED * estimate ? BMS_OBSERVABLE : BMS_NOT_OBSERVABLE;
}

/* `drive_error` is relative. */
static void publish(const bms_side_reaction_setup *setup, bms_side_reaction *side, double drive_error)
{
    const bms_side_reaction_model *system = &side->model;
    bms_side_reaction_result *result = &side->result;
    double rate_a = side->filter.mean[BMS_SIDE_REACTION_RATE],
           error_a = sqrt(bms_side_reaction_variance(&side->filter, RATE_ALONE));
    if (kept_error_a(side) < error_a)
        rate_a = side->kept_rate_a, error_a = kept_error_a(side);
    result->side_current_a = rate_a * system->drive;
    result->side_current_bound_a = Z_95 * system->drive * sqrt(square(error_a) + square(rate_a * drive_error));
    result->side_current_mark = mark_of(result->side_current_a, result->side_current_bound_a);
    if (setup->method != BMS_RCSI_FILM)
        return;
    double weights[BMS_SIDE_REACTION_UNKNOWNS] = {setup->film_ohm_per_ah * system->drive_h, 0.0, 1.0, system->drive_h};
    result->film_ohm = bms_side_reaction_film_ohm(setup, system, side->filter.mean);
    result->film_bound_ohm = Z_95 * sqrt(bms_side_reaction_variance(&side->filter, weights));
    result->film_mark = mark_of(result->film_ohm, result->film_bound_ohm);
}

/* The drive is exponential in the anode's potential, of which the model and the SOC leave some uncertainty. */
static double drive_error_of(const bms_setup *setup, const bms_side_reaction *side, const double *point,
                             double current_a, double anode_v, double model_error_v)
{
    const bms_side_reaction_model *system = &side->model;
    double uncounted = uncounted_soc(system, setup->side_reaction.current_error_a);
    double shift =
        point[BMS_SIDE_REACTION_SOC] - side->soc_error - spread_of(&side->filter, BMS_SIDE_REACTION_SOC) - uncounted;
    double other_v =
        bms_side_reaction_voltages_at(&setup->model, system, current_a, point[BMS_SIDE_REACTION_RATE], shift).anode_v;
    double per_v =
        setup->side_reaction.transfer / (GAS_OVER_FARADAY_V_PER_K * (system->cell.surface_c + KELVIN_AT_0_C));
    return sqrt(square(LINEARITY) + square(per_v) * (square(other_v - anode_v) + square(model_error_v)));
}

/* Neither estimate can be vouched for while the main system stands still. */
static void withdraw(const bms_side_reaction_setup *setup, bms_side_reaction *side)
{
    side->result.side_current_mark = BMS_NOT_OBSERVABLE;
    side->result.film_mark = setup->method == BMS_RCSI_FILM ? BMS_NOT_OBSERVABLE : BMS_NOT_ESTIMATED;
}

static void step_cell(bms_pack *pack, int number, const bms_tick *tick, double current_a, double voltage_v,
                      double own_a)
{
    const bms_setup *setup = pack->setup;
    bms_side_reaction *side = &pack->side_reaction[number];
    bms_block *block = &pack->blocks[number / BMS_LANES];
    int lane = number % BMS_LANES, believed = block->started[lane] > 0.0 && block->belief_variance[lane] == 0.0;
    double dt_s = tick->span.dt_s, capacity_ah = setup->model.fresh.capacity_ah;
    if (side->given_soc >= 0.0)
        start_as_given(setup, side);
    if (side->running == 0.0) {
        if (!believed)
            return;
        start_as_believed(pack, side, block, lane);
        dt_s = 0.0;
    }
    /* The model is evaluated where a cell can be, and goes on in a straight line to where the estimate is. */
    double point[BMS_SIDE_REACTION_UNKNOWNS];
    memcpy(point, side->filter.mean, sizeof point);
    point[BMS_SIDE_REACTION_RATE] = clamp(point[BMS_SIDE_REACTION_RATE], 0.0, MOST_RATE_C * capacity_ah);
    point[BMS_SIDE_REACTION_SOC] = clamp(point[BMS_SIDE_REACTION_SOC], -MOST_SOC_SHIFT, MOST_SOC_SHIFT);
    side->model.cell.surface_c = block->temperature_c[lane];
    bms_side_reaction_voltages at =
        bms_side_reaction_advance(&setup->model, &setup->side_reaction, &side->model, dt_s, current_a, point);
    double model_error_v = bms_side_reaction_model_error_v(tick, &setup->side_reaction, &side->model, at);
    if (voltage_v > 0.0)
        take_reading(setup, side, point, voltage_v, own_a, model_error_v);
    publish(&setup->side_reaction, side, drive_error_of(setup, side, point, current_a, at.anode_v, model_error_v));

    double astray = fabs(side->model.cell.soc + point[BMS_SIDE_REACTION_SOC] - block->believed.soc[lane]);
    if ((believed && astray > block->soc_margin[lane] + ASTRAY_SOC) || side->model.elapsed_s > LONGEST_RUN_S ||
        point[BMS_SIDE_REACTION_RATE] * side->model.drive_h > MOST_LOST * capacity_ah)
        stop(side);
}

void bms_side_reaction_reset(bms_pack *pack, double soc)
{
    const bms_setup *setup = pack->setup;
    for (int number = 0; number < setup->cells; number++) {
        bms_side_reaction *side = &pack->side_reaction[number];
        *side = (bms_side_reaction){0};
        start(setup, side, &(bms_cell){0}, 0.0);
        side->model.drive = 1.0;
        publish(&setup->side_reaction, side, 0.0);
        side->running = 0.0;
        side->given_soc = within(soc, 0.0, 1.0) && setup->side_reaction.soc_error >= 0.0 ? soc : -1.0;
    }
}

void bms_side_reaction_interrupt(bms_pack *pack, double off_s)
{
    for (int number = 0; number < pack->setup->cells; number++) {
        stop(&pack->side_reaction[number]);
        withdraw(&pack->setup->side_reaction, &pack->side_reaction[number]);
        pack->side_reaction[number].kept_for_s += off_s;
    }
}

void bms_side_reaction_step(bms_pack *pack, const bms_tick *tick, const bms_inputs *inputs, double current_a,
                            const double *trusted_v)
{
    double largest_a = LARGEST_C_RATE * pack->setup->model.fresh.capacity_ah;
    if (isnan(current_a) && tick->span.dt_s > 0.0 && pack->shared->heard_s > 0.0)
        bms_side_reaction_interrupt(pack, tick->span.dt_s);
    if (isnan(current_a))
        return;
    for (int number = 0; number < pack->setup->cells; number++) {
        double own_a = inputs->voltage_currents_a[number * inputs->current_stride];
        pack->side_reaction[number].kept_for_s += tick->span.dt_s;
        step_cell(pack, number, tick, current_a, fabs(own_a) <= largest_a ? trusted_v[number] : NAN, own_a);
    }
}

void bms_side_reaction_report(bms_pack *pack)
{
    bms_estimate *estimate = pack->estimate;
    const bms_side_reaction_result *result = &pack->side_reaction[(int)estimate->weakest_cell - 1].result;
    estimate->side_current_a = result->side_current_a;
    estimate->side_current_bound_a = result->side_current_bound_a;
    estimate->side_current_mark = result->side_current_mark;
    estimate->film_ohm = result->film_ohm;
    estimate->film_bound_ohm = result->film_bound_ohm;
    estimate->film_mark = result->film_mark;
}
