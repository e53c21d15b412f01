/* Plausibility: finds readings of current and voltage that cannot be true, and keeps them from the estimators. */
#include "safety/safety.h"
#include "safety/thresholds.h"

BMS_INLINE int plausible_v(const bms_model *model, double voltage_v)
{
    return within(voltage_v, LEAST_V_SHARE * model->v_min, model->v_max + MOST_OVER_V);
}

/* Over a few cells, which is enough to see a step of current. NaN unless they all have a reading. */
static double sampled_mean_v(const bms_setup *setup, const double *voltages_v)
{
    double sum_v = 0.0;
    for (int part = 0; part < 4; part++) {
        double voltage_v = voltages_v[part * setup->cells / 4] / setup->cells_per_reading;
        sum_v += plausible_v(&setup->model, voltage_v) ? voltage_v : NAN;
    }
    return 0.25 * sum_v;
}

/* A leap of current that would have moved the voltage by a large part of a volt, and did not, never flowed. */
static int went_unanswered(bms_pack *pack, double current_a, double mean_v)
{
    bms_pack_detector *detector = &pack->shared->detector;
    double cell_ohm = pack->estimate->resistance_ohm / (pack->setup->cells * pack->setup->cells_per_reading);
    double expected_v = fabs(current_a - detector->raw_a) * cell_ohm;
    int unanswered = detector->mean_v > 0.0 && pack->shared->time_s - detector->paired_at_s <= LONGEST_PAIR_S &&
                     expected_v > UNMISTAKABLE_V && fabs(mean_v - detector->mean_v) < UNANSWERED_SHARE * expected_v;
    if (unanswered)
        detector->paired_at_s = pack->shared->time_s;
    return unanswered;
}

double bms_plausible_current(bms_pack *pack, const bms_inputs *inputs)
{
    bms_pack_detector *detector = &pack->shared->detector;
    double capacity_ah = pack->setup->model.fresh.capacity_ah, current_a = inputs->current_a;
    int heard = !isnan(current_a), plausible = within(fabs(current_a), 0.0, LARGEST_C_RATE * capacity_ah);
    double own_a = inputs->voltage_currents_a[0], mean_v = sampled_mean_v(pack->setup, inputs->voltages_v);
    plausible = plausible && !went_unanswered(pack, own_a, mean_v);
    set_symptom(pack, WHOLE_PACK, BMS_CURRENT_STALE, !heard && pack->shared->heard_s > 0.0,
                pack->shared->unknown_current_s);
    if (heard)
        set_symptom(pack, WHOLE_PACK, BMS_CURRENT_IMPLAUSIBLE, !plausible, current_a);
    if (!plausible)
        return NAN;

    if (!isnan(mean_v) && isfinite(own_a)) {
        double step_a = own_a - detector->raw_a, step_v = mean_v - detector->mean_v;
        int paired = detector->mean_v > 0.0 && pack->shared->time_s - detector->paired_at_s <= LONGEST_PAIR_S;
        if (paired && fabs(step_a) >= LEAST_STEP_C * capacity_ah && step_v != 0.0)
            detector->reversals = clamp(detector->reversals + (step_a * step_v > 0.0 ? 1.0 : -GOOD_STEP_CREDIT),
                                        -GOOD_STEPS, 2.0 * REVERSED_STEPS);
        if (step_a != 0.0) {
            detector->unexplained_steps = 0.0;
        } else if (paired && fabs(step_v) >= STEP_V && step_v * detector->last_step_v <= 0.0) {
            detector->unexplained_steps += 1.0;
            detector->last_step_v = step_v;
        }
        detector->raw_a = own_a;
        detector->mean_v = mean_v;
        detector->paired_at_s = pack->shared->time_s;
        int reversed =
            detector->reversals >= (suspected(pack, WHOLE_PACK, BIT(BMS_CURRENT_REVERSED)) ? 1.0 : REVERSED_STEPS);
        set_symptom(pack, WHOLE_PACK, BMS_CURRENT_REVERSED, reversed, detector->reversals);
        set_symptom(pack, WHOLE_PACK, BMS_CURRENT_STUCK, detector->unexplained_steps >= STUCK_STEPS, current_a);
    }
    return slot_of(pack, WHOLE_PACK)->symptoms & (BIT(BMS_CURRENT_REVERSED) | BIT(BMS_CURRENT_STUCK)) ? NAN : current_a;
}

/* Follows how far the cells' sum is from the pack's voltage. Returns how far it has just moved, or NaN. */
static double compare_sum(bms_pack *pack, const bms_inputs *inputs, double sum_v)
{
    bms_pack_detector *detector = &pack->shared->detector;
    double error_v = sum_v - inputs->pack_v, moved_v = detector->sum_s > 0.0 ? error_v - detector->sum_error_v : NAN;
    if (!isfinite(error_v) || detector->unrest_v > CALM_V)
        return moved_v;
    double dt_s = clamp(inputs->dt_s, LEAST_SUM_STEP_S, MOST_SUM_SHARE * SUM_TIME_S);
    detector->sum_s += dt_s;
    detector->sum_error_v += dt_s / smaller(detector->sum_s, SUM_TIME_S) * (error_v - detector->sum_error_v);
    detector->pack_v = inputs->pack_v;
    int known = (slot_of(pack, WHOLE_PACK)->active & BIT(BMS_CELL_SUM_MISMATCH)) != 0;
    double tolerance_v = larger(SUM_TOLERANCE * sum_v, LEAST_SUM_TOLERANCE_V);
    set_symptom(pack, WHOLE_PACK, BMS_CELL_SUM_MISMATCH,
                fabs(detector->sum_error_v) > tolerance_v && (known || fabs(error_v) > tolerance_v),
                detector->sum_error_v);
    return moved_v;
}

/* An open sense wire moves voltage from one cell's reading to its neighbour's. No load does that, so the size
 * that counts does not grow with the load. */
static int shares_open_wire(const bms_pack *pack, int cell)
{
    double jump_v = pack->cell_detectors[cell].jump_v;
    for (int other = cell - 1; other <= cell + 1; other += 2) {
        double other_v = other >= 0 && other < pack->setup->cells ? pack->cell_detectors[other].jump_v : 0.0;
        if (fabs(jump_v) > JUMP_V && fabs(jump_v + other_v) < JUMP_MISMATCH * fabs(jump_v))
            return 1;
    }
    return 0;
}

/* How far the cells have moved together since their last readings. */
static double common_jump_v(const bms_pack *pack, const bms_inputs *inputs, double limit_v)
{
    double per_cell = 1.0 / pack->setup->cells_per_reading, all_v = 0.0, tame_v = 0.0;
    int compared = 0, tame = 0;
    for (int cell = 0; cell < pack->setup->cells; cell++) {
        double jump_v = pack->cell_detectors[cell].jump_v;
        if (pack->cell_detectors[cell].rested_v == 0.0 ||
            !plausible_v(&pack->setup->model, inputs->voltages_v[cell] * per_cell) ||
            (fabs(jump_v) > JUMP_V && (suspected(pack, cell, BIT(BMS_OPEN_WIRE)) || shares_open_wire(pack, cell))))
            continue;
        all_v += jump_v;
        compared++;
        tame_v += fabs(jump_v) <= limit_v ? jump_v : 0.0;
        tame += fabs(jump_v) <= limit_v;
    }
    return 2 * tame >= compared ? tame_v / larger(tame, 1.0) : all_v / compared;
}

/* A leap of temperature with a collapse of voltage is a runaway. It destroys the sense wires around it, so the cell
 * that fell furthest is named, and with it a neighbour whose reading was lost at the same time. */
static void name_runaway(bms_pack *pack, const bms_inputs *inputs, int fallen)
{
    for (int cell = fallen - 1; cell <= fallen + 1; cell++) {
        if (cell < 0 || cell >= pack->setup->cells)
            continue;
        double voltage_v = inputs->voltages_v[cell];
        int just_lost = !plausible_v(&pack->setup->model, voltage_v) &&
                        pack->shared->time_s - pack->cell_detectors[cell].heard_at_s <= JUST_LOST_STEPS * inputs->dt_s;
        if (cell == fallen || just_lost)
            set_symptom(pack, cell, BMS_THERMAL_RUNAWAY, 1, raw_c_of(pack, cell));
    }
}

/* Decides about a reading that has jumped against the other cells'. */
static int believe_jump(bms_pack *pack, int cell, double sum_moved_v)
{
    bms_cell_detector *detector = &pack->cell_detectors[cell];
    int open_wire = shares_open_wire(pack, cell);
    /* If the pack's own voltage moved with it, the cell really did. */
    int real = !open_wire && plausible_v(&pack->setup->model, detector->raw_v) &&
               fabs(sum_moved_v) < JUMP_MISMATCH * fabs(detector->jump_v);
    set_symptom(pack, cell, BMS_OPEN_WIRE, open_wire, detector->jump_v);
    set_symptom(pack, cell, BMS_VOLTAGE_IMPLAUSIBLE, !open_wire && !real, detector->raw_v);
    return real;
}

static int is_stuck(bms_cell_detector *detector, double voltage_v, double drop_v)
{
    int same = voltage_v == detector->raw_v;
    detector->drop_low_v = same ? smaller(detector->drop_low_v, drop_v) : drop_v;
    detector->drop_high_v = same ? larger(detector->drop_high_v, drop_v) : drop_v;
    return detector->drop_high_v - detector->drop_low_v > STUCK_DROP_V;
}

void bms_plausible_voltages(bms_pack *pack, const bms_inputs *restrict inputs, const bms_tick *tick,
                            double *restrict trusted_v)
{
    const bms_setup *setup = pack->setup;
    bms_pack_detector *shared = &pack->shared->detector;
    double time_s = pack->shared->time_s, per_cell = 1.0 / setup->cells_per_reading;
    double ohm = pack->estimate->resistance_ohm * per_cell / setup->cells * tick->operating.resistance_factor;
    double drop_v = isfinite(inputs->current_a) ? ohm * inputs->current_a : shared->drop_v;
    /* Cells are never read at quite one moment, so they may differ by as much as the load has lately changed. */
    shared->unrest_v = larger(shared->unrest_v * fast_exp(-inputs->dt_s / UNREST_S), fabs(drop_v - shared->drop_v));
    shared->drop_v = drop_v;
    double limit_v = JUMP_V + JUMP_PER_DROP * (shared->unrest_v + fabs(drop_v));

    double sum_v = 0.0, all_rested_v = 0.0;
    int known = 0;
    for (int cell = 0; cell < setup->cells; cell++) {
        bms_cell_detector *detector = &pack->cell_detectors[cell];
        double voltage_v = inputs->voltages_v[cell] * per_cell,
               own_a = inputs->voltage_currents_a[cell * inputs->current_stride];
        sum_v +=
            isnan(voltage_v) ? (time_s - detector->heard_at_s <= LONGEST_PAIR_S ? detector->raw_v : NAN) : voltage_v;
        trusted_v[cell] = voltage_v + (isfinite(own_a) ? ohm * own_a : drop_v);
        all_rested_v += detector->rested_v;
        known += detector->rested_v != 0.0;
        if (isnan(voltage_v) || detector->rested_v == 0.0)
            continue;
        detector->jump_v = trusted_v[cell] - detector->rested_v;
    }
    double common_v = common_jump_v(pack, inputs, limit_v);
    double usual_v = all_rested_v / larger(known, 1.0) + common_v;
    double sum_moved_v = setup->cells > 1 ? compare_sum(pack, inputs, sum_v) : NAN;
    int fallen = WHOLE_PACK;
    for (int cell = 0; cell < setup->cells; cell++) {
        bms_cell_detector *detector = &pack->cell_detectors[cell];
        if (isnan(inputs->voltages_v[cell]) || detector->rested_v == 0.0)
            continue;
        detector->jump_v -= common_v;
        if (detector->jump_v < (fallen == WHOLE_PACK ? -limit_v : pack->cell_detectors[fallen].jump_v))
            fallen = cell;
    }
    if (fallen != WHOLE_PACK && shared->leapt_at_s > 0.0 && time_s - shared->leapt_at_s <= ALARM_S &&
        !(pack->shared->faults & BIT(BMS_THERMAL_RUNAWAY)))
        name_runaway(pack, inputs, fallen);

    for (int cell = 0; cell < setup->cells; cell++) {
        bms_cell_detector *detector = &pack->cell_detectors[cell];
        double voltage_v = inputs->voltages_v[cell] * per_cell, rested_v = trusted_v[cell];
        trusted_v[cell] = NAN;
        if (isnan(voltage_v)) {
            double age_s = smaller(time_s - detector->heard_at_s, pack->shared->heard_s);
            if (age_s > setup->protection.voltage_timeout_s)
                set_symptom(pack, cell, BMS_VOLTAGE_STALE, 1, age_s);
            continue;
        }
        int stuck = is_stuck(detector, voltage_v, rested_v - voltage_v), believed = 1;
        /* A jump into line with the others is a fault's end, such as that of a wire that was open at the start. */
        int jumped = fabs(detector->jump_v) > JUMP_V && setup->cells > 2 &&
                     fabs(rested_v - usual_v) > IN_LINE_SHARE * JUMP_V &&
                     (fabs(detector->jump_v) > limit_v || shares_open_wire(pack, cell));
        int odd = jumped || !plausible_v(&setup->model, voltage_v);
        detector->raw_v = voltage_v;
        detector->heard_at_s = time_s;
        if (odd || stuck || suspected(pack, cell, VOLTAGE_SENSOR_FAULTS)) {
            if (odd) {
                believed = believe_jump(pack, cell, sum_moved_v);
            } else {
                set_symptom(pack, cell, BMS_OPEN_WIRE, 0, 0.0);
                set_symptom(pack, cell, BMS_VOLTAGE_IMPLAUSIBLE, 0, 0.0);
            }
            set_symptom(pack, cell, BMS_VOLTAGE_STUCK, stuck && !odd, voltage_v);
            set_symptom(pack, cell, BMS_VOLTAGE_STALE, 0, 0.0);
        }
        detector->rested_v = believed ? rested_v : (detector->rested_v == 0.0 ? 0.0 : detector->rested_v + common_v);
        if (believed && !stuck && !(slot_of(pack, cell)->active & BIT(BMS_VOLTAGE_DRIFT)))
            trusted_v[cell] = voltage_v;
    }
}

void bms_detectors_reset(bms_pack *pack)
{
    memset(pack->fault_slots, 0, (size_t)(pack->setup->cells + 1) * sizeof *pack->fault_slots);
    memset(pack->cell_detectors, 0, (size_t)pack->setup->cells * sizeof *pack->cell_detectors);
}

void bms_detectors_interrupt(bms_pack *pack)
{
    bms_diagnosis_interrupt(pack);
    bms_pack_detector *shared = &pack->shared->detector;
    shared->mean_v = shared->unexplained_steps = shared->leapt_at_s = 0.0;
    for (int cell = 0; cell < pack->setup->cells; cell++) {
        bms_cell_detector *detector = &pack->cell_detectors[cell];
        /* A reading that was refused stays so until it comes back into line. */
        if (!suspected(pack, cell, BIT(BMS_OPEN_WIRE)))
            detector->rested_v = detector->jump_v = 0.0;
        detector->raw_v = 0.0;
        bms_thermal_detector *heat = &pack->blocks[cell / BMS_LANES].heat;
        int lane = cell % BMS_LANES;
        heat->heard_at_s[lane] = heat->excess_k[lane] = heat->own_excess_k[lane] = heat->surge_k[lane] = 0.0;
        detector->heard_at_s = pack->shared->time_s;
        set_symptom(pack, cell, BMS_THERMAL_RUNAWAY, 0, 0.0);
    }
}
