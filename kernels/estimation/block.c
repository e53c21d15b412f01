/* Runs each estimator over one block of cells. */
#include "pack_internal.h"

/* Model error lasts far longer than these, so readings in between would add almost nothing. Charge is counted on every
 * tick, and every reading goes to the fault detectors and the governor. */
#define FILTER_INTERVAL_S 1.95
#define INTERVAL_GROWTH 0.02 /* of the time since the first reading, so that a start settles quickly */
#define LONGEST_WAIT_S 4.0
#define CONDITION_INTERVAL_S 3.9
#define ELECTRODE_INTERVAL_S 9.9
#define LITHIUM_INTERVAL_S 9.9

/* Takes in the new readings. Returns whether a cell that awaits one has it. */
BMS_INLINE int read_block(const bms_pack *restrict pack, bms_block *restrict block, const double *restrict voltages_v,
                          const double *restrict currents_a, bms_readings *restrict readings)
{
    double largest_a = LARGEST_C_RATE * pack->setup->model.fresh.capacity_ah, time_s = pack->shared->time_s;
    int64_t any = 0, awaited = 0;
    FOR_EACH_CELL(cell, readings->count) {
        int64_t present = (voltages_v[cell] > 0.0) & (fabs(currents_a[cell]) <= largest_a);
        readings->present[cell] = present ? 1.0 : 0.0;
        readings->voltage_v[cell] = block->last_v[cell] = present ? voltages_v[cell] : block->last_v[cell];
        readings->current_a[cell] = block->last_a[cell] = present ? currents_a[cell] : block->last_a[cell];
        block->last_at_s[cell] = present ? time_s : block->last_at_s[cell];
        any |= present;
        awaited |= present & (block->belief_variance[cell] > 0.0);
    }
    readings->any = any != 0;
    return awaited != 0;
}

BMS_INLINE void find_rates(const bms_pack *restrict pack, const bms_block *restrict block,
                           bms_readings *restrict readings)
{
    const bms_model *restrict model = &pack->setup->model;
    double rise_k = inside_c_of(0.0, &pack->shared->history);
    FOR_EACH_CELL(cell, readings->count) {
        rates rate = rates_at(model, smaller(block->temperature_c[cell] + rise_k, HOTTEST_MODEL_C));
        readings->kinetic_v[cell] = rate.kinetic_v;
        readings->negative_per_a[cell] = rate.negative_per_a;
        readings->positive_per_a[cell] = rate.positive_per_a;
        readings->ohmic[cell] = rate.ohmic;
    }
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
    /* A cell that is first heard after the others joins their count. */
    if (on_plateau(setup))
        bms_spkf_follow(&block->soc, cell, tick->model, block->believed.capacity_ah[cell], soc,
                        tick->operating.offset_a);

    bms_spkf_charge(&block->soc, cell + 1, tick->model, &charge);
    bms_lithium_place(&block->lithium, cell, tick->model, block->soc.state[BMS_THETA_P][cell],
                      bms_spkf_variance(&block->soc, cell, BMS_THETA_P));
    bms_condition_bank_place(&block->condition_bank, cell, charge.soc[cell], charge.soc_variance[cell]);
    block->believed.soc[cell] = charge.soc[cell];
    if (setup->interval)
        bms_interval_start(&block->interval, cell, &block->believed, charge.soc_variance[cell]);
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
static int recognise_full(const bms_setup *setup, bms_block *block, const bms_tick *tick, const bms_readings *readings,
                          double trend_a)
{
    const bms_tuning *tuning = &setup->tuning;
    if (!within(-trend_a, 0.0, tuning->tail_a)) {
        memset(block->tail_s, 0, sizeof block->tail_s);
        return 0;
    }
    int found = 0;
    for (int cell = 0; cell < readings->count; cell++) {
        double before_s = block->tail_s[cell], current_a = readings->current_a[cell];
        double rested_v = readings->voltage_v[cell] +
                          current_a * (tuning->ohmic_ohm + tuning->lagged_ohm) * tick->operating.resistance_factor;
        int full = readings->present[cell] > 0.0 ? rested_v >= tuning->full_v : before_s > 0.0;
        block->tail_s[cell] = full ? before_s + tick->span.dt_s : 0.0;
        if (readings->present[cell] == 0.0)
            block->tail_s[cell] = smaller(block->tail_s[cell], larger(before_s, 0.99 * tuning->tail_hold_s));
        if (before_s > 0.0 && before_s < tuning->tail_hold_s && block->tail_s[cell] >= tuning->tail_hold_s) {
            bms_spkf_fuse_soc(soc_filter(setup, block), cell, tick, tuning->charged_soc,
                              square(tuning->charged_soc_error));
            found = 1;
        }
    }
    return found;
}

static void estimate_block(bms_pack *pack, bms_block *block, const bms_tick *tick, bms_readings *readings)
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
    bms_resistance_step(&block->resistance, tick, &trusted, block->soc.unloaded_v, setup->plateau.used);
    block->electrode_charge_ah += net_charge_ah(&tick->span, pack->shared->offset_a);
    block->electrode_charge_variance_ah2 += tick->span.charge_variance_ah2;
    double interval_s = waiting || setup->method == BMS_INTERCONNECTED_SPKF ? 0.0 : ELECTRODE_INTERVAL_S;
    if (bms_spkf_step(&block->electrodes, tick, &trusted, interval_s))
        regress_electrodes(tick->model, block, readings->count);
    bms_lithium_step(&block->lithium, tick, &trusted, waiting ? 0.0 : LITHIUM_INTERVAL_S);
    bms_condition_bank_step(&block->condition_bank, tick, &trusted, waiting ? 0.0 : CONDITION_INTERVAL_S,
                            &setup->conditions, &pack->shared->condition_history, &block->believed);
    if (setup->interval)
        bms_interval_step(&block->interval, tick, &trusted, &block->believed, block->resistance.added);
    int follows = on_plateau(setup);
    if (!follows && recognise_full(setup, block, tick, readings, pack->shared->trend_a)) {
        pack->shared->full_at_s = pack->shared->time_s;
        pack->shared->correction_reason = BMS_FULL_CHARGE;
    }

    const bms_spkf *filter = soc_filter(setup, block);
    for (int cell = 0; cell < readings->count; cell++) {
        if (!follows && filter->refusals[cell] >= setup->tuning.lost_after_readings &&
            filter->refused_s[cell] >= setup->tuning.lost_after_s)
            block->belief_variance[cell] = larger(block->belief_variance[cell], square(setup->tuning.off_soc_error));
        /* No curve is this wrong, so the count must be. */
        if (!follows && fabs(filter->state[BMS_SLOW][cell]) > setup->tuning.lost_after_errors &&
            within(block->believed.soc[cell], setup->tuning.lost_from_soc, setup->tuning.lost_to_soc))
            block->belief_variance[cell] = larger(block->belief_variance[cell], square(setup->tuning.lost_soc_error));
        if (block->belief_variance[cell] > 0.0 && readings->present[cell] > 0.0) {
            seed(setup, block, cell, tick, readings);
            if (!follows)
                pack->shared->correction_reason = BMS_CONTRADICTION;
        }
    }
}

BMS_VECTORISED int bms_block_step(bms_pack *pack, int index, const bms_tick *tick, const double *voltages_v,
                                  const double *currents_a)
{
    bms_block *block = &pack->blocks[index];
    bms_readings readings;
    bms_lanes stands_for_s;
    bms_tick whole = *tick;
    readings.count = cells_in_block(pack->setup, index);
    int at_once = read_block(pack, block, voltages_v, currents_a, &readings) ||
                  block->pace.pending.dt_s + tick->span.dt_s >= LONGEST_WAIT_S;
    double interval_s = at_once ? 0.0 : smaller(pack->shared->heard_s * INTERVAL_GROWTH, FILTER_INTERVAL_S);
    if (!bms_pace_due(&block->pace, tick, &readings, interval_s, &whole.span, stands_for_s))
        return 0;
    find_rates(pack, block, &readings);
    estimate_block(pack, block, &whole, &readings);
    return BMS_BLOCK_RAN | (readings.any ? BMS_BLOCK_HEARD : 0);
}
