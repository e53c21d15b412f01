/* A symptom becomes a fault once it has lasted, and the fault clears once the symptom has stayed away. A
 * fault that warns first acts once it has also been grave for that long. */
#include "safety/safety.h"

void bms_fault_log_add(bms_fault_log *log, bms_fault_event event)
{
    if (log->count == BMS_FAULT_EVENTS)
        log->lost++;
    else
        log->events[log->count++] = event;
}

static void announce(bms_fault_slot *slot, bms_fault fault, double time_s, bms_fault_log *log)
{
    slot->grave_s[fault] = 0.0f;
    bms_fault_log_add(log, (bms_fault_event){time_s, slot->evidence[fault], (int)fault, slot->cell[fault],
                                             has(slot->active, fault), !has(slot->acting, fault)});
}

void bms_fault_clear(bms_fault_slot *slot, bms_fault fault, double time_s, bms_fault_log *log)
{
    slot->active &= ~BIT(fault);
    announce(slot, fault, time_s, log);
    slot->acting &= ~BIT(fault);
    slot->symptoms &= ~BIT(fault);
    slot->grave &= ~BIT(fault);
}

static void raise_or_clear(bms_fault_slot *slot, bms_fault fault, const bms_fault_rule *rule, double time_s,
                           double dt_s, bms_fault_log *log)
{
    /* A symptom starts at its first reading, not at the start of the step that led to it. */
    int fresh = slot->lasted_s[fault] < 0.0f;
    double lasted_s = slot->lasted_s[fault] = fresh ? 0.0f : slot->lasted_s[fault] + (float)dt_s;
    if (has(slot->active, fault)) {
        if (lasted_s >= rule->clear_s && !(rule->latches && has(slot->acting, fault)))
            bms_fault_clear(slot, fault, time_s, log);
    } else if (lasted_s >= rule->raise_s && slot->readings[fault] >= rule->readings) {
        slot->active |= BIT(fault);
        if (rule->mode == BMS_ACT)
            slot->acting |= BIT(fault);
        announce(slot, fault, time_s, log);
    }
}

/* Moves an active fault between warning and acting. */
static void grade(bms_fault_slot *slot, bms_fault fault, const bms_fault_rule *rule, double time_s, double dt_s,
                  bms_fault_log *log)
{
    int acts = has(slot->acting, fault), due = acts != (rule->mode == BMS_ACT);
    if (rule->mode == BMS_WARN_FIRST) {
        int changing = has(slot->symptoms, fault) && has(slot->grave, fault) != acts && !(acts && rule->latches);
        slot->grave_s[fault] = changing ? slot->grave_s[fault] + (float)dt_s : 0.0f;
        due = changing && slot->grave_s[fault] >= (acts ? rule->clear_s : rule->raise_s);
    }
    if (due) {
        slot->acting ^= BIT(fault);
        announce(slot, fault, time_s, log);
    }
}

void bms_faults_debounce(bms_fault_slot *slot, const bms_fault_rule *rules, double time_s, double dt_s,
                         bms_fault_log *log)
{
    uint64_t left = slot->symptoms | slot->active;
    for (bms_fault fault = 0; left; fault++, left >>= 1) {
        const bms_fault_rule *rule = &rules[fault];
        if (has(slot->active, fault)) {
            if (rule->mode == BMS_OFF)
                bms_fault_clear(slot, fault, time_s, log);
            else
                grade(slot, fault, rule, time_s, dt_s, log);
        }
        if (rule->mode != BMS_OFF && has(slot->symptoms ^ slot->active, fault))
            raise_or_clear(slot, fault, rule, time_s, dt_s, log);
    }
}

void bms_judge_faults(bms_pack *pack, double dt_s)
{
    bms_shared *shared = pack->shared;
    shared->faults = shared->acting = 0;
    for (int cell = WHOLE_PACK; cell < pack->setup->cells; cell++) {
        bms_fault_slot *slot = slot_of(pack, cell);
        if (slot->symptoms | slot->active)
            bms_faults_debounce(slot, pack->setup->protection.rules, shared->time_s, dt_s, pack->fault_log);
        shared->faults |= slot->active;
        shared->acting |= slot->acting;
    }
}

void bms_pack_clear_faults(bms_pack *pack)
{
    bms_shared *shared = pack->shared;
    shared->faults = shared->acting = 0;
    for (int cell = WHOLE_PACK; cell < pack->setup->cells; cell++) {
        bms_fault_slot *slot = slot_of(pack, cell);
        for (bms_fault fault = 0; fault < BMS_FAULTS; fault++)
            if (has(slot->active, fault) && pack->setup->protection.rules[fault].clearable) {
                bms_fault_clear(slot, fault, shared->time_s, pack->fault_log);
                bms_diagnosis_forget(pack, cell, fault);
                bms_current_forget(pack, fault);
                bms_thermal_forget(pack, fault);
            }
        shared->faults |= slot->active;
        shared->acting |= slot->acting;
    }
    bms_pack_report(pack);
}
