/* Turns the estimators' states into the results for each cell and for the pack. */
#include "safety/safety.h"

#define PATIENCE_S 60.0 /* how long a cell that has not been heard holds back the pack's result */
#define LONGEST_TIME_S 360000.0
#define FAR_AH 1e30
#define WIDE_BOUNDS 0.2
#define LATELY_FULL_S                                                                                                  \
    (3 * SECONDS_PER_DAY) /* bounds that are wide so soon would be as wide after another full charge */
#define SHOWN_SOC_PER_S (0.01 / 60.0)
#define SHOWN_CATCH_UP_S 300.0

enum { HEALTHY, AGED, OVER_DISCHARGED, OVER_CHARGED, NAMED_CONDITIONS };

BMS_VECTORISED static void report_block(const bms_setup *restrict setup, bms_block *restrict block, int count,
                                        const bms_shared *restrict shared, bms_cell_estimates *restrict out)
{
    const bms_tuning *tuning = &setup->tuning;
    const bms_spkf *filter = soc_filter(setup, block);
    const bms_lanes *probability = (const bms_lanes *)block->condition_bank.probability;
    const bms_health *health = &block->health;
    const double *as_new = shared->as_new, ambiguity = shared->ambiguity;
    bms_charge charge;
    int counts = on_plateau(setup);
    bms_spkf_charge(filter, count, &setup->model, &charge);
    FOR_EACH_CELL(cell, count) {
        double soc = charge.soc[cell], belief_variance = block->belief_variance[cell];
        /* Empty is seldom visited, so where it lies is less sure than the filter thinks. */
        double misfit = counts ? 1.0 : larger(filter->misfit[cell], 1.0);
        double floor = tuning->soc_floor + tuning->empty_error * square(1.0 - soc) * sqrt(misfit);
        double variance = counts ? block->count_variance[cell]
                                 : larger(charge.soc_variance[cell], square(ambiguity)) + belief_variance;
        block->soc_margin[cell] = Z_95 * sqrt(variance + square(floor));
        out->soh[cell] = health->value[BMS_CAPACITY][cell] / as_new[BMS_CAPACITY];
        out->soh_lo[cell] = health->low[BMS_CAPACITY][cell] / as_new[BMS_CAPACITY];
        out->soh_hi[cell] = health->high[BMS_CAPACITY][cell] / as_new[BMS_CAPACITY];
        out->capacity_ah[cell] = health->value[BMS_CAPACITY][cell] * setup->model.fresh.capacity_ah;
        block->soc_per_ah[cell] = 1.0 / out->capacity_ah[cell];
        out->lli[cell] = 1.0 - health->value[BMS_LITHIUM][cell] / as_new[BMS_LITHIUM];
        out->lam_n[cell] = 1.0 - health->value[BMS_NEGATIVE][cell] / as_new[BMS_NEGATIVE];
        out->lam_p[cell] = 1.0 - health->value[BMS_POSITIVE][cell] / as_new[BMS_POSITIVE];
        out->resistance_ohm[cell] = tuning->ohmic_ohm * (1.0 + block->resistance.added[cell]);
        out->p_healthy[cell] = probability[HEALTHY][cell];
        out->p_aged[cell] = probability[AGED][cell];
        out->p_over_discharged[cell] = probability[OVER_DISCHARGED][cell];
        out->p_over_charged[cell] = probability[OVER_CHARGED][cell];
        out->p_unknown[cell] = 0.0;
        block->believed.soc[cell] = block->published_soc[cell] = soc;
        block->believed.offset_a[cell] = filter->state[BMS_OFFSET][cell];
    }
    if (setup->interval)
        bms_interval_report(&block->interval, count, &block->believed, block->belief_variance, block->published_soc,
                            block->soc_margin);
    for (int index = NAMED_CONDITIONS; index <= setup->conditions.count; index++)
        FOR_EACH_CELL(cell, count)
            out->p_unknown[cell] += probability[index][cell];
}

static double time_s(double charge_ah, double current_a)
{
    return current_a * LONGEST_TIME_S > charge_ah * SECONDS_PER_HOUR ? charge_ah * SECONDS_PER_HOUR / current_a
                                                                     : LONGEST_TIME_S;
}

static void report_weakest(bms_pack *pack, int weakest)
{
    const bms_balance *fresh = &pack->setup->model.fresh;
    bms_block *block = &pack->blocks[weakest / BMS_LANES];
    const bms_spkf *filter = soc_filter(pack->setup, block);
    bms_estimate *estimate = pack->estimate;
    int cell = weakest % BMS_LANES;
    const bms_health *health = &block->health;
    const double *as_new = pack->shared->as_new;
    estimate->weakest_cell = weakest + 1;
    estimate->soh = health->value[BMS_CAPACITY][cell] / as_new[BMS_CAPACITY];
    estimate->soh_lo = health->low[BMS_CAPACITY][cell] / as_new[BMS_CAPACITY];
    estimate->soh_hi = health->high[BMS_CAPACITY][cell] / as_new[BMS_CAPACITY];
    estimate->capacity_ah = health->value[BMS_CAPACITY][cell] * fresh->capacity_ah;
    estimate->lli = 1.0 - health->value[BMS_LITHIUM][cell] / as_new[BMS_LITHIUM];
    estimate->lli_lo = 1.0 - health->high[BMS_LITHIUM][cell] / as_new[BMS_LITHIUM];
    estimate->lli_hi = 1.0 - health->low[BMS_LITHIUM][cell] / as_new[BMS_LITHIUM];
    estimate->lam_n = 1.0 - health->value[BMS_NEGATIVE][cell] / as_new[BMS_NEGATIVE];
    estimate->lam_n_lo = 1.0 - health->high[BMS_NEGATIVE][cell] / as_new[BMS_NEGATIVE];
    estimate->lam_n_hi = 1.0 - health->low[BMS_NEGATIVE][cell] / as_new[BMS_NEGATIVE];
    estimate->lam_p = 1.0 - health->value[BMS_POSITIVE][cell] / as_new[BMS_POSITIVE];
    estimate->lam_p_lo = 1.0 - health->high[BMS_POSITIVE][cell] / as_new[BMS_POSITIVE];
    estimate->lam_p_hi = 1.0 - health->low[BMS_POSITIVE][cell] / as_new[BMS_POSITIVE];
    estimate->theta_n = clamp(filter->state[BMS_THETA_N][cell], 0.0, 1.0);
    estimate->theta_p = clamp(filter->state[BMS_THETA_P][cell], 0.0, 1.0);

    const bms_event *event = &block->event[cell];
    estimate->soh_window_fit = health->fitted_capacity[cell] / as_new[BMS_CAPACITY];
    estimate->soh_electrodes = health->electrode_capacity[cell] / as_new[BMS_CAPACITY];
    estimate->soh_lithium_ekf = health->lithium_capacity[cell] / as_new[BMS_CAPACITY];
    estimate->soh_event_fit = event->capacity / as_new[BMS_CAPACITY];
    estimate->soh_event_fit_normalised = event->accepted > 0.0 ? event->capacity / event->first_capacity : 1.0;
    estimate->lli_electrodes = 1.0 - health->electrode_lithium[cell] / as_new[BMS_LITHIUM];
    estimate->lam_n_electrodes = 1.0 - block->negative[cell].slope / as_new[BMS_NEGATIVE];
    estimate->lam_p_electrodes = 1.0 - block->positive[cell].slope / as_new[BMS_POSITIVE];
    estimate->electrode_misfit = larger(block->negative[cell].misfit, block->positive[cell].misfit);
    estimate->lli_lithium_ekf = 1.0 - block->lithium.state[BMS_LITHIUM_AMOUNT][cell] / as_new[BMS_LITHIUM];
    estimate->lli_least_error = block->lithium.least_error[cell];
}

static void report_sickest(bms_pack *pack, int sickest)
{
    const bms_cell_estimates *cells = &pack->cell_estimates[sickest / BMS_LANES];
    int cell = sickest % BMS_LANES;
    pack->estimate->p_healthy = cells->p_healthy[cell];
    pack->estimate->p_aged = cells->p_aged[cell];
    pack->estimate->p_over_discharged = cells->p_over_discharged[cell];
    pack->estimate->p_over_charged = cells->p_over_charged[cell];
    pack->estimate->p_unknown = cells->p_unknown[cell];
    double *own[] = {&pack->estimate->p_own_1, &pack->estimate->p_own_2, &pack->estimate->p_own_3,
                     &pack->estimate->p_own_4};
    for (int index = NAMED_CONDITIONS; index < pack->setup->conditions.count; index++)
        *own[index - NAMED_CONDITIONS] = pack->blocks[sickest / BMS_LANES].condition_bank.probability[index][cell];
}

void bms_report_estimates(bms_pack *pack)
{
    const bms_setup *setup = pack->setup;
    bms_estimate *estimate = pack->estimate;
    double least_ah = INFINITY, least_left_ah = INFINITY, least_healthy = INFINITY;
    double resistance_ohm = 0.0, offset_a = 0.0, error_v = 0.0, event_added = 0.0;
    /* Cells on a plateau start alike, and rounding must not choose among them. */
    double tie_ah = 1e-12 * setup->model.fresh.capacity_ah;
    int weakest = 0, sickest = 0, started = 0, heard = pack->shared->heard_s > 0.0;

    for (int index = 0; index < block_count(setup); index++) {
        bms_block *block = &pack->blocks[index];
        bms_cell_estimates *out = &pack->cell_estimates[index];
        const double *innovations_v = soc_filter(setup, block)->innovation_v;
        int count = cells_in_block(setup, index);
        report_block(setup, block, count, pack->shared, out);
        for (int cell = 0; cell < count; cell++) {
            resistance_ohm += out->resistance_ohm[cell];
            event_added += block->event[cell].added;
            offset_a += block->believed.offset_a[cell];
            error_v += innovations_v[cell];
            if (heard && block->started[cell] == 0.0)
                continue;
            started += heard;
            if (block->believed.soc[cell] * out->capacity_ah[cell] < least_left_ah - tie_ah) {
                least_left_ah = block->believed.soc[cell] * out->capacity_ah[cell];
                estimate->limiting_cell = index * BMS_LANES + cell + 1;
            }
            if (out->capacity_ah[cell] < least_ah - tie_ah) {
                least_ah = out->capacity_ah[cell];
                weakest = index * BMS_LANES + cell;
            }
            if (out->p_healthy[cell] < least_healthy) {
                least_healthy = out->p_healthy[cell];
                sickest = index * BMS_LANES + cell;
            }
        }
    }
    report_weakest(pack, weakest);
    report_sickest(pack, sickest);
    estimate->ready = started == setup->cells || pack->shared->heard_s >= PATIENCE_S;
    estimate->resistance_event_fit_ohm =
        setup->tuning.ohmic_ohm * (setup->cells + event_added) * setup->cells_per_reading;
    estimate->resistance_ohm =
        setup->method == BMS_EVENT_FIT ? estimate->resistance_event_fit_ohm : resistance_ohm * setup->cells_per_reading;
    estimate->life_cycles = pack->shared->life_cycles;
    estimate->life_cycles_lo = pack->shared->life_cycles_lo;
    estimate->life_cycles_hi = pack->shared->life_cycles_hi;
    estimate->voltage_error_v = error_v * setup->cells_per_reading;
    estimate->current_offset_a = pack->shared->offset_a = offset_a / setup->cells;
}

enum { LOW, MIDDLE, HIGH, BOUNDS };

BMS_VECTORISED void bms_report_charge(bms_pack *pack)
{
    const bms_setup *setup = pack->setup;
    const bms_shared *shared = pack->shared;
    bms_estimate *estimate = pack->estimate;
    /* The charge that can leave and enter a string is the least of its cells'. Each lane keeps its own until the end.
     */
    bms_lanes left_ah[BOUNDS], room_ah[BOUNDS];
    int lanes = cells_in_block(setup, 0);
    double least_margin = shared->misclosure.margin;
    double unheard_ah = shared->heard_s > 0.0 ? FAR_AH : 0.0;
    FOR_EACH_CELL(cell, lanes)
        FOR_RANGE(bound, 0, BOUNDS)
            left_ah[bound][cell] = room_ah[bound][cell] = FAR_AH;
    for (int index = 0; index < block_count(setup); index++) {
        const bms_block *restrict block = &pack->blocks[index];
        bms_cell_estimates *restrict out = &pack->cell_estimates[index];
        double charge_ah = block->pace.pending.charge_ah, hours = block->pace.pending.dt_s / SECONDS_PER_HOUR;
        int count = cells_in_block(setup, index);
        FOR_EACH_CELL(cell, count) {
            double counted = (charge_ah - block->believed.offset_a[cell] * hours) * block->soc_per_ah[cell];
            out->soc[cell] = clamp(block->published_soc[cell] - counted, 0.0, 1.0);
        }
        FOR_EACH_CELL(cell, count) {
            double margin = larger(block->soc_margin[cell], least_margin);
            out->soc_lo[cell] = larger(out->soc[cell] - margin, 0.0);
            out->soc_hi[cell] = smaller(out->soc[cell] + margin, 1.0);
        }
        FOR_EACH_CELL(cell, count) {
            const double soc[BOUNDS] = {out->soc_lo[cell], out->soc[cell], out->soc_hi[cell]};
            double left_out_ah = (1.0 - block->started[cell]) * unheard_ah, capacity_ah = out->capacity_ah[cell];
            FOR_RANGE(bound, 0, BOUNDS) {
                left_ah[bound][cell] = smaller(left_ah[bound][cell], soc[bound] * capacity_ah + left_out_ah);
                room_ah[bound][cell] = smaller(room_ah[bound][cell], (1.0 - soc[bound]) * capacity_ah + left_out_ah);
            }
        }
    }
    double left[BOUNDS] = {FAR_AH, FAR_AH, FAR_AH}, room[BOUNDS] = {FAR_AH, FAR_AH, FAR_AH}, soc[BOUNDS];
    for (int cell = 0; cell < lanes; cell++)
        FOR_RANGE(bound, 0, BOUNDS) {
            left[bound] = smaller(left[bound], left_ah[bound][cell]);
            room[bound] = smaller(room[bound], room_ah[bound][cell]);
        }
    FOR_RANGE(bound, 0, BOUNDS)
        soc[bound] = left[bound] / larger(left[bound] + room[bound], 1e-9);

    estimate->soc = soc[MIDDLE];
    estimate->soc_lo = smaller(soc[LOW], estimate->soc);
    estimate->soc_hi = larger(soc[HIGH], estimate->soc);
    estimate->soc_shown = shared->showing > 0.0 ? shared->soc_shown : estimate->soc;
    estimate->usable_capacity_ah = left[MIDDLE] + room[MIDDLE];
    estimate->imbalance_ah = larger(estimate->capacity_ah - estimate->usable_capacity_ah, 0.0);
    estimate->cycles = 0.5 * shared->throughput;
    estimate->energy_wh =
        left[MIDDLE] * over_soc(setup->tuning.mean_ocv_v, estimate->soc) * setup->cells * setup->cells_per_reading;
    estimate->time_to_empty_s = time_s(left[MIDDLE], shared->usual_a);
    estimate->time_to_full_s = time_s(room[MIDDLE], -shared->usual_a);
    int lately_full = shared->full_at_s > 0.0 && shared->time_s - shared->full_at_s < LATELY_FULL_S;
    estimate->full_charge_wanted =
        shared->heard_s > 3600.0 && !lately_full && estimate->soc_hi - estimate->soc_lo > WIDE_BOUNDS;
}

void bms_report_safety(bms_pack *pack)
{
    bms_estimate *estimate = pack->estimate;
    bms_limit limits[BMS_DIRECTIONS][BMS_HORIZON_POINTS];
    bms_derated_limits(pack, 0.0, limits);
#define PUBLISH(name, limit)                                                                                           \
    estimate->name##_a = (limit).current_a, estimate->name##_w = (limit).power_w,                                      \
    estimate->name##_reason = (limit).reason, estimate->name##_cell = (limit).cell
    PUBLISH(charge_2s, limits[BMS_CHARGE][1]);
    PUBLISH(charge_10s, limits[BMS_CHARGE][2]);
    PUBLISH(charge_30s, limits[BMS_CHARGE][3]);
    PUBLISH(discharge_2s, limits[BMS_DISCHARGE][1]);
    PUBLISH(discharge_10s, limits[BMS_DISCHARGE][2]);
    PUBLISH(discharge_30s, limits[BMS_DISCHARGE][3]);
    estimate->charge_limit_a = estimate->charge_30s_a;
    estimate->discharge_limit_a = estimate->discharge_30s_a;
    estimate->discharge_ride_through_a = pack->shared->ride_through.current_a;
    estimate->discharge_ride_through_s = pack->shared->ride_through.left_s;
    estimate->energy_in_wh = pack->shared->energy_in_wh;
    estimate->energy_out_wh = pack->shared->energy_out_wh;
    estimate->anode_v = pack->shared->governor.anode_v;
    int had_faults = estimate->fault_bits > 0.0;
    estimate->fault_bits = (double)pack->shared->faults;

    if (pack->shared->faults || had_faults)
        for (int cell = 0; cell < pack->setup->cells; cell++)
            pack->cell_estimates[cell / BMS_LANES].fault_bits[cell % BMS_LANES] =
                (double)pack->fault_slots[cell + 1].active;
    estimate->core_temperature_c = pack->shared->detector.hottest_c + pack->shared->history.core_rise_k;
}

void bms_pack_report(bms_pack *pack)
{
    bms_report_estimates(pack);
    bms_report_charge(pack);
    if (pack->side_reaction)
        bms_side_reaction_report(pack);
    bms_report_safety(pack);
}

void bms_show_soc(bms_pack *pack, const bms_tick *tick)
{
    bms_shared *shared = pack->shared;
    bms_estimate *estimate = pack->estimate;
    if (estimate->ready == 0.0)
        return;
    if (shared->showing > 0.0) {
        double charge_ah = net_charge_ah(&tick->span, shared->offset_a);
        double counted = shared->soc_shown - charge_ah / estimate->capacity_ah, gap = estimate->soc - counted;
        double step = tick->span.dt_s * larger(SHOWN_SOC_PER_S, fabs(gap) / SHOWN_CATCH_UP_S);
        estimate->soc_shown = clamp(counted + clamp(gap, -step, step), 0.0, 1.0);
    }
    shared->soc_shown = estimate->soc_shown;
    shared->showing = 1.0;
}
