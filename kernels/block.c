/* Runs each estimator over one block of cells. */
#include "pack_terms.h"

#define ELECTRODE_INTERVAL_S 4.95
#define LITHIUM_INTERVAL_S 4.95
#define BANK_INTERVAL_S 0.95
#define LOST_AFTER_READINGS 5.0
#define LOST_AFTER_S 20.0
#define LOST_AFTER_ERRORS 4.5
#define LOST_SOC_ERROR 0.1
#define TAIL_HOLD_S 60.0
#define FULL_SOC 0.995
#define FULL_SOC_ERROR 0.005

BMS_VECTORISED static void read_block(const bms_pack *restrict pack, const bms_block *restrict block,
                                      const double *restrict voltages_v, const double *restrict currents_a,
                                      bms_readings *restrict readings)
{
    const bms_model *model = &pack->setup->model;
    double largest_a = LARGEST_C_RATE * model->fresh.capacity_ah;
    double rise_k = inside_c_of(0.0, &pack->shared->history);
    FOR_EACH_CELL(cell, readings->count) {
        double voltage_v = voltages_v[cell], current_a = currents_a[cell];
        int present = (voltage_v > 0.0) & within(current_a, -largest_a, largest_a);
        rates rate = rates_at(model, smaller(block->temperature_c[cell] + rise_k, HOTTEST_MODEL_C));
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
        /* No curve is this wrong, so the count must be. */
        if (fabs(filter->state[BMS_SLOW][cell]) > LOST_AFTER_ERRORS && within(block->believed.soc[cell], 0.1, 0.95))
            block->belief_variance[cell] = larger(block->belief_variance[cell], square(LOST_SOC_ERROR));
        if (block->belief_variance[cell] > 0.0 && readings->present[cell] > 0.0)
            seed(setup, block, cell, tick, readings);
    }
}

int bms_block_step(bms_pack *pack, int index, const bms_tick *tick, const double *voltages_v, const double *currents_a)
{
    bms_readings readings;
    readings.count = cells_in_block(pack->setup, index);
    read_block(pack, &pack->blocks[index], voltages_v, currents_a, &readings);
    estimate_block(pack, &pack->blocks[index], tick, &readings);
    return readings.any;
}
