/* Finds a loose joint: a cell that has come to move further than its neighbours at a step of load. The steps are
 * measured by the other cells' voltage, so it does not matter that a board reads them later than the current. */
#include "safety/diagnosis/diagnosis.h"

void bms_follow_steps(bms_pack *pack, const bms_inputs *inputs, const bms_tick *tick, const double *trusted_v)
{
    const bms_setup *setup = pack->setup;
    double steps_v[BMS_MAX_CELLS], sum_v = 0.0, time_s = pack->shared->time_s,
                                   factor = tick->operating.resistance_factor;
    double ohm = pack->estimate->resistance_ohm / setup->cells * factor, modelled_v = 0.0;
    int paired = 0;
    if (setup->cells < LEAST_CELLS)
        return;
    for (int cell = 0; cell < setup->cells; cell++) {
        bms_joint_baseline *joint = &baseline_of(pack, cell)->joint;
        double drop_v = ohm * inputs->voltage_currents_a[cell * inputs->current_stride];
        steps_v[cell] = NAN;
        if (isnan(trusted_v[cell] + drop_v))
            continue;
        if (joint->last_v > 0.0 && time_s - joint->last_at_s <= RECENT_S) {
            sum_v += steps_v[cell] = trusted_v[cell] - joint->last_v;
            modelled_v += joint->last_drop_v - drop_v;
            paired++;
        }
        joint->last_v = trusted_v[cell];
        joint->last_drop_v = drop_v;
        joint->last_at_s = time_s;
    }
    /* Cells that are read one at a time have only the current to go by. */
    double step_v = (paired >= LEAST_CELLS ? sum_v : modelled_v) / larger(paired, 1.0);
    if (fabs(step_v) < LEAST_STEP_V)
        return;
    if (paired >= LEAST_CELLS) {
        double heard_v[BMS_MAX_CELLS];
        paired = 0;
        for (int cell = 0; cell < setup->cells; cell++)
            if (!isnan(steps_v[cell]))
                heard_v[paired++] = steps_v[cell];
        step_v = bms_median(heard_v, paired);
    }
    /* In a knee the voltage also moves under a steady current, and each cell by its own place on the curve. */
    int in_knee =
        on_plateau(setup) && pack->shared->plateau.knee.top_v > setup->plateau.plateau_v + setup->plateau.knee_height_v;
    int by_load = !in_knee && within(pack->estimate->soc, LEAST_STEP_SOC, MOST_STEP_SOC) &&
                  pack->shared->detector.unrest_v > LEAST_EXPLAINED * fabs(step_v);
    double size = square(step_v) / (square(step_v) + square(FULL_STEP_V));
    for (int cell = 0; fabs(step_v) >= LEAST_STEP_V && cell < setup->cells; cell++) {
        bms_joint_baseline *joint = &baseline_of(pack, cell)->joint;
        /* A cell that is emptier than the others has more resistance near the end, and no bad joint. */
        int emptier = pack->blocks[cell / BMS_LANES].believed.soc[cell % BMS_LANES] < LOW_SOC &&
                      baseline_of(pack, cell)->deviation_v < -CHANNEL_ERROR_V;
        if (isnan(steps_v[cell]))
            continue;
        double most = MOST_SURPRISE + fabs(joint->excess),
               surprise = (steps_v[cell] / step_v - 1.0) * factor - joint->excess;
        joint->unsettled = larger(joint->unsettled * (1.0 - STEP_GAIN * size), size * fabs(surprise));
        int by_balancer = fabs(surprise * step_v / factor) < balancer_sag_v(pack, cell);
        if (emptier || !by_load || by_balancer)
            continue;
        joint->excess += STEP_GAIN * size * clamp(surprise, -most, most);
        if (joint->steps < BASELINE_STEPS) {
            joint->steps += size;
            double known = known_part(pack, cell, BMS_LOOSE_CONNECTION, joint->excess * ohm / factor) * factor / ohm;
            joint->usual_excess = smaller(joint->excess - known, BUILT_IN_EXCESS);
        }
    }
}

static double change_of(const bms_pack *pack, int cell)
{
    const bms_joint_baseline *joint = &baseline_of(pack, cell)->joint;
    return joint->excess - joint->usual_excess;
}

double bms_joints_judge(bms_pack *pack)
{
    double values[BMS_MAX_CELLS];
    int cells = pack->setup->cells;
    for (int cell = 0; cell < cells; cell++) {
        /* Neighbours share a board and so a moment of reading, which shifts them alike. A bad joint stands alone. */
        int before = cell > 0 ? cell - 1 : 1, after = cell < cells - 1 ? cell + 1 : cell - 1;
        double excess = change_of(pack, cell) - larger(larger(change_of(pack, before), change_of(pack, after)), 0.0);
        const bms_joint_baseline *joint = &baseline_of(pack, cell)->joint;
        double least = LOOSE_EXCESS + USUAL_EXCESS_ERROR * fabs(joint->usual_excess);
        /* Slow kinetics add resistance too, but a joint fits none of the conditions. */
        const bms_cell_estimates *found = &pack->cell_estimates[cell / BMS_LANES];
        int worn = found->p_healthy[cell % BMS_LANES] + found->p_unknown[cell % BMS_LANES] < 1.0 - ABUSED_PROBABILITY;
        int known = (slot_of(pack, cell)->active & BIT(BMS_LOOSE_CONNECTION)) != 0;
        int loose = excess > least * (known ? CLEARED_SHARE : 1.0) && !worn &&
                    !suspected(pack, cell, VOLTAGE_SENSOR_FAULTS | BIT(BMS_INTERNAL_SHORT));
        values[cell] = joint->excess;
        if (known && joint->steps < BASELINE_STEPS)
            continue;
        set_symptom(pack, cell, BMS_LOOSE_CONNECTION, loose, excess * pack->estimate->resistance_ohm / cells);
        set_grave(pack, cell, BMS_LOOSE_CONNECTION, loose && excess > GRAVE_EXCESS);
    }
    return bms_median(values, cells);
}
