/* Compares the cells about once a minute, and judges what the estimators have found. */
#include "safety/diagnosis/diagnosis.h"

void bms_diagnosis_forget(bms_pack *pack, int cell, bms_fault fault)
{
    if (cell == WHOLE_PACK)
        return;
    if (fault == BMS_INTERNAL_SHORT)
        baseline_of(pack, cell)->leak = (bms_leak_baseline){0};
    /* What is usual stays, or a joint that was not mended would become it. */
    if (fault == BMS_LOOSE_CONNECTION)
        baseline_of(pack, cell)->joint.excess = baseline_of(pack, cell)->joint.usual_excess;
}

void bms_diagnosis_interrupt(bms_pack *pack)
{
    for (int cell = 0; cell < pack->setup->cells; cell++) {
        bms_cell_baseline *baseline = baseline_of(pack, cell);
        baseline->joint.last_v = 0.0;
        for (int bin = 0; bin < BMS_LEAK_BINS; bin++)
            baseline->leak.least[bin] -= (float)OFF_LOSS;
    }
}

static int has_recent_reading(const bms_pack *pack, int cell)
{
    const bms_cell_detector *detector = &pack->cell_detectors[cell];
    return detector->rested_v != 0.0 && pack->shared->time_s - detector->heard_at_s <= RECENT_S &&
           !suspected(pack, cell, VOLTAGE_SENSOR_FAULTS & ~BIT(BMS_VOLTAGE_DRIFT));
}

/* Returns whether enough cells have been heard. */
static int find_median(const bms_pack *pack, const bms_tick *tick, median_cell *middle)
{
    const bms_plateau_tuning *flat = &pack->setup->plateau;
    const bms_pack_detector *shared = &pack->shared->detector;
    double voltages_v[BMS_MAX_CELLS], socs[BMS_MAX_CELLS], margins[BMS_MAX_CELLS];
    int count = 0;
    for (int cell = 0; cell < pack->setup->cells; cell++) {
        const bms_block *block = &pack->blocks[cell / BMS_LANES];
        if (!has_recent_reading(pack, cell))
            continue;
        voltages_v[count] = pack->cell_detectors[cell].rested_v;
        margins[count] = block->soc_margin[cell % BMS_LANES];
        socs[count++] = block->believed.soc[cell % BMS_LANES];
    }
    if (count < LEAST_CELLS)
        return 0;
    /* Cells that are read late make the learnt resistance too small, which must not narrow the errors. */
    double file_ohm = pack->setup->tuning.ohmic_ohm * pack->setup->cells;
    double drop_v = shared->drop_v * larger(file_ohm / pack->estimate->resistance_ohm, 1.0);
    *middle = (median_cell){
        .soc = bms_median(socs, count),
        .soc_error = bms_median(margins, count) + PLACE_ERROR,
        .unloaded_v = bms_median(voltages_v, count),
        .drop_v = drop_v,
        .error_v = (flat->used ? CHANNEL_ERROR_V : SLOPED_ERROR_V) +
                   DROP_SPREAD * fabs(drop_v + tick->operating.lagged_v) + UNREST_ERROR * shared->unrest_v,
    };
    /* In the knee the voltage places a cell far better than the count does. */
    double height_v = middle->unloaded_v + tick->operating.lagged_v - flat->plateau_v;
    middle->most_soc =
        flat->used
            ? 1.0 - flat->knee_width * fast_exp(-larger(height_v + flat->knee_height_v, 0.0) / flat->knee_scale_v)
            : 1.0;
    if (flat->used && pack->shared->plateau.knee.full > 0.0 && height_v > flat->knee_height_v) {
        middle->soc_error = flat->knee_width * fast_exp(-height_v / flat->knee_scale_v);
        middle->soc = 1.0 - middle->soc_error;
    }
    return 1;
}

/* Returns the cell whose own change matches that of the cells' sum against the pack's voltage, or WHOLE_PACK. */
static int judge_drift(bms_pack *pack, const median_cell *middle)
{
    const bms_pack_detector *shared = &pack->shared->detector;
    bms_pack_baseline *usual = &pack->shared->detector.baseline;
    int cells = pack->setup->cells, explains = WHOLE_PACK;
    if (shared->sum_s < SETTLED_SUM_S) {
        usual->usual_sum_error_v = shared->sum_error_v;
        usual->usual_pack_v = shared->pack_v;
        for (int cell = 0; cell < cells; cell++) {
            double known_v = known_part(pack, cell, BMS_VOLTAGE_DRIFT, shared->sum_error_v);
            baseline_of(pack, cell)->usual_deviation_v = baseline_of(pack, cell)->deviation_v - known_v;
            usual->usual_sum_error_v -= known_v;
        }
    }
    double sum_v = shared->sum_error_v - usual->usual_sum_error_v, least_miss_v = DRIFT_MISMATCH * fabs(sum_v);
    for (int cell = 0; cell < cells; cell++) {
        double miss_v = fabs(baseline_of(pack, cell)->deviation_v - baseline_of(pack, cell)->usual_deviation_v - sum_v);
        if (miss_v < least_miss_v) {
            least_miss_v = miss_v;
            explains = cell;
        }
    }
    /* At the ends of the curve some cell differs by any amount, and could match by chance. */
    int comparable = within(middle->soc, LEAST_STEP_SOC, MOST_STEP_SOC);
    int drifted = fabs(sum_v) >
                  DRIFT_V + PACK_DRIFT * shared->pack_v + GAIN_MISMATCH * fabs(shared->pack_v - usual->usual_pack_v);
    for (int cell = 0; cell < cells; cell++) {
        int held = suspected(pack, cell, BIT(BMS_VOLTAGE_DRIFT)) && (explains == WHOLE_PACK || !comparable);
        /* What was taken as usual may itself have been the fault, and then this change is its end. */
        int agrees = larger(fabs(shared->sum_error_v), fabs(baseline_of(pack, cell)->deviation_v)) < DRIFT_V;
        int found = drifted && !agrees && (held || (cell == explains && comparable));
        set_symptom(pack, cell, BMS_VOLTAGE_DRIFT, found, sum_v);
        set_grave(pack, cell, BMS_VOLTAGE_DRIFT, found && fabs(sum_v) > GRAVE_DRIFT_V);
    }
    return explains;
}

static void compare_cells(bms_pack *pack, const bms_tick *tick, double since_s)
{
    bms_pack_baseline *usual = &pack->shared->detector.baseline;
    median_cell middle;
    if (!find_median(pack, tick, &middle))
        return;
    double median_excess = bms_joints_judge(pack), share = smaller(since_s / DEVIATION_TIME_S, 1.0);
    for (int cell = 0; cell < pack->setup->cells; cell++) {
        bms_cell_baseline *baseline = baseline_of(pack, cell);
        if (!has_recent_reading(pack, cell))
            continue;
        double own_drop_v =
            (baseline->joint.excess - median_excess) * middle.drop_v / tick->operating.resistance_factor;
        double deviation_v = pack->cell_detectors[cell].rested_v - middle.unloaded_v + own_drop_v;
        /* Until a few steps have shown the cell's resistance, it may have a cable's, or a joint's that has just come
         * loose. */
        double unknown_v =
            larger(1.0 - baseline->joint.steps / BASELINE_STEPS, baseline->joint.unsettled) * fabs(middle.drop_v);
        bms_leak_add(pack, cell, &middle, deviation_v, middle.error_v + EXCESS_ERROR * fabs(own_drop_v) + unknown_v);
        baseline->deviation_v += (pack->shared->detector.sum_s < SETTLED_SUM_S ? SETTLING_GAIN : share) *
                                 (deviation_v - baseline->deviation_v);
    }
    int drifting = judge_drift(pack, &middle);

    usual->window_s += since_s;
    usual->window_weight += 1.0 / square(middle.error_v);
    usual->window_soc += middle.soc / square(middle.error_v);
    if (usual->window_s < LEAK_WINDOW_S)
        return;
    for (int cell = 0; cell < pack->setup->cells; cell++)
        bms_leak_judge(pack, cell, usual->window_soc / usual->window_weight, usual->window_s,
                       cell == drifting || suspected(pack, cell, BIT(BMS_VOLTAGE_DRIFT)));
    usual->window_s = usual->window_weight = usual->window_soc = 0.0;
}

/* On a sloped curve imbalance counts only as far as the bounds make it certain. */
static int is_imbalanced(const bms_pack *pack)
{
    const bms_estimate *estimate = pack->estimate;
    double left_ah = INFINITY, room_ah = INFINITY,
           share = pack->shared->faults & BIT(BMS_IMBALANCE) ? CLEARED_SHARE : 1.0;
    if (on_plateau(pack->setup))
        return estimate->imbalance_ah > share * PLATEAU_IMBALANCE_SHARE * estimate->capacity_ah;
    for (int index = 0; index < pack->setup->cells; index++) {
        const bms_cell_estimates *cells = &pack->cell_estimates[index / BMS_LANES];
        int cell = index % BMS_LANES;
        if (suspected(pack, index, VOLTAGE_SENSOR_FAULTS))
            continue;
        left_ah = smaller(left_ah, (share < 1.0 ? cells->soc : cells->soc_hi)[cell] * cells->capacity_ah[cell]);
        room_ah = smaller(room_ah, (1.0 - (share < 1.0 ? cells->soc : cells->soc_lo)[cell]) * cells->capacity_ah[cell]);
    }
    return left_ah + room_ah < (1.0 - IMBALANCE_SHARE) * estimate->capacity_ah;
}

static void judge_estimates(bms_pack *pack)
{
    const bms_estimate *estimate = pack->estimate;
    for (int index = 0; index < pack->setup->cells; index++) {
        const bms_cell_estimates *cells = &pack->cell_estimates[index / BMS_LANES];
        double abused = cells->p_over_charged[index % BMS_LANES] + cells->p_over_discharged[index % BMS_LANES];
        set_symptom(pack, index, BMS_CELL_ABUSED,
                    abused > ABUSED_PROBABILITY && baseline_of(pack, index)->joint.usual_excess < CABLE_EXCESS &&
                        !suspected(pack, index, VOLTAGE_SENSOR_FAULTS),
                    abused);
    }
    set_symptom_in(slot_of(pack, WHOLE_PACK), BMS_IMBALANCE, is_imbalanced(pack), estimate->imbalance_ah,
                   (int)estimate->limiting_cell - 1);
    set_symptom(pack, WHOLE_PACK, BMS_CURRENT_DRIFT,
                fabs(estimate->current_offset_a) > DRIFTED_OFFSET_C * pack->setup->model.fresh.capacity_ah,
                estimate->current_offset_a);
}

void bms_diagnose_cells(bms_pack *pack, const bms_tick *tick)
{
    bms_shared *shared = pack->shared;
    double since_s = larger(shared->time_s - shared->detector.baseline.compared_at_s, 1e-3);
    shared->detector.baseline.compared_at_s = shared->time_s;
    if (pack->estimate->ready == 0.0)
        return;
    judge_estimates(pack);
    if (pack->setup->cells >= LEAST_CELLS && shared->unknown_current_s == 0.0)
        compare_cells(pack, tick, since_s);
}
