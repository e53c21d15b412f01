/* Checks the current against the voltage's answer to it. */
#include "safety/safety.h"

/* Its time is 0 unless the current and each of the cells have a reading. */
static bms_paired_reading paired(const bms_pack *pack, const bms_inputs *inputs)
{
    const bms_setup *setup = pack->setup;
    bms_paired_reading now = {.current_a = inputs->voltage_currents_a[0]};
    int whole = isfinite(now.current_a);
    for (int part = 0; part < BMS_SAMPLED_CELLS; part++) {
        now.voltages_v[part] = inputs->voltages_v[part * setup->cells / BMS_SAMPLED_CELLS] / setup->cells_per_reading;
        whole = whole && plausible_v(&setup->model, now.voltages_v[part]);
    }
    now.at_s = whole ? stamp_s(pack) : 0.0;
    return now;
}

static int follows(const bms_paired_reading *now, const bms_paired_reading *before, double longest_s)
{
    return before->at_s > 0.0 && now->at_s - before->at_s <= longest_s;
}

/* How far all the cells have moved the same way. A glitch or a short moves one, and a load every one. */
static double common_step_v(const bms_paired_reading *now, const bms_paired_reading *before)
{
    double least_v = INFINITY, most_v = -INFINITY;
    for (int part = 0; part < BMS_SAMPLED_CELLS; part++) {
        least_v = smaller(least_v, now->voltages_v[part] - before->voltages_v[part]);
        most_v = larger(most_v, now->voltages_v[part] - before->voltages_v[part]);
    }
    return clamp(0.0, least_v, most_v);
}

static double expected_step_v(const bms_pack *pack, double step_a)
{
    return fabs(step_a) * pack->estimate->resistance_ohm / (pack->setup->cells * pack->setup->cells_per_reading);
}

/* A leap of current that would have moved the voltage by a large part of a volt, and did not, never flowed. */
static int went_unanswered(const bms_pack *pack, const bms_paired_reading *now)
{
    const bms_paired_reading *last = &pack->shared->detector.last;
    double expected_v = expected_step_v(pack, now->current_a - last->current_a);
    return follows(now, last, LONGEST_PAIR_S) && expected_v > UNMISTAKABLE_V &&
           fabs(common_step_v(now, last)) < UNANSWERED_SHARE * expected_v;
}

/* Cells may be read a step before the current, so only readings under a current that has held still are compared. */
static void judge_sign(bms_pack *pack, const bms_paired_reading *now)
{
    bms_pack_detector *detector = &pack->shared->detector;
    double least_a = LEAST_STEP_C * pack->setup->model.fresh.capacity_ah;
    double step_a = now->current_a - detector->steady.current_a, step_v = common_step_v(now, &detector->steady);
    if (fabs(now->current_a - detector->last.current_a) > STEADY_SHARE * larger(fabs(step_a), least_a))
        return;
    if (follows(now, &detector->steady, LONGEST_STEP_S) && fabs(step_a) >= least_a &&
        fabs(step_v) >= larger(LEAST_ANSWER * expected_step_v(pack, step_a), LEAST_ANSWER_V))
        detector->reversals =
            clamp(detector->reversals + (step_a * step_v > 0.0 ? 1.0 : -GOOD_STEP_CREDIT), -GOOD_STEPS, REVERSED_STEPS);
    detector->steady = *now;
    double least = suspected(pack, WHOLE_PACK, BIT(BMS_CURRENT_REVERSED)) ? 1.0 : REVERSED_STEPS;
    set_symptom(pack, WHOLE_PACK, BMS_CURRENT_REVERSED, detector->reversals >= least, detector->reversals);
}

/* At rest, one voltage alone cannot tell a load from a short, and near a knee the dead band hides enough current. */
static int could_be_unseen(const bms_pack *pack, double current_a)
{
    return fabs(current_a) < DEAD_BAND_C * pack->setup->model.fresh.capacity_ah &&
           (pack->setup->cells == 1 || !within(pack->estimate->soc, KNEE_SOC, 1.0 - KNEE_SOC));
}

/* An open switch explains a current that stays at zero, and no other. It does not end a fault that has been found. */
static int is_switched_off(const bms_pack *pack, const bms_inputs *inputs, double current_a)
{
    return (inputs->charge_open || inputs->discharge_open) && !has(pack->shared->faults, BMS_CURRENT_STUCK) &&
           fabs(current_a) < DEAD_BAND_C * pack->setup->model.fresh.capacity_ah;
}

static void judge_stuck(bms_pack *pack, const bms_inputs *inputs, const bms_paired_reading *now)
{
    bms_pack_detector *detector = &pack->shared->detector;
    double step_v = common_step_v(now, &detector->last);
    double steps = detector->unexplained_steps - (now->at_s - detector->last.at_s) / STUCK_FADE_S;
    if (now->current_a != detector->last.current_a) {
        steps = 0.0;
    } else if (fabs(step_v) >= STEP_V && step_v * detector->last_step_v <= 0.0 &&
               !could_be_unseen(pack, now->current_a) && !is_switched_off(pack, inputs, now->current_a)) {
        int undone = detector->last_step_at_s == detector->last.at_s &&
                     fabs(step_v + detector->last_step_v) < UNDONE_SHARE * fabs(step_v);
        steps += undone ? -1.0 : 1.0;
        detector->last_step_v = undone ? 0.0 : step_v;
        detector->last_step_at_s = now->at_s;
    }
    detector->unexplained_steps = clamp(steps, 0.0, 2.0 * STUCK_STEPS);
    double most = has(pack->shared->faults, BMS_CURRENT_STUCK) ? 0.0 : STUCK_STEPS;
    set_symptom(pack, WHOLE_PACK, BMS_CURRENT_STUCK, steps > most, now->current_a);
}

int bms_plausible_current(bms_pack *pack, const bms_inputs *inputs)
{
    bms_shared *shared = pack->shared;
    int heard = !isnan(inputs->current_a);
    if (heard || shared->heard_s > 0.0)
        set_symptom(pack, WHOLE_PACK, BMS_CURRENT_STALE, !heard, shared->unknown_current_s);
    if (!heard)
        return 0;
    bms_paired_reading now = paired(pack, inputs);
    const bms_fault_slot *slot = slot_of(pack, WHOLE_PACK);
    int unanswered = now.at_s > 0.0 && went_unanswered(pack, &now);
    /* After a restart there is no earlier reading to compare with, but the one that was refused is known. */
    int as_refused = has(slot->active, BMS_CURRENT_IMPLAUSIBLE) && shared->detector.last.at_s == 0.0 &&
                     (float)inputs->current_a == slot->evidence[BMS_CURRENT_IMPLAUSIBLE];
    int refused =
        unanswered || as_refused || !(fabs(inputs->current_a) <= LARGEST_C_RATE * pack->setup->model.fresh.capacity_ah);
    set_symptom(pack, WHOLE_PACK, BMS_CURRENT_IMPLAUSIBLE, refused, inputs->current_a);
    if (unanswered)
        shared->detector.last.at_s = now.at_s;
    if (refused)
        return 0;
    if (now.at_s > 0.0) {
        if (follows(&now, &shared->detector.last, LONGEST_PAIR_S)) {
            judge_sign(pack, &now);
            judge_stuck(pack, inputs, &now);
        } else if ((float)now.current_a != slot->evidence[BMS_CURRENT_STUCK]) {
            bms_current_forget(pack, BMS_CURRENT_STUCK);
            set_symptom(pack, WHOLE_PACK, BMS_CURRENT_STUCK, 0, 0.0);
        }
        shared->detector.last = now;
    }
    return 1;
}

void bms_current_forget(bms_pack *pack, bms_fault fault)
{
    if (fault == BMS_CURRENT_REVERSED)
        pack->shared->detector.reversals = 0.0;
    if (fault == BMS_CURRENT_STUCK)
        pack->shared->detector.unexplained_steps = 0.0;
}

void bms_current_interrupt(bms_pack *pack)
{
    bms_pack_detector *detector = &pack->shared->detector;
    const bms_fault_slot *slot = slot_of(pack, WHOLE_PACK);
    detector->last.at_s = detector->steady.at_s = 0.0;
    /* The sign may have been changed meanwhile, so one right step ends the fault, and a right sign has no credit. */
    detector->reversals = has(slot->active, BMS_CURRENT_REVERSED) ? GOOD_STEP_CREDIT : 0.0;
    detector->unexplained_steps = has(slot->symptoms & slot->active, BMS_CURRENT_STUCK) ? 2.0 * STUCK_STEPS : 0.0;
}
