/* Plausibility: finds readings of voltage that cannot be true, and keeps them from the estimators. */
#include "safety/safety.h"

/* Follows how far the cells' sum is from the pack's voltage. Returns how far it has just moved, or NaN. */
static double compare_sum(bms_pack *pack, const bms_inputs *inputs, double sum_v)
{
    bms_pack_detector *detector = &pack->shared->detector;
    double error_v = sum_v - inputs->pack_v,
           moved_v = detector->sum_s > 0.0 ? error_v - detector->sound_sum_error_v : NAN;
    if (isfinite(inputs->pack_v)) {
        detector->raw_pack_v = inputs->pack_v;
        detector->pack_heard_at_s = stamp_s(pack);
    }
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
    double hottest_c = LOWEST_C;
    for (int sensor = 0; sensor < pack->shared->detector.thermometers; sensor++)
        hottest_c = larger(hottest_c, pack->shared->thermometers[sensor].raw_c);
    for (int cell = fallen - 1; cell <= fallen + 1; cell++) {
        if (cell < 0 || cell >= pack->setup->cells)
            continue;
        double voltage_v = inputs->voltages_v[cell];
        int just_lost = !plausible_v(&pack->setup->model, voltage_v) &&
                        pack->shared->time_s - pack->cell_detectors[cell].heard_at_s <= JUST_LOST_STEPS * inputs->dt_s;
        if (cell == fallen || just_lost)
            set_symptom(pack, cell, BMS_THERMAL_RUNAWAY, 1, hottest_c);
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

static int is_out_of_line(const bms_pack *pack, const bms_inputs *inputs, int cell)
{
    double sum_v = 0.0;
    int count = 0;
    for (int other = 0; other < pack->setup->cells; other++) {
        double other_v =
            isnan(inputs->voltages_v[other]) ? pack->cell_detectors[other].raw_v : inputs->voltages_v[other];
        if (!is_refused(pack, other) && plausible_v(&pack->setup->model, other_v)) {
            sum_v += other_v;
            count++;
        }
    }
    return count && fabs(inputs->voltages_v[cell] - sum_v / count) > JUMP_V;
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

    int all_believed = 1;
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
        const bms_fault_slot *slot = slot_of(pack, cell);
        int stuck = is_stuck(detector, voltage_v, rested_v - voltage_v) ||
                    (has(slot->symptoms & slot->active, BMS_VOLTAGE_STUCK) &&
                     (float)voltage_v == slot->evidence[BMS_VOLTAGE_STUCK]);
        int believed = 1;
        /* A jump into line with the others is a fault's end, such as that of a wire that was open at the start. */
        int jumped = fabs(detector->jump_v) > JUMP_V && setup->cells > 2 &&
                     fabs(rested_v - usual_v) > IN_LINE_SHARE * JUMP_V &&
                     (fabs(detector->jump_v) > limit_v || shares_open_wire(pack, cell));
        /* What it jumped from may itself have been false, so the others' readings also end the doubt. */
        jumped = jumped && (!is_refused(pack, cell) || is_out_of_line(pack, inputs, cell));
        int odd = jumped || !plausible_v(&setup->model, voltage_v);
        detector->raw_v = voltage_v;
        detector->heard_at_s = time_s;
        /* After a restart it has no earlier reading to jump from, and stays refused until it is back in line. */
        if (detector->rested_v == 0.0 && !odd && is_refused(pack, cell) && is_out_of_line(pack, inputs, cell)) {
            set_symptom(pack, cell, BMS_VOLTAGE_STALE, 0, 0.0);
            continue;
        }
        if (odd || stuck || suspected(pack, cell, VOLTAGE_SENSOR_FAULTS)) {
            if (odd) {
                /* A pack voltage from before the jump says nothing about it. */
                if (!is_refused(pack, cell) && !isfinite(inputs->pack_v))
                    shared->pack_heard_at_s = 0.0;
                believed = believe_jump(pack, cell, sum_moved_v);
            } else {
                set_symptom(pack, cell, BMS_OPEN_WIRE, 0, 0.0);
                set_symptom(pack, cell, BMS_VOLTAGE_IMPLAUSIBLE, 0, 0.0);
            }
            set_symptom(pack, cell, BMS_VOLTAGE_STUCK, stuck && !odd, voltage_v);
            set_symptom(pack, cell, BMS_VOLTAGE_STALE, 0, 0.0);
        }
        all_believed &= believed;
        detector->rested_v = believed ? rested_v : (detector->rested_v == 0.0 ? 0.0 : detector->rested_v + common_v);
        /* A drifted reading still starts its cell, or the limits would wait for it for ever. */
        int drifted = has(slot->active, BMS_VOLTAGE_DRIFT) && pack->shared->governor.solved > 0.0;
        if (believed && !stuck && !drifted)
            trusted_v[cell] = voltage_v;
    }
    if (all_believed && !(pack->shared->faults & (BIT(BMS_VOLTAGE_IMPLAUSIBLE) | BIT(BMS_OPEN_WIRE))))
        shared->sound_sum_error_v = shared->sum_error_v;
}

void bms_detectors_reset(bms_pack *pack)
{
    memset(pack->fault_slots, 0, (size_t)(pack->setup->cells + 1) * sizeof *pack->fault_slots);
    memset(pack->cell_detectors, 0, (size_t)pack->setup->cells * sizeof *pack->cell_detectors);
}

void bms_detectors_interrupt(bms_pack *pack)
{
    bms_diagnosis_interrupt(pack);
    bms_current_interrupt(pack);
    bms_thermometers_interrupt(pack);
    bms_thermal_interrupt(pack);
    pack->shared->detector.pack_heard_at_s = 0.0;
    for (int cell = 0; cell < pack->setup->cells; cell++) {
        bms_cell_detector *detector = &pack->cell_detectors[cell];
        detector->rested_v = detector->jump_v = detector->raw_v = 0.0;
        detector->heard_at_s = pack->shared->time_s;
        set_symptom(pack, cell, BMS_THERMAL_RUNAWAY, 0, 0.0);
    }
}
