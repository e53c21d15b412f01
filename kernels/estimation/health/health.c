/* Collects the window, takes up what the fit finds, and chooses the health that is published. */
#include "pack_internal.h"

#define NUDGE 0.002 /* the step of a finite difference */

static void set_measure(const bms_setup *setup, bms_health *health, int cell, int measure, double value, double error)
{
    health->value[measure][cell] = value = larger(value, 0.0);
    health->low[measure][cell] = larger(value - Z_95 * hypot(error, setup->tuning.least_health_error), 0.0);
    health->high[measure][cell] = value + Z_95 * hypot(error, setup->tuning.least_health_error);
}

static double capacity_with(const bms_model *model, const double *amounts)
{
    return balance_with(model, amounts[BMS_NEGATIVE], amounts[BMS_POSITIVE], amounts[BMS_LITHIUM]).capacity_ah /
           model->fresh.capacity_ah;
}

/* Fills in how the capacity follows each amount, and returns its standard deviation. */
static double capacity_error(const bms_model *model, const bms_amounts *amounts, double *by)
{
    double capacity = capacity_with(model, amounts->mean), variance = 0.0;
    for (int i = 0; i < BMS_AMOUNTS; i++) {
        double moved[BMS_AMOUNTS];
        memcpy(moved, amounts->mean, sizeof moved);
        moved[i] -= NUDGE;
        by[i] = (capacity - capacity_with(model, moved)) / NUDGE;
    }
    for (int i = 0; i < BMS_AMOUNTS; i++)
        for (int j = 0; j < BMS_AMOUNTS; j++)
            variance += by[i] * amounts->covariance[i][j] * by[j];
    return sqrt(larger(variance, 0.0));
}

static void publish_amounts(const bms_setup *setup, bms_health *health, int cell, const bms_amounts *amounts)
{
    const bms_model *model = &setup->model;
    double by[BMS_AMOUNTS];
    for (int i = 0; i < BMS_AMOUNTS; i++)
        set_measure(setup, health, cell, i, amounts->mean[i], sqrt(larger(amounts->covariance[i][i], 0.0)));
    set_measure(setup, health, cell, BMS_CAPACITY, capacity_with(model, amounts->mean),
                capacity_error(model, amounts, by));
}

static bms_amounts independent(double negative, double positive, double lithium, const double *variances)
{
    return (bms_amounts){{negative, positive, lithium},
                         {{variances[0]}, {0.0, variances[1]}, {0.0, 0.0, variances[2]}}};
}

/* Lopetegi's sections 3.2 to 3.4: the capacities by regression, and the lithium that they hold. */
static bms_amounts by_electrodes(const bms_setup *setup, const bms_block *block, int cell)
{
    const bms_model *model = &setup->model;
    const bms_awtls *negative = &block->negative[cell], *positive = &block->positive[cell];
    double share_n = model->fresh.negative_ah / model->fresh.lithium_ah;
    double share_p = model->fresh.positive_ah / model->fresh.lithium_ah;
    double theta_n = block->electrodes.state[BMS_THETA_N][cell], theta_p = block->electrodes.state[BMS_THETA_P][cell];
    double variance_n = negative->variance * larger(negative->misfit, 1.0);
    double variance_p = positive->variance * larger(positive->misfit, 1.0);
    /* The errors come from the same voltages, so they are added as if they all went one way. */
    double error =
        share_n * (fabs(theta_n) * sqrt(variance_n) + sqrt(bms_spkf_variance(&block->electrodes, cell, BMS_THETA_N))) +
        share_p * (fabs(theta_p) * sqrt(variance_p) + sqrt(bms_spkf_variance(&block->electrodes, cell, BMS_THETA_P)));
    return independent(negative->slope, positive->slope,
                       theta_n * share_n * negative->slope + theta_p * share_p * positive->slope,
                       (double[]){variance_n, variance_p, square(smaller(error, setup->tuning.unknown_wear))});
}

/* The filter takes the electrodes to be whole, so what they lose passes for lithium, and short of empty it lags. */
static bms_amounts by_lithium(const bms_setup *setup, const bms_block *block, int cell)
{
    double amount = block->lithium.state[BMS_LITHIUM_AMOUNT][cell];
    double variance = block->lithium.covariance[BMS_LITHIUM_AMOUNT][BMS_LITHIUM_AMOUNT][cell];
    variance += square(block->lithium.least_error[cell]) + square(setup->tuning.lithium_lag_share * (1.0 - amount));
    double unknown = square(setup->tuning.unknown_wear);
    return independent(1.0, 1.0, amount, (double[]){unknown, unknown, smaller(variance, unknown)});
}

void bms_health_reset(bms_pack *pack, int index)
{
    const bms_setup *setup = pack->setup;
    bms_block *block = &pack->blocks[index / BMS_LANES];
    int cell = index % BMS_LANES;
    for (int measure = 0; measure < BMS_MEASURES; measure++) {
        block->health.fitted_low[measure][cell] = 1.0 - Z_95 * setup->tuning.unknown_wear;
        block->health.fitted_high[measure][cell] = 1.0 + Z_95 * setup->tuning.capacity_error;
    }
    block->health.fitted_capacity[cell] = 1.0;
    bms_health_refresh(pack, index);
}

void bms_health_refresh(bms_pack *pack, int index)
{
    const bms_setup *setup = pack->setup;
    bms_block *block = &pack->blocks[index / BMS_LANES];
    int cell = index % BMS_LANES;
    const bms_model *model = &setup->model;
    bms_health *health = &block->health;
    bms_balance balance = bms_spkf_refresh(&block->soc, cell, model);
    bms_spkf_refresh(&block->electrodes, cell, model);
    block->believed.capacity_ah[cell] = balance.capacity_ah;
    block->believed.negative_ah[cell] = balance.negative_ah;
    block->believed.positive_ah[cell] = balance.positive_ah;
    block->believed.theta_n_empty[cell] = balance.theta_n_empty;
    block->believed.theta_p_full[cell] = balance.theta_p_full;

    bms_amounts electrodes = by_electrodes(setup, block, cell), lithium = by_lithium(setup, block, cell);
    health->electrode_lithium[cell] = electrodes.mean[BMS_LITHIUM];
    health->electrode_capacity[cell] = capacity_with(model, electrodes.mean);
    health->lithium_capacity[cell] = capacity_with(model, lithium.mean);
    if (setup->method == BMS_INTERCONNECTED_SPKF) {
        publish_amounts(setup, health, cell, &electrodes);
    } else if (setup->method == BMS_LITHIUM_EKF) {
        publish_amounts(setup, health, cell, &lithium);
    } else if (setup->method == BMS_EVENT_FIT) {
        const bms_event *event = &block->event[cell];
        for (int measure = 0; measure < BMS_AMOUNTS; measure++)
            set_measure(setup, health, cell, measure, pack->shared->as_new[measure],
                        setup->tuning.unknown_wear + fabs(1.0 - event->capacity));
        set_measure(setup, health, cell, BMS_CAPACITY, event->capacity, event->error);
    } else {
        const double values[BMS_MEASURES] = {
            balance.negative_ah / model->fresh.negative_ah, balance.positive_ah / model->fresh.positive_ah,
            balance.lithium_ah / model->fresh.lithium_ah, balance.capacity_ah / model->fresh.capacity_ah};
        for (int measure = 0; measure < BMS_MEASURES; measure++) {
            set_measure(setup, health, cell, measure, values[measure], 0.0);
            health->low[measure][cell] = smaller(health->low[measure][cell], health->fitted_low[measure][cell]);
            health->high[measure][cell] = larger(health->high[measure][cell], health->fitted_high[measure][cell]);
        }
        if (on_plateau(setup)) {
            const bms_count *count = &pack->shared->plateau.count;
            double share = hypot(sqrt(count->scale_variance) / count->scale, setup->plateau.gain_error);
            set_measure(setup, health, cell, BMS_CAPACITY, values[BMS_CAPACITY], share * values[BMS_CAPACITY]);
        }
    }
}

void bms_pack_online_amounts(const bms_pack *pack, bms_amounts *electrodes, bms_amounts *lithium)
{
    for (int cell = 0; cell < pack->setup->cells; cell++) {
        const bms_block *block = &pack->blocks[cell / BMS_LANES];
        electrodes[cell] = by_electrodes(pack->setup, block, cell % BMS_LANES);
        lithium[cell] = by_lithium(pack->setup, block, cell % BMS_LANES);
    }
}

static void tell_soc_filter(bms_pack *pack, bms_block *block, int cell, const bms_finding *finding,
                            const bms_window_row *last)
{
    const bms_model *model = &pack->setup->model;
    const bms_tuning *tuning = &pack->setup->tuning;
    const bms_amounts *found = &finding->combined;
    double amounts[BMS_AMOUNTS], change = 0.0, by[3][BMS_AMOUNTS] = {{0}};
    for (int i = 0; i < BMS_AMOUNTS; i++) {
        double believed = block->health.value[i][cell];
        amounts[i] = believed + finding->credence * (found->mean[i] - believed);
        change = larger(change, fabs(amounts[i] - believed));
    }
    bms_wear wear = {.balance =
                         balance_with(model, amounts[BMS_NEGATIVE], amounts[BMS_POSITIVE], amounts[BMS_LITHIUM])};
    if (on_plateau(pack->setup)) {
        /* The count knows the capacity better, so the fit only shares the loss out among the three. */
        bms_charge charge;
        bms_spkf_charge(&block->soc, cell + 1, model, &charge);
        bms_spkf_place(&block->soc, cell, model, &wear, charge.soc[cell], 0.0);
        bms_spkf_follow(&block->soc, cell, model, block->believed.capacity_ah[cell], charge.soc[cell],
                        pack->shared->offset_a);
        return;
    }
    pack->shared->correction_reason = BMS_NEW_CAPACITY;
    if (change < tuning->sudden_wear || finding->credence < tuning->surely_worn) {
        bms_spkf_shift(&block->soc, cell, model, &wear.balance);
        return;
    }
    capacity_error(model, found, by[0]);
    for (int i = 0; i < BMS_AMOUNTS; i++)
        by[0][i] *= model->fresh.capacity_ah;
    by[1][BMS_NEGATIVE] = -1.0 / square(amounts[BMS_NEGATIVE]);
    by[2][BMS_POSITIVE] = -1.0 / square(amounts[BMS_POSITIVE]);
    for (int a = 0; a < 3; a++)
        for (int b = 0; b < 3; b++)
            for (int i = 0; i < BMS_AMOUNTS; i++)
                for (int j = 0; j < BMS_AMOUNTS; j++)
                    wear.covariance[a][b] += by[a][i] * found->covariance[i][j] * by[b][j];

    const bms_balance *balance = &wear.balance;
    double since_ah = pack->shared->charge_ah - last->charge_ah -
                      finding->offset_a * (pack->shared->time_s - last->time_s) / SECONDS_PER_HOUR;
    double per_theta = balance->positive_ah / balance->capacity_ah;
    double soc = (balance->theta_p_empty - finding->theta_p) * per_theta - since_ah / balance->capacity_ah;
    bms_spkf_restart(&block->soc, cell, tuning, finding->offset_a);
    bms_spkf_place(
        &block->soc, cell, model, &wear, clamp(soc, 0.0, 1.0),
        smaller(square(per_theta) * finding->theta_p_variance + square(tuning->sudden_wear), UNIFORM_VARIANCE));
}

void bms_pack_adopt(bms_pack *pack, const bms_finding *findings, const bms_window_row *last)
{
    const bms_setup *setup = pack->setup;
    for (int index = 0; index < setup->cells; index++) {
        bms_block *block = &pack->blocks[index / BMS_LANES];
        bms_health *health = &block->health;
        int cell = index % BMS_LANES;
        if (findings[index].sound == 0.0)
            continue;
        bms_health_refresh(pack, index);
        tell_soc_filter(pack, block, cell, &findings[index], last);
        publish_amounts(setup, health, cell, &findings[index].combined);
        for (int measure = 0; measure < BMS_MEASURES; measure++) {
            health->fitted_low[measure][cell] = health->low[measure][cell];
            health->fitted_high[measure][cell] = health->high[measure][cell];
        }
        health->fitted_capacity[cell] = capacity_with(&setup->model, findings[index].window.mean);
        bms_health_refresh(pack, index);
    }
    bms_pack_report(pack);
}

static double mean_unloaded_v(const bms_pack *pack)
{
    const bms_tuning *tuning = &pack->setup->tuning;
    double sum_v = 0.0;
    for (int index = 0; index < pack->setup->cells; index++) {
        const bms_block *block = &pack->blocks[index / BMS_LANES];
        int cell = index % BMS_LANES;
        sum_v += block->last_v[cell] + block->last_a[cell] * tuning->ohmic_ohm * (1.0 + block->resistance.added[cell]);
    }
    return sum_v / pack->setup->cells;
}

void bms_health_pause(bms_pack *pack)
{
    if (pack->window && pack->window->row_count > 0 && pack->shared->paused_v == 0.0)
        pack->shared->paused_v = mean_unloaded_v(pack);
}

static void end_pause(bms_pack *pack)
{
    const bms_tuning *tuning = &pack->setup->tuning;
    double moved_v = fabs(mean_unloaded_v(pack) - pack->shared->paused_v);
    pack->shared->paused_v = 0.0;
    if (!(moved_v <= tuning->restart_window_soc * over_soc(tuning->ocv_slope_v, pack->estimate->soc)))
        bms_health_interrupt(pack);
}

void bms_health_interrupt(bms_pack *pack)
{
    for (int cell = 0; cell < pack->setup->cells; cell++)
        bms_event_close(&pack->blocks[cell / BMS_LANES].event[cell % BMS_LANES], &pack->setup->model);
    pack->shared->unsettled = 1.0;
    bms_window *window = pack->shared->paused_v == 0.0 ? pack->window : NULL;
    if (window && window->row_count >= pack->setup->tuning.least_rows)
        window->due = window->closed = 1;
    else if (window)
        window->row_count = 0;
}

/* Cells that are read in turn are seldom read on the row's own tick. A recent reading at the same current serves. */
static int usable_now(const bms_pack *pack, const bms_block *block, int cell, double current_a)
{
    const bms_tuning *tuning = &pack->setup->tuning;
    double age_s = pack->shared->time_s - block->last_at_s[cell];
    double change_c = fabs(block->last_a[cell] - current_a) / pack->setup->model.fresh.capacity_ah;
    return block->started[cell] > 0.0 &&
           (age_s == 0.0 || (age_s <= tuning->held_reading_s && change_c <= tuning->held_reading_c));
}

void bms_health_collect(bms_pack *pack, const bms_tick *tick, double current_a, int heard)
{
    const bms_setup *setup = pack->setup;
    bms_shared *shared = pack->shared;
    const bms_tuning *tuning = &setup->tuning;
    bms_window *window = pack->window;
    if (shared->paused_v != 0.0 && pack->estimate->ready > 0.0)
        end_pause(pack);
    int collecting = window && shared->paused_v == 0.0 && !window->closed && setup->method == BMS_DEFAULT;
    shared->row_progress += fabs(tick->span.charge_ah) / (tuning->row_charge * setup->model.fresh.capacity_ah) +
                            tick->span.dt_s / tuning->row_s;
    if (collecting)
        window->throughput += tick->span.throughput;
    /* At the ends of the curve the voltage moves far in little charge, and that is where capacity shows best. */
    int limiting = (int)pack->estimate->limiting_cell - 1;
    double unloaded_v = pack->blocks[limiting / BMS_LANES].soc.unloaded_v[limiting % BMS_LANES];
    double moved =
        smaller(fabs(unloaded_v - shared->row_v) / tuning->row_v, tuning->row_most_gain * shared->row_progress);
    if (shared->row_progress +
                (within(pack->estimate->soc, tuning->row_ends_soc[0], tuning->row_ends_soc[1]) ? 0.0 : moved) <
            1.0 ||
        !heard)
        return;
    shared->row_v = unloaded_v;
    shared->row_progress = 0.0;
    double lowest_v = INFINITY;

    for (int index = 0; index < setup->cells; index++) {
        bms_block *block = &pack->blocks[index / BMS_LANES];
        int cell = index % BMS_LANES, usable = usable_now(pack, block, cell, current_a);
        double soc = block->believed.soc[cell];
        lowest_v = usable ? smaller(lowest_v, block->last_v[cell]) : lowest_v;
        if (usable)
            bms_event_add(&block->event[cell], &setup->model, shared->charge_ah, soc,
                          block->soc.refusals[cell] > 0.0
                              ? NAN
                              : block->soc.unloaded_v[cell] - resting_shift_v(&setup->model, &tick->operating, soc),
                          setup->tuning.ohmic_ohm * tick->operating.resistance_factor * block->last_a[cell]);
        if (collecting)
            pack->window_readings[window->row_count * setup->cells + index] =
                (bms_window_reading){usable ? (float)block->last_v[cell] : NAN, (float)block->last_a[cell],
                                     (float)inside_c_of(block->temperature_c[cell], &shared->history)};
    }
    if (!collecting)
        return;
    window->rows[window->row_count++] =
        (bms_window_row){shared->time_s, shared->charge_ah, pack->estimate->soc, shared->unsettled, tick->operating};
    window->closed = window->row_count == BMS_WINDOW_ROWS;
    /* The ends of the curve say the most about capacity. */
    double between = window->throughput_between_fits;
    if (window->eager && !within(pack->estimate->soc, tuning->eager_ends_soc[0], tuning->eager_ends_soc[1]))
        between *=
            lowest_v < setup->model.v_min + tuning->eager_knee_v ? tuning->eager_knee_share : tuning->eager_share;
    window->due |= window->closed || (window->row_count >= pack->setup->tuning.least_rows &&
                                      window->throughput - window->fitted_throughput >= between);
}
