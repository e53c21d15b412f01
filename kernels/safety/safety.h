/* The safety path, from a reading to the limit that is sent. `bms_pack_step` runs it in this order:
 *
 *   thermal.c       refuses implausible temperatures, checks the others' levels, and looks for abnormal heating
 *   plausibility.c  refuses currents and voltages that cannot be true; the estimators then run on the rest
 *   diagnosis/      compares the cells, about once a minute: shorts, loose joints, drifting sensors
 *   protection.c    checks the trusted voltages and current against their warning and trip levels
 *   debounce.c      turns the symptoms that all these have set into faults, once they have lasted
 *   governor.c      finds the largest currents that keep every cell within its constraints
 *   derating.c      cuts those for each active fault, which gives the limits that are sent
 *
 * thresholds.h has every tunable, detectors.h the state, and faults.h the list of faults. Internal. */
#ifndef BMS_SAFETY_H
#define BMS_SAFETY_H

#include "pack_internal.h"

#define BIT(fault) (UINT64_C(1) << (fault))
#define WHOLE_PACK (-1)

/* These rest on gathered evidence and not on the latest reading, so the owner can clear them as if they latched. */
#define FINDINGS (BIT(BMS_LOOSE_CONNECTION) | BIT(BMS_CURRENT_STUCK) | BIT(BMS_CURRENT_REVERSED))

BMS_INLINE int has(uint64_t faults, bms_fault fault) { return (int)(faults >> fault & 1); }

/* Slot 0 is the pack's. */
BMS_INLINE bms_fault_slot *slot_of(const bms_pack *pack, int cell) { return &pack->fault_slots[cell + 1]; }

/* Reports one look at a symptom, which holds until the next. `blamed` is a cell's index or WHOLE_PACK. */
BMS_INLINE void set_symptom_in(bms_fault_slot *slot, bms_fault fault, int present, double evidence, int blamed)
{
    if (present != (int)(slot->symptoms >> fault & 1)) {
        slot->symptoms ^= BIT(fault);
        slot->lasted_s[fault] = -1.0f;
        slot->readings[fault] = 0;
    }
    if (present) {
        slot->evidence[fault] = (float)clamp(evidence, -1e30, 1e30);
        if (slot->readings[fault] < UINT16_MAX)
            slot->readings[fault]++;
        if (!(slot->active & BIT(fault)))
            slot->cell[fault] = (uint16_t)(blamed + 1);
    }
}

/* For one cell, or for WHOLE_PACK. */
BMS_INLINE void set_symptom(const bms_pack *pack, int cell, bms_fault fault, int present, double evidence)
{
    set_symptom_in(slot_of(pack, cell), fault, present, evidence, cell);
}

/* A statistical finding only warns until it is grave. */
BMS_INLINE void set_grave(const bms_pack *pack, int cell, bms_fault fault, int grave)
{
    bms_fault_slot *slot = slot_of(pack, cell);
    slot->grave = grave ? slot->grave | BIT(fault) : slot->grave & ~BIT(fault);
}

BMS_INLINE int suspected(const bms_pack *pack, int cell, uint64_t faults)
{
    const bms_fault_slot *slot = slot_of(pack, cell);
    return ((slot->symptoms | slot->active) & faults) != 0;
}

/* A cell's latest temperature reading, whether or not it was believed. */
BMS_INLINE double raw_c_of(const bms_pack *pack, int cell)
{
    return pack->blocks[cell / BMS_LANES].heat.raw_c[cell % BMS_LANES];
}

#define VOLTAGE_SENSOR_FAULTS                                                                                          \
    (BIT(BMS_VOLTAGE_IMPLAUSIBLE) | BIT(BMS_VOLTAGE_STUCK) | BIT(BMS_VOLTAGE_DRIFT) | BIT(BMS_VOLTAGE_STALE) |         \
     BIT(BMS_OPEN_WIRE))

void bms_detectors_reset(bms_pack *pack);

/* Forgets every comparison between one reading and the next, after a gap. */
void bms_detectors_interrupt(bms_pack *pack);

/* The current if it can be trusted, or else NaN. */
double bms_plausible_current(bms_pack *pack, const bms_inputs *inputs);

/* Keeps each cell's latest trusted temperature, looks for abnormal heating, and returns the mean. */
double bms_plausible_temperatures(bms_pack *pack, const bms_inputs *inputs);

/* Writes each cell's voltage if it is new and can be trusted, or else NaN. */
void bms_plausible_voltages(bms_pack *pack, const bms_inputs *inputs, const bms_tick *tick, double *trusted_v);

/* Learns each cell's resistance beside the others'. It runs on every tick. */
void bms_follow_steps(bms_pack *pack, const bms_inputs *inputs, const bms_tick *tick, const double *trusted_v);

/* Drops the evidence for a fault that the owner has cleared. */
void bms_diagnosis_forget(bms_pack *pack, int cell, bms_fault fault);

void bms_diagnosis_interrupt(bms_pack *pack);

/* Compares the cells with each other. It is slow work, for every minute or so. */
void bms_diagnose_cells(bms_pack *pack, const bms_tick *tick);

/* Checks the trusted readings against the protection levels. */
void bms_protect(bms_pack *pack, double current_a, const double *trusted_v);

/* Debounces every symptom, and gathers the faults that are active and those that act. */
void bms_judge_faults(bms_pack *pack, double dt_s);

/* Solves the limits when that is due, and moves the published ones towards them. */
void bms_govern(bms_pack *pack, const bms_tick *tick, double current_a);

/* The limits after the faults' reactions, having risen by the share `rise` of the way to what is allowed. */
void bms_derated_limits(const bms_pack *pack, double rise, bms_limit published[BMS_DIRECTIONS][BMS_HORIZON_POINTS]);

#endif
