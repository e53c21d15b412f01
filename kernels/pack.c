/* One tick: check that the inputs are plausible, advance what the cells share, estimate, then judge faults and limits.
 */
#include "safety/safety.h"

#include <stddef.h>

#define REFRESH_S 60.0
#define LONGEST_GAP_S 3e8 /* a clock that leapt further would lose its resolution */
#define UNKNOWN_TIME_OFF_S SECONDS_PER_DAY

/* Starts every cell from an SOC that its first voltage has yet to confirm. */
static void believe(bms_pack *pack, double soc, double error)
{
    const bms_setup *setup = pack->setup;
    for (int index = 0; index < setup->cells; index++) {
        bms_block *block = &pack->blocks[index / BMS_LANES];
        bms_spkf *filter = soc_filter(setup, block);
        bms_wear wear = bms_spkf_wear(filter, index % BMS_LANES, &setup->model);
        bms_spkf_place(filter, index % BMS_LANES, &setup->model, &wear, soc, 0.0);
        block->belief_variance[index % BMS_LANES] = square(error);
    }
    if (on_plateau(setup))
        bms_plateau_place(pack, BMS_COUNT_SOC, soc, square(error));
}

void bms_block_forget(const bms_setup *setup, bms_block *block, int count)
{
    bms_tick tick = tick_of(setup);
    memset(block, 0, offsetof(bms_block, imbalance));
    block->pace.pending = (bms_span){0};
    block->electrode_charge_ah = block->electrode_charge_variance_ah2 = 0.0;
    for (int cell = 0; cell < count; cell++) {
        bms_spkf_reset(&block->soc, cell, &tick, setup->tuning.capacity_error);
        bms_spkf_reset(&block->electrodes, cell, &tick, setup->tuning.unknown_wear);
        bms_awtls_reset(&block->negative[cell], setup->tuning.unknown_wear);
        bms_awtls_reset(&block->positive[cell], setup->tuning.unknown_wear);
        bms_lithium_reset(&block->lithium, cell, setup->tuning.unknown_wear);
        bms_resistance_reset(&block->resistance, cell, &setup->tuning);
        bms_event_reset(&block->event[cell]);
        bms_condition_bank_reset(&block->condition_bank, cell, &setup->conditions);
        block->belief_variance[cell] = 1.0;
    }
}

void bms_pack_reset(bms_pack *pack, double soc)
{
    const bms_setup *setup = pack->setup;
    memset(pack->shared, 0, sizeof *pack->shared);
    pack->shared->inside_c = pack->shared->detector.hottest_c = pack->shared->detector.coldest_c = REFERENCE_C;
    pack->shared->unsettled = 1.0;
    for (int measure = 0; measure < BMS_MEASURES; measure++)
        pack->shared->as_new[measure] = 1.0;
    bms_detectors_reset(pack);
    for (int index = 0; index < block_count(setup); index++) {
        bms_block *block = &pack->blocks[index];
        memset(block, 0, sizeof *block);
        bms_block_forget(setup, block, cells_in_block(setup, index));
        for (int cell = 0; cell < cells_in_block(setup, index); cell++)
            block->temperature_c[cell] = REFERENCE_C;
    }
    if (on_plateau(setup))
        bms_plateau_reset(pack);
    if (within(soc, 0.0, 1.0))
        believe(pack, soc, setup->tuning.given_soc_error);
    for (int index = 0; index < setup->cells; index++)
        bms_health_reset(pack, index);
    if (pack->side_reaction)
        bms_side_reaction_reset(pack, soc);
    bms_pack_report(pack);
}

static void doubt_count(bms_pack *pack, double soc_error)
{
    pack->shared->misclosure.doubted_at_s = pack->shared->time_s;
    bms_health_interrupt(pack);
    if (on_plateau(pack->setup))
        bms_plateau_interrupt(pack, soc_error);
    for (int index = 0; index < block_count(pack->setup); index++)
        for (int cell = 0; cell < cells_in_block(pack->setup, index); cell++) {
            bms_block *block = &pack->blocks[index];
            block->belief_variance[cell] = smaller(block->belief_variance[cell] + square(soc_error), 1.0);
            block->negative[cell].anchor_variance = block->positive[cell].anchor_variance = 0.0;
            block->resistance.pace.since_s[cell] = BMS_GAP_S;
        }
}

/* Time off lets the cells rest, and may hide any use of them. */
static void allow_for_time_off(bms_pack *pack, double soc_error)
{
    bms_shared *shared = pack->shared;
    bms_history_step(&pack->setup->model, &shared->history, 1e7, 0.0, shared->inside_c);
    shared->history.core_rise_k = shared->recent_a = shared->trend_a = shared->usual_a = shared->usual_drop_v = 0.0;
    shared->usual_weight = 0.0;
    shared->condition_history = (bms_condition_history){0};
    bms_detectors_interrupt(pack);
    doubt_count(pack, soc_error);
}

void bms_pack_wake(bms_pack *pack)
{
    bms_health_pause(pack);
    allow_for_time_off(pack, pack->setup->tuning.off_soc_error);
    if (pack->side_reaction)
        bms_side_reaction_interrupt(pack, UNKNOWN_TIME_OFF_S);
    pack->shared->heard_s = pack->shared->informed = 0.0;
    pack->shared->governor = (bms_governor){0};
    bms_ride_through_step(pack, RESTART_S, 0);
    for (int index = 0; index < block_count(pack->setup); index++)
        memset(pack->blocks[index].started, 0, sizeof(bms_lanes));
    bms_pack_report(pack);
}

void bms_pack_set_soc(bms_pack *pack, double soc)
{
    const bms_setup *setup = pack->setup;
    bms_shared *shared = pack->shared;
    /* The cells keep their distances, so all move by the same charge. */
    double change_ah = (soc - pack->estimate->soc) * pack->estimate->usable_capacity_ah;
    if (shared->showing == 0.0) {
        believe(pack, soc, setup->tuning.given_soc_error);
    } else if (on_plateau(setup)) {
        bms_plateau_interrupt(pack, 0.0);
        shared->plateau.starting = 0.0;
        double change = change_ah * shared->plateau.count.scale / setup->model.fresh.capacity_ah;
        bms_plateau_place(pack, BMS_COUNT_SOC, clamp(shared->plateau.count.soc, 0.0, 1.0) + change,
                          square(setup->tuning.given_soc_error));
    } else {
        for (int index = 0; index < setup->cells; index++) {
            bms_block *block = &pack->blocks[index / BMS_LANES];
            bms_spkf *filter = soc_filter(setup, block);
            int cell = index % BMS_LANES;
            bms_wear wear = bms_spkf_wear(filter, cell, &setup->model);
            double cell_soc = block->believed.soc[cell] + change_ah / wear.balance.capacity_ah;
            bms_spkf_restart(filter, cell, &setup->tuning, shared->offset_a);
            bms_spkf_place(filter, cell, &setup->model, &wear, clamp(cell_soc, 0.0, 1.0),
                           square(setup->tuning.given_soc_error));
        }
    }
    shared->soc_shown = soc;
    shared->misclosure = (bms_misclosure){.doubted_at_s = shared->time_s};
    bms_pack_report(pack);
    shared->correction_reason = BMS_SET_BY_OWNER;
    bms_report_correction(pack, &(bms_tick){0}, shared->showing == 0.0);
}

static int estimate_blocks(bms_pack *pack, const bms_inputs *inputs, const bms_tick *tick, const double *trusted_v)
{
    int flags = 0;
    for (int index = 0; index < block_count(pack->setup); index++) {
        bms_lanes currents_a;
        int first = index * BMS_LANES;
        for (int cell = 0; cell < cells_in_block(pack->setup, index); cell++)
            currents_a[cell] = inputs->voltage_currents_a[(first + cell) * inputs->current_stride];
        flags |= bms_block_step(pack, index, tick, trusted_v + first, currents_a);
    }
    return flags;
}

/* Turns the currents round while their sign is known to be wrong. `currents_a` is room for them. */
static bms_inputs righted(bms_pack *pack, const bms_inputs *given, double *currents_a)
{
    bms_inputs inputs = *given;
    int reversed = has(pack->shared->acting, BMS_CURRENT_REVERSED);
    /* Whether the fault begins or ends, the count has lately run the wrong way. */
    if (reversed != pack->shared->detector.counts_reversed)
        doubt_count(pack, REVERSED_SOC_ERROR);
    pack->shared->detector.counts_reversed = reversed;
    if (reversed) {
        for (int cell = 0; cell < pack->setup->cells; cell++)
            currents_a[cell] = -given->voltage_currents_a[cell * given->current_stride];
        inputs.current_a = -given->current_a;
        inputs.voltage_currents_a = currents_a;
    }
    return inputs;
}

/* The charge is the one that the SOC counts, so without the sensor's offset. */
static void count_energy(bms_pack *pack, const bms_tick *tick)
{
    double pack_v = 0.0;
    for (int cell = 0; cell < pack->setup->cells; cell++)
        pack_v += pack->blocks[cell / BMS_LANES].last_v[cell % BMS_LANES];
    double out_wh = pack_v * pack->setup->cells_per_reading * net_charge_ah(&tick->span, pack->shared->offset_a);
    if (out_wh > 0.0)
        pack->shared->energy_out_wh += out_wh;
    else if (out_wh < 0.0)
        pack->shared->energy_in_wh -= out_wh;
}

/* A load may be on when a run starts, so its first discharge limit does not rise from zero. */
static void govern(bms_pack *pack, const bms_tick *tick, double current_a)
{
    bms_shared *shared = pack->shared;
    for (int point = 0; shared->informed == 0.0 && point < BMS_HORIZON_POINTS; point++)
        shared->governor.smoothed_a[BMS_DISCHARGE][point] = pack->setup->constraints.current_a[BMS_DISCHARGE];
    bms_govern(pack, tick, current_a);
    if (shared->governor.solved > 0.0 && !has(shared->acting, BMS_CURRENT_STALE) &&
        !has(shared->acting, BMS_VOLTAGE_STALE))
        shared->informed = 1.0;
}

int bms_pack_step(bms_pack *pack, const bms_inputs *given)
{
    const bms_setup *setup = pack->setup;
    bms_shared *shared = pack->shared;
    double dt_s = given->dt_s, trusted_v[BMS_MAX_CELLS], righted_a[BMS_MAX_CELLS];
    shared->time_s += smaller(dt_s, LONGEST_GAP_S);
    if (dt_s > BMS_GAP_S) {
        allow_for_time_off(
            pack, smaller(setup->tuning.off_soc_error * sqrt(dt_s / BMS_GAP_S), setup->tuning.most_off_soc_error));
        if (pack->side_reaction)
            bms_side_reaction_interrupt(pack, smaller(dt_s, LONGEST_GAP_S));
        dt_s = 0.0;
    }
    shared->inside_c = inside_c_of(bms_plausible_temperatures(pack, given), &shared->history);
    bms_watch_heat(pack);
    bms_inputs usable = righted(pack, given, righted_a);
    const bms_inputs *inputs = &usable;
    double raw_a = bms_plausible_current(pack, given) ? inputs->current_a : NAN;
    /* A stuck current still starts the cells, or the limits would allow no current that could clear it. */
    int stuck = has(shared->acting, BMS_CURRENT_STUCK) && shared->governor.solved > 0.0;
    double current_a = stuck ? NAN : raw_a;
    if (isnan(current_a) && !isnan(given->current_a)) {
        usable.current_a = NAN;
        usable.voltage_currents_a = &usable.current_a;
        usable.current_stride = 0;
    }
    /* A load that is on at the start has probably been on for a while. */
    if (shared->heard_s == 0.0 && !isnan(current_a))
        bms_assume_earlier_load(pack, current_a);
    if (shared->heard_s == 0.0 && pack->blocks[0].belief_variance[0] >= 1.0 && within(inputs->board_soc, 0.0, 1.0))
        believe(pack, inputs->board_soc, setup->tuning.board_soc_error);
    /* A board reads exactly zero within its dead band, and then shows nothing of its offset. */
    int reads_zero = on_plateau(setup) && current_a == 0.0;
    double unseen_a = shared->offset_a + shared->plateau.count.drain_c * setup->model.fresh.capacity_ah;
    bms_tick tick = bms_advance(pack, dt_s, reads_zero ? unseen_a : current_a);
    bms_plausible_voltages(pack, inputs, &tick, trusted_v);
    bms_follow_balancer(pack, inputs, dt_s);
    bms_follow_steps(pack, inputs, &tick, trusted_v);

    int flags = estimate_blocks(pack, inputs, &tick, trusted_v);
    int heard = (flags & BMS_BLOCK_HEARD) != 0, first = heard && shared->heard_s == 0.0 && shared->showing == 0.0;
    if (heard || shared->heard_s > 0.0)
        shared->heard_s += larger(dt_s, 1e-6);
    int refresh = shared->time_s - shared->refreshed_s >= REFRESH_S;
    if (on_plateau(setup) && bms_plateau_step(pack, &tick, reads_zero, heard, refresh))
        refresh = 1;
    if (refresh) {
        shared->refreshed_s = shared->time_s;
        for (int cell = 0; cell < setup->cells; cell++)
            bms_health_refresh(pack, cell);
        bms_diagnose_cells(pack, &tick);
        flags |= BMS_BLOCK_RAN;
    }
    double counted_soc = pack->estimate->soc - tick.span.charge_ah / pack->estimate->capacity_ah;
    if (flags & BMS_BLOCK_RAN || pack->estimate->ready == 0.0 || dt_s != inputs->dt_s)
        bms_report_estimates(pack);
    bms_report_charge(pack);
    if (fabs(pack->estimate->soc - counted_soc) > setup->tuning.uncounted_soc &&
        shared->heard_s > setup->tuning.settling_s)
        bms_health_interrupt(pack);
    /* A cell found near full got there by charging, and one near empty by discharging. */
    if (first)
        bms_assume_branch(pack, pack->estimate->soc);
    shared->settled = shared->settled > 0.0 || shared->heard_s > setup->tuning.settling_s;
    bms_report_correction(pack, &tick, shared->settled == 0.0);
    bms_follow_misclosure(pack, &tick);
    bms_show_soc(pack, &tick);
    bms_health_collect(pack, &tick, current_a, heard);
    if (pack->side_reaction) {
        bms_side_reaction_step(pack, &tick, inputs, current_a, trusted_v);
        bms_side_reaction_report(pack);
    }

    bms_protect(pack, inputs, raw_a);
    bms_judge_faults(pack, dt_s);
    bms_follow_switch(pack, inputs, current_a);
    govern(pack, &tick, current_a);
    if (shared->governor.solved > 0.0 && !isnan(current_a))
        count_energy(pack, &tick);
    bms_ride_through_step(pack, given->dt_s, !isnan(current_a));
    bms_report_safety(pack);
    return (pack->window && pack->window->due) || pack->fault_log->count > BMS_FAULT_EVENTS / 4;
}

int bms_pack_run(bms_pack *pack, const bms_log *log, int first, bms_estimate *estimates)
{
    for (int row = first; row < log->rows; row++) {
        size_t at = (size_t)row;
        bms_inputs inputs = {
            .dt_s = log->dt_s[row],
            .current_a = log->current_a[row],
            .pack_v = log->pack_v[row],
            .board_soc = NAN,
            .voltages_v = log->voltages_v + at * (size_t)pack->setup->cells,
            .temperatures_c = log->temperatures_c + at * (size_t)log->temperature_columns,
            .thermometers = log->temperature_columns,
            .voltage_currents_a = &log->current_a[row],
        };
        int attention = bms_pack_step(pack, &inputs);
        estimates[row] = *pack->estimate;
        if (attention)
            return row + 1;
    }
    return log->rows;
}
