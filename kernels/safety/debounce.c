/* A symptom becomes a fault once it has lasted, and the fault clears once the symptom has stayed away. */
#include "safety/faults.h"

void bms_fault_log_add(bms_fault_log *log, bms_fault_event event)
{
    if (log->count == BMS_FAULT_EVENTS)
        log->lost++;
    else
        log->events[log->count++] = event;
}

static void change(bms_fault_slot *slot, int fault, double time_s, bms_fault_log *log)
{
    slot->active ^= UINT64_C(1) << fault;
    slot->lasted_s[fault] = 0.0f;
    int raised = (int)(slot->active >> fault & 1);
    bms_fault_log_add(log, (bms_fault_event){time_s, slot->evidence[fault], fault, slot->cell[fault], raised});
}

uint64_t bms_faults_debounce(bms_fault_slot *slots, int count, const bms_fault_rule *rules, double time_s, double dt_s,
                             bms_fault_log *log)
{
    uint64_t active = 0;
    for (bms_fault_slot *slot = slots; slot < slots + count; slot++) {
        uint64_t changing = slot->symptoms ^ slot->active;
        for (int fault = 0; changing; fault++, changing >>= 1) {
            if (!(changing & 1))
                continue;
            const bms_fault_rule *rule = &rules[fault];
            /* A symptom starts at its first reading, not at the start of the step that led to it. */
            int fresh = slot->lasted_s[fault] < 0.0f;
            double lasted_s = slot->lasted_s[fault] = fresh ? 0.0f : slot->lasted_s[fault] + (float)dt_s;
            int due = slot->symptoms >> fault & 1 ? lasted_s >= rule->raise_s && slot->readings[fault] >= rule->readings
                                                  : lasted_s >= rule->clear_s && !rule->latches;
            if (due)
                change(slot, fault, time_s, log);
        }
        active |= slot->active;
    }
    return active;
}

void bms_faults_clear(bms_fault_slot *slots, int count, const bms_fault_rule *rules, double time_s, bms_fault_log *log)
{
    for (bms_fault_slot *slot = slots; slot < slots + count; slot++)
        for (int fault = 0; fault < BMS_FAULTS; fault++)
            if (rules[fault].latches && slot->active >> fault & 1) {
                change(slot, fault, time_s, log);
                slot->symptoms &= ~(UINT64_C(1) << fault);
            }
}
