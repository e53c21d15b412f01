/* Diagnosis: finds the cell that behaves unlike the others. Errors of the model and of the current sensor are common to
 * all cells, so they cancel in the difference from the median cell. */
#include "safety/safety.h"
#include "safety/thresholds.h"

static const double FIRST_ERROR[BMS_DEVIATION_STATES] = {SOC_SPREAD, CAPACITY_SPREAD, RESISTANCE_SPREAD, LEAK_SPREAD};
static const double ERROR_PER_ROOT_HOUR[BMS_DEVIATION_STATES] = {SOC_NOISE, CAPACITY_NOISE, RESISTANCE_NOISE,
                                                                 LEAK_NOISE};

void bms_detectors_reset(bms_pack *pack)
{
    memset(pack->fault_slots, 0, (size_t)(pack->setup->cells + 1) * sizeof *pack->fault_slots);
    memset(pack->cell_detectors, 0, (size_t)pack->setup->cells * sizeof *pack->cell_detectors);
    for (int cell = 0; cell < pack->setup->cells; cell++)
        for (int i = 0; i < BMS_DEVIATION_STATES; i++)
            pack->cell_detectors[cell].deviation_covariance[i][i] = square(FIRST_ERROR[i]);
}

static void predict_deviation(bms_cell_detector *detector, double hours)
{
    double(*covariance)[BMS_DEVIATION_STATES] = detector->deviation_covariance;
    detector->deviation[BMS_DEVIATION_SOC] =
        clamp(detector->deviation[BMS_DEVIATION_SOC] - hours * detector->deviation[BMS_DEVIATION_LEAK], -1.0, 1.0);
    for (int i = 0; i < BMS_DEVIATION_STATES; i++)
        covariance[BMS_DEVIATION_SOC][i] -= hours * covariance[BMS_DEVIATION_LEAK][i];
    for (int i = 0; i < BMS_DEVIATION_STATES; i++)
        covariance[i][BMS_DEVIATION_SOC] -= hours * covariance[i][BMS_DEVIATION_LEAK];
    for (int i = 0; i < BMS_DEVIATION_STATES; i++)
        covariance[i][i] += square(ERROR_PER_ROOT_HOUR[i]) * smaller(hours, MOST_NOISE_H);
}

/* The median cell at the moment of a comparison. */
typedef struct {
    double soc, ocv_v, drop_v, noise_v2, correlated_readings;
} reference;

static void correct_deviation(const bms_model *model, bms_cell_detector *detector, const reference *middle,
                              double deviation_v)
{
    double *state = detector->deviation, (*covariance)[BMS_DEVIATION_STATES] = detector->deviation_covariance;
    double soc = middle->soc + state[BMS_DEVIATION_SOC] + state[BMS_DEVIATION_CAPACITY] * (middle->soc - 0.5);
    if (!within(soc, LEAST_CELL_SOC, MOST_CELL_SOC))
        return;
    double curve_v = ocv_v(model, &model->fresh, soc) - middle->ocv_v;
    double slope_v = (ocv_v(model, &model->fresh, soc + SLOPE_SPAN) - ocv_v(model, &model->fresh, soc - SLOPE_SPAN)) /
                     (2.0 * SLOPE_SPAN);
    const double by[BMS_DEVIATION_STATES] = {slope_v, slope_v * (middle->soc - 0.5), -middle->drop_v, 0.0};
    double shared[BMS_DEVIATION_STATES] = {0};
    double variance_v2 = (middle->noise_v2 + square(CURVE_ERROR * deviation_v)) * middle->correlated_readings;
    for (int i = 0; i < BMS_DEVIATION_STATES; i++) {
        for (int j = 0; j < BMS_DEVIATION_STATES; j++)
            shared[i] += covariance[i][j] * by[j];
        variance_v2 += by[i] * shared[i];
    }
    double innovation_v = deviation_v - curve_v - by[BMS_DEVIATION_RESISTANCE] * state[BMS_DEVIATION_RESISTANCE];
    for (int i = 0; i < BMS_DEVIATION_STATES; i++) {
        state[i] += shared[i] * innovation_v / variance_v2;
        for (int j = 0; j < BMS_DEVIATION_STATES; j++)
            covariance[i][j] -= shared[i] * shared[j] / variance_v2;
    }
}

/* The part of the cells' sum that the pack's voltage has not followed since the two were first compared. */
static double unconfirmed_v(bms_pack *pack, double *tolerance_v)
{
    bms_pack_detector *shared = &pack->shared->detector;
    if (shared->sum_s < SETTLED_SUM_S) {
        shared->first_sum_error_v = shared->sum_error_v;
        shared->first_pack_v = shared->pack_v;
        for (int cell = 0; cell < pack->setup->cells; cell++)
            pack->cell_detectors[cell].first_deviation_v = pack->cell_detectors[cell].deviation_v;
    }
    *tolerance_v = DRIFT_V + GAIN_MISMATCH * fabs(shared->pack_v - shared->first_pack_v);
    return shared->sum_error_v - shared->first_sum_error_v;
}

static void judge_leaks(bms_pack *pack)
{
    const bms_setup *setup = pack->setup;
    double tolerance_v, sum_v = unconfirmed_v(pack, &tolerance_v), least_miss_v = DRIFT_MISMATCH * fabs(sum_v);
    int explains = WHOLE_PACK; /* the cell whose own drift matches that of the sum */
    for (int cell = 0; cell < setup->cells; cell++) {
        double miss_v =
            fabs(pack->cell_detectors[cell].deviation_v - pack->cell_detectors[cell].first_deviation_v - sum_v);
        if (miss_v < least_miss_v) {
            least_miss_v = miss_v;
            explains = cell;
        }
    }
    for (int cell = 0; cell < setup->cells; cell++) {
        const bms_cell_detector *detector = &pack->cell_detectors[cell];
        double leak = detector->deviation[BMS_DEVIATION_LEAK],
               error = sqrt(detector->deviation_covariance[BMS_DEVIATION_LEAK][BMS_DEVIATION_LEAK]);
        int sure = fabs(leak) > larger(LEAST_LEAK, SURE_ERRORS * error);
        int held = suspected(pack, cell, BIT(BMS_VOLTAGE_DRIFT)) && fabs(sum_v) > tolerance_v && explains == WHOLE_PACK;
        int blamed = cell == explains && (sure || fabs(sum_v) > tolerance_v);
        /* No cell gains charge that the others do not. */
        set_symptom(pack, cell, BMS_VOLTAGE_DRIFT, held || blamed || (sure && leak < 0.0),
                    detector->deviation_v - detector->first_deviation_v);
        set_symptom(pack, cell, BMS_INTERNAL_SHORT, sure && leak > 0.0 && !suspected(pack, cell, VOLTAGE_SENSOR_FAULTS),
                    detector->rested_v / larger(leak * setup->model.fresh.capacity_ah, 1e-9));
    }
}

static void compare_voltages(bms_pack *pack, const bms_tick *tick, double since_s)
{
    const bms_setup *setup = pack->setup;
    const bms_shared *shared = pack->shared;
    double values[BMS_MAX_CELLS], socs[BMS_MAX_CELLS];
    int count = 0;
    for (int cell = 0; cell < setup->cells; cell++) {
        const bms_block *block = &pack->blocks[cell / BMS_LANES];
        predict_deviation(&pack->cell_detectors[cell], since_s / SECONDS_PER_HOUR);
        if (block->started[cell % BMS_LANES] > 0.0 && shared->time_s - block->last_at_s[cell % BMS_LANES] <= RECENT_S) {
            values[count] = pack->cell_detectors[cell].rested_v;
            socs[count++] = block->believed.soc[cell % BMS_LANES];
        }
    }
    if (count < LEAST_CELLS)
        return;
    double middle_v = bms_median(values, count);
    reference middle = {.soc = bms_median(socs, count), .drop_v = shared->detector.drop_v + tick->operating.lagged_v};
    middle.ocv_v = ocv_v(&setup->model, &setup->model.fresh, middle.soc);
    middle.noise_v2 = square(DIFFERENCE_ERROR_V) + square(DROP_ERROR * middle.drop_v) +
                      square(UNREST_ERROR * shared->detector.unrest_v);
    middle.correlated_readings = larger(CORRELATION_S / since_s, 1.0);
    for (int cell = 0; cell < setup->cells; cell++) {
        bms_cell_detector *detector = &pack->cell_detectors[cell];
        if (detector->rested_v == 0.0 || shared->time_s - detector->heard_at_s > RECENT_S ||
            suspected(pack, cell, VOLTAGE_SENSOR_FAULTS & ~BIT(BMS_VOLTAGE_DRIFT)))
            continue;
        double deviation_v = detector->rested_v - middle_v;
        if (within(middle.soc, LEAST_MEDIAN_SOC, MOST_MEDIAN_SOC))
            correct_deviation(&setup->model, detector, &middle, deviation_v);
        double unloaded_v = deviation_v + middle.drop_v * detector->deviation[BMS_DEVIATION_RESISTANCE];
        detector->deviation_v +=
            (shared->detector.sum_s < SETTLED_SUM_S ? SETTLING_GAIN : smaller(since_s / DEVIATION_TIME_S, 1.0)) *
            (unloaded_v - detector->deviation_v);
    }
    judge_leaks(pack);
}

static double added_of(const bms_pack *pack, int cell)
{
    return pack->blocks[cell / BMS_LANES].resistance.added[cell % BMS_LANES];
}

/* Neighbours share a board and so a moment of reading, which shifts their estimates alike. A bad joint stands alone. */
static void compare_resistances(bms_pack *pack)
{
    double values[BMS_MAX_CELLS];
    int cells = pack->setup->cells;
    for (int cell = 0; cell < cells; cell++)
        values[cell] = added_of(pack, cell);
    double middle = bms_median(values, cells);
    for (int cell = 0; cell < cells; cell++) {
        const bms_resistance *filter = &pack->blocks[cell / BMS_LANES].resistance;
        int before = cell > 0 ? cell - 1 : 1, after = cell < cells - 1 ? cell + 1 : cell - 1;
        double beside = larger(added_of(pack, before), added_of(pack, after));
        double excess = added_of(pack, cell) - larger(middle, beside);
        int loose =
            excess > larger(LOOSE_SHARE * (1.0 + middle), SURE_ERRORS * sqrt(filter->variance[cell % BMS_LANES]));
        const bms_cell_detector *detector = pack->cell_detectors;
        double stepped =
            detector[cell].step_excess - larger(larger(detector[before].step_excess, detector[after].step_excess), 0.0);
        if (stepped > GROSS_SHARE * (1.0 + larger(middle, 0.0))) {
            loose = 1;
            excess = stepped * (1.0 + middle);
        }
        /* Slow kinetics add resistance too, but a joint fits none of the conditions. */
        const bms_cell_estimates *found = &pack->cell_estimates[cell / BMS_LANES];
        int worn = found->p_healthy[cell % BMS_LANES] + found->p_unknown[cell % BMS_LANES] < 1.0 - ABUSED_PROBABILITY;
        set_symptom(pack, cell, BMS_LOOSE_CONNECTION, loose && !worn && !suspected(pack, cell, VOLTAGE_SENSOR_FAULTS),
                    excess * pack->setup->tuning.ohmic_ohm);
    }
}

/* Imbalance counts only as far as the bounds make it certain. */
static void judge_estimates(bms_pack *pack)
{
    const bms_estimate *estimate = pack->estimate;
    double left_ah = INFINITY, room_ah = INFINITY;
    for (int index = 0; index < pack->setup->cells; index++) {
        const bms_cell_estimates *cells = &pack->cell_estimates[index / BMS_LANES];
        int cell = index % BMS_LANES, trusted = !suspected(pack, index, VOLTAGE_SENSOR_FAULTS);
        double abused = cells->p_over_charged[cell] + cells->p_over_discharged[cell];
        set_symptom(pack, index, BMS_CELL_ABUSED, trusted && abused > ABUSED_PROBABILITY, abused);
        if (trusted) {
            left_ah = smaller(left_ah, cells->soc_hi[cell] * cells->capacity_ah[cell]);
            room_ah = smaller(room_ah, (1.0 - cells->soc_lo[cell]) * cells->capacity_ah[cell]);
        }
    }
    bms_fault_slot *slot = slot_of(pack, WHOLE_PACK);
    set_symptom_in(slot, BMS_IMBALANCE, left_ah + room_ah < (1.0 - IMBALANCE_SHARE) * estimate->capacity_ah,
                   estimate->imbalance_ah, (int)estimate->limiting_cell - 1);
    set_symptom(pack, WHOLE_PACK, BMS_CURRENT_DRIFT,
                fabs(estimate->current_offset_a) > DRIFTED_OFFSET_C * pack->setup->model.fresh.capacity_ah,
                estimate->current_offset_a);
}

void bms_diagnose_cells(bms_pack *pack, const bms_tick *tick)
{
    bms_shared *shared = pack->shared;
    double since_s = larger(shared->time_s - shared->detector.compared_at_s, 1e-3);
    shared->detector.compared_at_s = shared->time_s;
    if (pack->estimate->ready == 0.0)
        return;
    judge_estimates(pack);
    if (pack->setup->cells >= LEAST_CELLS && shared->unknown_current_s == 0.0) {
        compare_voltages(pack, tick, since_s);
        compare_resistances(pack);
    }
}
