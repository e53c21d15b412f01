/* One tick: check the inputs, advance what the cells share, then run each estimator over each block. */
#include "pack_terms.h"

#define LARGEST_C_RATE 100.0 /* a larger current is a sensor's error */
#define UNKNOWN_C_RATE 0.3   /* the standard deviation of a current that is not measured */
#define LONG_STEP_S 1800.0   /* the longer a step, the less its current can be trusted as a mean */
#define LONGEST_GAP_S 3e8    /* a clock that leapt further would lose its resolution */
#define TREND_S 120.0
#define USUAL_S 600.0
#define ELECTRODE_INTERVAL_S 4.95
#define LITHIUM_INTERVAL_S 4.95
#define BANK_INTERVAL_S 0.95
#define REFRESH_S 30.0
#define COOL_C 15.0
#define LARGEST_UNCOUNTED 0.005 /* of the capacity; more ends the window */
#define LOST_AFTER_READINGS 5.0
#define LOST_AFTER_S 20.0
#define GIVEN_SOC_ERROR 0.02
#define OFF_SOC_ERROR 0.02
#define TAIL_HOLD_S 60.0
#define FULL_SOC 0.995
#define FULL_SOC_ERROR 0.005

static bms_tick tick_of(const bms_setup *setup) { return (bms_tick){.model = &setup->model, .tuning = &setup->tuning}; }

void bms_pack_reset(bms_pack *pack, double soc)
{
    const bms_setup *setup = pack->setup;
    bms_tick tick = tick_of(setup);
    *pack->shared = (bms_shared){.inside_c = REFERENCE_C, .unsettled = 1.0};
    for (int index = 0; index < block_count(setup); index++) {
        bms_block *block = &pack->blocks[index];
        memset(block, 0, sizeof *block);
        for (int cell = 0; cell < cells_in_block(setup, index); cell++) {
            bms_spkf_reset(&block->soc, cell, &tick, setup->tuning.capacity_error);
            bms_spkf_reset(&block->electrodes, cell, &tick, UNKNOWN_WEAR);
            bms_awtls_reset(&block->negative[cell], UNKNOWN_WEAR);
            bms_awtls_reset(&block->positive[cell], UNKNOWN_WEAR);
            bms_lithium_reset(&block->lithium, cell, UNKNOWN_WEAR);
            bms_resistance_reset(&block->resistance, cell, &setup->tuning);
            bms_event_reset(&block->event[cell]);
            bms_bank_reset(&block->bank, cell, &setup->conditions);
            block->temperature_c[cell] = REFERENCE_C;
            block->belief_variance[cell] = 1.0;
            if (within(soc, 0.0, 1.0)) {
                bms_spkf *filter = soc_filter(setup, block);
                bms_wear wear = bms_spkf_wear(filter, cell, &setup->model);
                bms_spkf_place(filter, cell, &setup->model, &wear, soc, 0.0);
                block->belief_variance[cell] = square(GIVEN_SOC_ERROR);
            }
            bms_health_reset(setup, block, cell);
        }
    }
    bms_pack_report(pack);
}

/* Time off lets the cells rest, and may hide any use of them. */
static void doubt_the_soc(bms_pack *pack, double soc_error)
{
    bms_shared *shared = pack->shared;
    bms_history_step(&pack->setup->model, &shared->history, 1e7, 0.0, shared->inside_c);
    shared->history.core_rise_k = shared->trend_a = shared->usual_a = shared->usual_drop_v = 0.0;
    shared->bank_history = (bms_bank_history){0};
    bms_health_interrupt(pack);
    for (int index = 0; index < block_count(pack->setup); index++)
        for (int cell = 0; cell < cells_in_block(pack->setup, index); cell++) {
            bms_block *block = &pack->blocks[index];
            block->belief_variance[cell] = smaller(block->belief_variance[cell] + square(soc_error), 1.0);
            block->negative[cell].anchor_variance = block->positive[cell].anchor_variance = 0.0;
            block->resistance.pace.since_s[cell] = BMS_GAP_S;
        }
}

void bms_pack_wake(bms_pack *pack)
{
    doubt_the_soc(pack, OFF_SOC_ERROR);
    pack->shared->heard_s = 0.0;
    for (int index = 0; index < block_count(pack->setup); index++)
        memset(pack->blocks[index].started, 0, sizeof(bms_lanes));
    bms_pack_report(pack);
}

static void step_histories(bms_pack *pack, double dt_s, double current_a)
{
    const bms_setup *setup = pack->setup;
    bms_shared *shared = pack->shared;
    bms_history_step(&setup->model, &shared->history, dt_s, current_a, shared->inside_c);
    bms_bank_history_step(&shared->bank_history, &setup->model, &setup->conditions, dt_s, current_a,
                          coldness_per_k(shared->inside_c));
}

/* Advances the shared state by one step of known or unknown (NaN) current. */
static bms_tick advance(bms_pack *pack, double dt_s, double current_a)
{
    const bms_setup *setup = pack->setup;
    const bms_model *model = &setup->model;
    const bms_tuning *tuning = &setup->tuning;
    bms_shared *shared = pack->shared;
    bms_tick tick = tick_of(setup);
    double capacity_ah = model->fresh.capacity_ah, hours = dt_s / SECONDS_PER_HOUR, variance_ah2;

    if (isnan(current_a)) {
        double before_h = shared->unknown_current_s / SECONDS_PER_HOUR;
        shared->unknown_current_s += dt_s;
        variance_ah2 = square(UNKNOWN_C_RATE * capacity_ah) *
                       (square(smaller(before_h + hours, 1.0)) - square(smaller(before_h, 1.0)));
        current_a = shared->offset_a;
    } else {
        shared->unknown_current_s = 0.0;
        variance_ah2 =
            tuning->count_noise_ah2_per_s * dt_s + square(0.5 * current_a * hours * dt_s / (dt_s + LONG_STEP_S));
    }
    int widest = model->loop_width_ah[1] > model->loop_width_ah[0];
    double true_a = current_a - shared->offset_a, loop_before = shared->history.loop[widest];
    step_histories(pack, dt_s, true_a);
    double wanted_move = -2.0 * true_a * hours / model->loop_width_ah[widest];

    double trend_share = 1.0 - fast_exp(-dt_s / TREND_S);
    shared->trend_a += trend_share * (true_a - shared->trend_a);
    double usual_share = 1.0 - fast_exp(-dt_s / USUAL_S);
    shared->usual_a += usual_share * (true_a - shared->usual_a);

    const bms_history *history = &shared->history;
    bms_moment *moment = &tick.moment;
    moment->lead_n_ah = sum_of_modes(history->negative_ah);
    moment->lead_p_ah = sum_of_modes(history->positive_ah);
    memcpy(moment->lag_a, history->lag_a, sizeof moment->lag_a);
    moment->hysteresis_factor = hysteresis_factor(model, shared->inside_c);
    moment->hysteresis_branch = hysteresis_branch(model, history, moment->hysteresis_factor);
    moment->warmth_k = shared->inside_c - REFERENCE_C;
    moment->coldness_per_k = coldness_per_k(shared->inside_c);
    moment->resistance_factor =
        lookup(tuning->resistance_factor, BMS_TEMPERATURE_POINTS, (shared->inside_c + 50.0) / 150.0);
    double colder_k = larger(tuning->known_from_c - shared->inside_c, 0.0);
    double hotter_k = larger(shared->inside_c - tuning->known_to_c, 0.0);
    moment->doubt = 1.0 + tuning->error_per_k * (colder_k + 0.3 * hotter_k);
    moment->weather_error_v = tuning->strange_error_v_per_k * (colder_k * moment->doubt + hotter_k) +
                              tuning->cold_error_v_per_k * larger(COOL_C - shared->inside_c, 0.0);

    double soc = pack->estimate->soc;
    double lagged_v = lagged_drop_v(model, history->lag_a, soc) + tuning->lead_n_v_per_ah * moment->lead_n_ah +
                      tuning->lead_p_v_per_ah * moment->lead_p_ah;
    double prompt_v = tuning->ohmic_ohm * moment->resistance_factor * true_a;
    core_rise_step(&model->thermal, &shared->history, dt_s, true_a * (prompt_v + lagged_v));
    shared->usual_drop_v += usual_share * (prompt_v + lagged_v - shared->usual_drop_v);
    moment->usual_drop_v = shared->usual_drop_v;
    moment->lagged_v = lagged_v;
    moment->offset_a = shared->offset_a;
    tick.span = (bms_span){
        .dt_s = dt_s,
        .charge_ah = current_a * hours,
        .charge_variance_ah2 = variance_ah2,
        .travel = fabs(shared->trend_a) * hours / capacity_ah,
        .saturation = 0.5 * fabs(wanted_move - (history->loop[widest] - loop_before)),
        .stress_v2s = square(lagged_v) * dt_s,
    };
    shared->charge_ah += tick.span.charge_ah;
    shared->travel += tick.span.travel;
    shared->unsettled *= fast_exp(-3.0 * tick.span.saturation - tick.span.travel);
    if (shared->unknown_current_s * UNKNOWN_C_RATE > LARGEST_UNCOUNTED * SECONDS_PER_HOUR)
        bms_health_interrupt(pack);
    return tick;
}

/* Keeps each cell's latest plausible temperature, and returns their mean. */
BMS_VECTORISED static double read_temperatures(bms_pack *pack, const double *temperatures_c, int stride)
{
    double total_c = 0.0;
    for (int cell = 0; cell < pack->setup->cells; cell++) {
        double *kept_c = &pack->blocks[cell / BMS_LANES].temperature_c[cell % BMS_LANES];
        double reading_c = temperatures_c[cell * stride];
        *kept_c = within(reading_c, -50.0, 100.0) ? reading_c : *kept_c;
        total_c += *kept_c;
    }
    return total_c / pack->setup->cells;
}

BMS_VECTORISED static void read_block(const bms_pack *restrict pack, const bms_block *restrict block,
                                      const double *restrict voltages_v, const double *restrict currents_a,
                                      bms_readings *restrict readings)
{
    const bms_model *model = &pack->setup->model;
    double per_cell = 1.0 / pack->setup->cells_per_reading, largest_a = LARGEST_C_RATE * model->fresh.capacity_ah;
    double lowest_v = 0.5 * model->v_min, highest_v = model->v_max + 0.7;
    double rise_k = inside_c_of(0.0, &pack->shared->history);
    FOR_EACH_CELL(cell, readings->count) {
        double voltage_v = voltages_v[cell] * per_cell, current_a = currents_a[cell];
        int present = within(voltage_v, lowest_v, highest_v) & within(current_a, -largest_a, largest_a);
        rates rate = rates_at(model, block->temperature_c[cell] + rise_k);
        readings->present[cell] = present ? 1.0 : 0.0;
        readings->voltage_v[cell] = present ? voltage_v : 0.0;
        readings->current_a[cell] = present ? current_a : 0.0;
        readings->kinetic_v[cell] = rate.kinetic_v;
        readings->negative_per_a[cell] = rate.negative_per_a;
        readings->positive_per_a[cell] = rate.positive_per_a;
        readings->ohmic[cell] = rate.ohmic;
    }
    readings->any = 0;
    for (int cell = 0; cell < readings->count; cell++)
        readings->any |= readings->present[cell] > 0.0;
}

/* Starts every estimator of one cell from its reading. */
static void seed(const bms_setup *setup, bms_block *block, int cell, const bms_tick *tick, const bms_readings *readings)
{
    bms_charge charge;
    bms_spkf *filters[] = {&block->soc, &block->electrodes};
    bms_spkf_charge(soc_filter(setup, block), cell + 1, tick->model, &charge);
    double soc = charge.soc[cell], variance = charge.soc_variance[cell] + block->belief_variance[cell];
    for (int which = 0; which < 2; which++)
        bms_spkf_seed(filters[which], cell, tick, readings, soc, variance);

    bms_spkf_charge(&block->soc, cell + 1, tick->model, &charge);
    bms_lithium_place(&block->lithium, cell, tick->model, block->soc.state[BMS_THETA_P][cell],
                      bms_spkf_variance(&block->soc, cell, BMS_THETA_P));
    bms_bank_place(&block->bank, cell, charge.soc[cell], charge.soc_variance[cell]);
    block->believed.soc[cell] = charge.soc[cell];
    block->negative[cell].anchor_variance = block->positive[cell].anchor_variance = 0.0;
    block->belief_variance[cell] = 0.0;
    block->started[cell] = 1.0;
}

static void regress_electrodes(const bms_model *model, bms_block *block, int count)
{
    const bms_spkf *filter = &block->electrodes;
    double per_ah_n = -1.0 / model->fresh.negative_ah, per_ah_p = 1.0 / model->fresh.positive_ah;
    for (int cell = 0; cell < count; cell++) {
        bms_awtls_follow(&block->negative[cell], per_ah_n * block->electrode_charge_ah,
                         square(per_ah_n) * block->electrode_charge_variance_ah2, filter->state[BMS_THETA_N][cell],
                         bms_spkf_variance(filter, cell, BMS_THETA_N));
        bms_awtls_follow(&block->positive[cell], per_ah_p * block->electrode_charge_ah,
                         square(per_ah_p) * block->electrode_charge_variance_ah2, filter->state[BMS_THETA_P][cell],
                         bms_spkf_variance(filter, cell, BMS_THETA_P));
    }
    block->electrode_charge_ah = block->electrode_charge_variance_ah2 = 0.0;
}

/* A cell is full when a small charging current has held it at a voltage that only a full cell reaches. */
static void recognise_full(const bms_setup *setup, bms_block *block, const bms_tick *tick, const bms_readings *readings,
                           double trend_a)
{
    const bms_tuning *tuning = &setup->tuning;
    if (!within(-trend_a, 0.0, tuning->tail_a)) {
        memset(block->tail_s, 0, sizeof block->tail_s);
        return;
    }
    for (int cell = 0; cell < readings->count; cell++) {
        double before_s = block->tail_s[cell], current_a = readings->current_a[cell];
        double rested_v = readings->voltage_v[cell] +
                          current_a * (tuning->ohmic_ohm + tuning->lagged_ohm) * tick->moment.resistance_factor;
        int full = readings->present[cell] > 0.0 ? rested_v >= tuning->full_v : before_s > 0.0;
        block->tail_s[cell] = full ? before_s + tick->span.dt_s : 0.0;
        if (readings->present[cell] == 0.0)
            block->tail_s[cell] = smaller(block->tail_s[cell], larger(before_s, 0.99 * TAIL_HOLD_S));
        if (before_s > 0.0 && before_s < TAIL_HOLD_S && block->tail_s[cell] >= TAIL_HOLD_S)
            bms_spkf_fuse_soc(soc_filter(setup, block), cell, tick->model, FULL_SOC, square(FULL_SOC_ERROR));
    }
}

static void step_block(bms_pack *pack, bms_block *block, const bms_tick *tick, bms_readings *readings)
{
    const bms_setup *setup = pack->setup;
    bms_readings trusted = *readings;
    int waiting = 0;
    for (int cell = 0; cell < readings->count; cell++)
        if (block->belief_variance[cell] > 0.0 && readings->present[cell] > 0.0) {
            trusted.present[cell] = 0.0;
            waiting = 1;
        }

    bms_spkf_step(&block->soc, tick, &trusted, 0.0);
    bms_resistance_step(&block->resistance, tick, &trusted, block->soc.unloaded_v);
    block->electrode_charge_ah += tick->span.charge_ah - pack->shared->offset_a * tick->span.dt_s / SECONDS_PER_HOUR;
    block->electrode_charge_variance_ah2 += tick->span.charge_variance_ah2;
    double interval_s = waiting || setup->method == BMS_INTERCONNECTED_SPKF ? 0.0 : ELECTRODE_INTERVAL_S;
    if (bms_spkf_step(&block->electrodes, tick, &trusted, interval_s))
        regress_electrodes(tick->model, block, readings->count);
    bms_lithium_step(&block->lithium, tick, &trusted, waiting ? 0.0 : LITHIUM_INTERVAL_S);
    bms_bank_step(&block->bank, tick, &trusted, waiting ? 0.0 : BANK_INTERVAL_S, &setup->conditions,
                  &pack->shared->bank_history, &block->believed);
    recognise_full(setup, block, tick, readings, pack->shared->trend_a);

    const bms_spkf *filter = soc_filter(setup, block);
    for (int cell = 0; cell < readings->count; cell++) {
        if (readings->present[cell] > 0.0) {
            block->last_v[cell] = readings->voltage_v[cell];
            block->last_a[cell] = readings->current_a[cell];
            block->last_at_s[cell] = pack->shared->time_s;
        }
        if (filter->refusals[cell] >= LOST_AFTER_READINGS && filter->refused_s[cell] >= LOST_AFTER_S)
            block->belief_variance[cell] = larger(block->belief_variance[cell], square(OFF_SOC_ERROR));
        if (block->belief_variance[cell] > 0.0 && readings->present[cell] > 0.0)
            seed(setup, block, cell, tick, readings);
    }
}

/* An array whose stride is 0 has one value for all cells. */
static void step(bms_pack *pack, double dt_s, double current_a, const double *voltages_v, const double *temperatures_c,
                 int temperature_stride, const double *voltage_currents_a, int current_stride)
{
    const bms_setup *setup = pack->setup;
    bms_shared *shared = pack->shared;
    double capacity_ah = setup->model.fresh.capacity_ah;
    shared->time_s += smaller(dt_s, LONGEST_GAP_S);
    shared->inside_c = inside_c_of(read_temperatures(pack, temperatures_c, temperature_stride), &shared->history);
    if (!within(fabs(current_a), 0.0, LARGEST_C_RATE * capacity_ah))
        current_a = NAN;
    if (dt_s > BMS_GAP_S) {
        doubt_the_soc(pack, smaller(OFF_SOC_ERROR * sqrt(dt_s / BMS_GAP_S), 0.15));
        dt_s = 0.0;
    }
    if (shared->heard_s == 0.0 && !isnan(current_a)) {
        /* A load that is on at the start has probably been on for a while. */
        bms_history rested = {0};
        memcpy(rested.loop, shared->history.loop, sizeof rested.loop);
        shared->history = rested;
        shared->bank_history = (bms_bank_history){0};
        step_histories(pack, 300.0, 0.5 * clamp(current_a, -0.7 * capacity_ah, 0.7 * capacity_ah));
        for (int loop = 0; loop < BMS_LOOPS; loop++)
            shared->history.loop[loop] =
                shared->showing > 0 ? rested.loop[loop]
                                    : -setup->tuning.start_branch * clamp(current_a / (0.1 * capacity_ah), -1, 1);
    }
    bms_tick tick = advance(pack, dt_s, current_a);

    int heard = 0, refresh = shared->time_s - shared->refreshed_s >= REFRESH_S;
    for (int index = 0; index < block_count(setup); index++) {
        bms_block *block = &pack->blocks[index];
        bms_readings readings;
        bms_lanes currents_a;
        int first = index * BMS_LANES;
        readings.count = cells_in_block(setup, index);
        for (int cell = 0; cell < readings.count; cell++)
            currents_a[cell] = voltage_currents_a[(first + cell) * current_stride];
        read_block(pack, block, voltages_v + first, currents_a, &readings);
        step_block(pack, block, &tick, &readings);
        heard |= readings.any;
        for (int cell = 0; refresh && cell < readings.count; cell++)
            bms_health_refresh(setup, block, cell);
    }
    if (refresh)
        shared->refreshed_s = shared->time_s;
    if (heard && shared->heard_s == 0.0 && shared->showing == 0.0) {
        /* A cell found near full got there by charging, and one near empty by discharging. */
        bms_pack_report(pack);
        double end = clamp((fabs(pack->estimate->soc - 0.5) - 0.35) / 0.12, 0.0, 1.0);
        for (int loop = 0; loop < BMS_LOOPS; loop++)
            shared->history.loop[loop] += end * (copysign(1.0, pack->estimate->soc - 0.5) - shared->history.loop[loop]);
    }
    if (heard || shared->heard_s > 0.0)
        shared->heard_s += larger(dt_s, 1e-6);
    bms_pack_report(pack);
    bms_show_soc(pack, &tick);
    bms_health_collect(pack, &tick, current_a, heard);
}

int bms_pack_step(bms_pack *pack, double dt_s, double current_a, const double *voltages_v, const double *temperatures_c,
                  const double *voltage_currents_a)
{
    step(pack, dt_s, current_a, voltages_v, temperatures_c, 1, voltage_currents_a, 1);
    return pack->window && pack->window->due;
}

int bms_pack_run(bms_pack *pack, int rows, const double *dt_s, const double *current_a, const double *voltages_v,
                 const double *temperatures_c, int temperature_columns, bms_estimate *estimates)
{
    for (int row = 0; row < rows; row++) {
        step(pack, dt_s[row], current_a[row], voltages_v, temperatures_c, temperature_columns > 1, &current_a[row], 0);
        estimates[row] = *pack->estimate;
        voltages_v += pack->setup->cells;
        temperatures_c += temperature_columns;
        if (pack->window && pack->window->due)
            return row + 1;
    }
    return rows;
}
