#include "learnt.h"
#include "estimation/soc/spkf_internal.h"
#include "safety/safety.h"

#define LEAST_ERROR 1e-3 /* of a share, so that no filter starts out certain */
#define LEAST_SHARE 0.2
#define MOST_SHARE 2.0
#define SURE_SOC_ERROR 0.15 /* cells that are known less well say nothing of their imbalance */
#define LARGEST_OFFSET 3.0  /* standard deviations of what the sensor is said to be */

static bms_bounded measure_of(const bms_health *health, int cell, int measure, double unit)
{
    return (bms_bounded){unit * health->value[measure][cell], unit * health->low[measure][cell],
                         unit * health->high[measure][cell]};
}

void bms_learnt_get(const bms_pack *pack, bms_learnt *learnt, bms_learnt_cell *cells)
{
    const bms_setup *setup = pack->setup;
    double offset_variance_a2 = 0.0, file_ohm = setup->tuning.ohmic_ohm;
    for (int index = 0; index < setup->cells; index++) {
        bms_block *block = &pack->blocks[index / BMS_LANES];
        const bms_cell_estimates *published = &pack->cell_estimates[index / BMS_LANES];
        int cell = index % BMS_LANES, known = block->belief_variance[cell] < 1.0;
        cells[index] = (bms_learnt_cell){
            .soc = known ? published->soc[cell] : NAN,
            .soc_error = known ? smaller(block->soc_margin[cell] / Z_95, 1.0) : NAN,
            .capacity_ah = measure_of(&block->health, cell, BMS_CAPACITY, setup->model.fresh.capacity_ah),
            .negative = measure_of(&block->health, cell, BMS_NEGATIVE, 1.0),
            .positive = measure_of(&block->health, cell, BMS_POSITIVE, 1.0),
            .lithium = measure_of(&block->health, cell, BMS_LITHIUM, 1.0),
            .resistance_ohm = published->resistance_ohm[cell],
            .resistance_error_ohm = file_ohm * sqrt(larger(block->resistance.variance[cell], 0.0)),
        };
        offset_variance_a2 += bms_spkf_variance(soc_filter(setup, block), cell, BMS_OFFSET) / setup->cells;
    }
    if (on_plateau(setup))
        offset_variance_a2 = pack->shared->plateau.count.offset_variance * square(setup->model.fresh.capacity_ah);
    const double *as_new = pack->shared->as_new;
    *learnt = (bms_learnt){
        .as_new = {as_new[BMS_NEGATIVE], as_new[BMS_POSITIVE], as_new[BMS_LITHIUM], as_new[BMS_CAPACITY]},
        .cycles = 0.5 * pack->shared->throughput,
        .running_s = pack->shared->time_s,
        .energy_in_wh = pack->shared->energy_in_wh,
        .energy_out_wh = pack->shared->energy_out_wh,
        .current_offset_a = pack->estimate->current_offset_a,
        .current_offset_error_a = sqrt(offset_variance_a2),
        .full_at_s = pack->shared->full_at_s > 0.0 ? pack->shared->full_at_s : NAN,
        .ride_through_a = pack->shared->ride_through.current_a,
        .ride_through_s = pack->shared->ride_through.left_s,
    };
}

static double error_of(const bms_setup *setup, const bms_bounded *share)
{
    return clamp(larger(share->value - share->low, share->high - share->value) / Z_95, LEAST_ERROR,
                 setup->tuning.unknown_wear);
}

static void put_filter(const bms_setup *setup, bms_spkf *filter, int cell, const bms_learnt *learnt,
                       const bms_learnt_cell *own)
{
    bms_wear wear = bms_spkf_wear(filter, cell, &setup->model);
    wear.balance = balance_with(&setup->model, own->negative.value, own->positive.value, own->lithium.value);
    if (isnan(own->soc))
        bms_spkf_place(filter, cell, &setup->model, &wear, 0.5, UNIFORM_VARIANCE);
    else
        bms_spkf_place(filter, cell, &setup->model, &wear, own->soc, 0.0);
    if (!isnan(learnt->current_offset_a)) {
        double said_a = setup->tuning.offset_a;
        X(BMS_OFFSET) = clamp(learnt->current_offset_a, -LARGEST_OFFSET * said_a, LARGEST_OFFSET * said_a);
        P(BMS_OFFSET, BMS_OFFSET) = square(clamp(learnt->current_offset_error_a, LEAST_ERROR * said_a, said_a));
    }
}

/* One pair that stands for all the earlier ones. */
static void put_regression(const bms_setup *setup, bms_awtls *fit, const bms_bounded *share)
{
    double y_variance = square(error_of(setup, share)) / (1.0 + square(fit->scale));
    bms_awtls_add(fit, 1.0, square(fit->scale) * y_variance, clamp(share->value, LEAST_SHARE, MOST_SHARE), y_variance,
                  0.0);
}

static void put_health(const bms_setup *setup, bms_block *block, int cell, const bms_learnt_cell *own)
{
    double per_ah = 1.0 / setup->model.fresh.capacity_ah;
    bms_bounded soh = {per_ah * own->capacity_ah.value, per_ah * own->capacity_ah.low, per_ah * own->capacity_ah.high};
    const bms_bounded *measures[BMS_MEASURES] = {[BMS_NEGATIVE] = &own->negative,
                                                 [BMS_POSITIVE] = &own->positive,
                                                 [BMS_LITHIUM] = &own->lithium,
                                                 [BMS_CAPACITY] = &soh};
    for (int measure = 0; measure < BMS_MEASURES; measure++) {
        block->health.fitted_low[measure][cell] = measures[measure]->low;
        block->health.fitted_high[measure][cell] = measures[measure]->high;
    }
    block->health.fitted_capacity[cell] = block->event[cell].capacity = clamp(soh.value, LEAST_SHARE, MOST_SHARE);
    block->event[cell].error = error_of(setup, &soh);
    put_regression(setup, &block->negative[cell], &own->negative);
    put_regression(setup, &block->positive[cell], &own->positive);
    bms_lithium_reset(&block->lithium, cell, error_of(setup, &own->lithium));
    block->lithium.state[BMS_LITHIUM_AMOUNT][cell] = clamp(own->lithium.value, LEAST_SHARE, MOST_SHARE);

    /* A cell file that knows its resistance better than the pack did has the last word. */
    double file_ohm = setup->tuning.ohmic_ohm, variance = square(own->resistance_error_ohm / file_ohm);
    if (variance < block->resistance.variance[cell]) {
        block->resistance.added[cell] = clamp(own->resistance_ohm / file_ohm - 1.0, -0.98, 100.0);
        block->resistance.variance[cell] = larger(variance, square(LEAST_ERROR));
        block->event[cell].added = block->resistance.added[cell];
    }
}

/* The median cell's charge and capacity go to the count, and the rest to each cell's imbalance. */
static void put_plateau(bms_pack *pack, const bms_learnt *learnt, const bms_learnt_cell *cells)
{
    const bms_setup *setup = pack->setup;
    double socs[BMS_MAX_CELLS], capacities_ah[BMS_MAX_CELLS], fresh_ah = setup->model.fresh.capacity_ah;
    double soc_error = 1.0, capacity_error = 2.0 * setup->tuning.unknown_wear;
    int known = 0;
    for (int index = 0; index < setup->cells; index++) {
        const bms_bounded *ah = &cells[index].capacity_ah;
        capacities_ah[index] = clamp(ah->value, LEAST_SHARE * fresh_ah, MOST_SHARE * fresh_ah);
        capacity_error =
            smaller(capacity_error, larger(ah->high - ah->value, ah->value - ah->low) / (Z_95 * capacities_ah[index]));
        if (!isnan(cells[index].soc)) {
            socs[known++] = cells[index].soc;
            soc_error = smaller(soc_error, cells[index].soc_error);
        }
    }
    double soc = known ? bms_median(socs, known) : 0.5, capacity_ah = bms_median(capacities_ah, setup->cells);
    for (int index = 0; index < setup->cells; index++) {
        double *at_end = pack->blocks[index / BMS_LANES].imbalance[index % BMS_LANES].at_end;
        double tilt = clamp(capacity_ah / larger(cells[index].capacity_ah.value, 1e-9) - 1.0, -0.5, 1.0);
        at_end[0] = (cells[index].soc_error < SURE_SOC_ERROR ? cells[index].soc - soc : 0.0) - tilt * soc;
        at_end[1] = at_end[0] + tilt;
    }
    double scale = fresh_ah / capacity_ah, largest_c = setup->plateau.largest_offset_c;
    bms_plateau_place(pack, BMS_COUNT_SOC, soc, square(larger(soc_error, LEAST_ERROR)));
    bms_plateau_place(pack, BMS_COUNT_SCALE, scale,
                      square(scale) *
                          larger(square(capacity_error) - square(setup->plateau.gain_error), square(LEAST_ERROR)));
    if (!isnan(learnt->current_offset_a))
        bms_plateau_place(pack, BMS_COUNT_OFFSET, clamp(learnt->current_offset_a / fresh_ah, -largest_c, largest_c),
                          square(smaller(learnt->current_offset_error_a / fresh_ah, largest_c)));
}

static void put_cells(bms_pack *pack, const bms_learnt *learnt, const bms_learnt_cell *cells)
{
    const bms_setup *setup = pack->setup;
    double *as_new = pack->shared->as_new;
    as_new[BMS_NEGATIVE] = learnt->as_new.negative;
    as_new[BMS_POSITIVE] = learnt->as_new.positive;
    as_new[BMS_LITHIUM] = learnt->as_new.lithium;
    as_new[BMS_CAPACITY] = learnt->as_new.capacity;
    bms_detectors_interrupt(pack);
    for (int index = 0; index < setup->cells; index++) {
        bms_block *block = &pack->blocks[index / BMS_LANES];
        const bms_learnt_cell *own = &cells[index];
        int cell = index % BMS_LANES;
        put_filter(setup, &block->soc, cell, learnt, own);
        put_filter(setup, &block->electrodes, cell, learnt, own);
        block->belief_variance[cell] = isnan(own->soc) ? 1.0 : square(larger(own->soc_error, LEAST_ERROR));
        put_health(setup, block, cell, own);
    }
}

static void publish(bms_pack *pack)
{
    for (int index = 0; index < pack->setup->cells; index++)
        bms_health_refresh(pack, index);
    bms_pack_report(pack);
}

void bms_learnt_put(bms_pack *pack, const bms_learnt *learnt, const bms_learnt_cell *cells)
{
    const bms_setup *setup = pack->setup;
    bms_shared *shared = pack->shared;
    shared->throughput = 2.0 * learnt->cycles;
    shared->energy_in_wh = learnt->energy_in_wh;
    shared->energy_out_wh = learnt->energy_out_wh;
    shared->time_s = shared->refreshed_s = shared->detector.baseline.compared_at_s = learnt->running_s;
    shared->full_at_s = isnan(learnt->full_at_s) ? 0.0 : learnt->full_at_s;
    shared->ride_through = (bms_ride_through){learnt->ride_through_a, learnt->ride_through_s};
    shared->detector.counts_reversed = has(shared->acting, BMS_CURRENT_REVERSED);
    put_cells(pack, learnt, cells);
    if (on_plateau(setup))
        put_plateau(pack, learnt, cells);
    publish(pack);
}

void bms_learnt_resume(bms_pack *pack, const bms_learnt *learnt, const bms_learnt_cell *cells, double old_file_ah,
                       double soc_shift)
{
    const bms_setup *setup = pack->setup;
    bms_shared *shared = pack->shared;
    double scale_factor = shared->as_new[BMS_CAPACITY] / learnt->as_new.capacity;
    for (int index = 0; index < block_count(setup); index++)
        bms_block_forget(setup, &pack->blocks[index], cells_in_block(setup, index));
    put_cells(pack, learnt, cells);
    if (on_plateau(setup) && shared->plateau.count.scale > 0.0) {
        bms_plateau_restate(pack, soc_shift, scale_factor, old_file_ah / setup->model.fresh.capacity_ah);
    } else if (on_plateau(setup)) { /* the old curve was sloped */
        bms_plateau_reset(pack);
        put_plateau(pack, learnt, cells);
    } else {
        memset(&shared->plateau, 0, sizeof shared->plateau);
    }
    if (pack->side_reaction)
        bms_side_reaction_reset(pack, NAN);
    publish(pack);
}
