/* The safety path, from a reading to the limit that is sent. `bms_pack_step` runs it in this order:
 *
 *   thermometers.c    tells temperatures from placeholders and glitches
 *   thermal.c         looks for heat that the load does not explain
 *   current_sensor.c  finds a current that cannot be true, is stuck or has the wrong sign
 *   plausibility.c    refuses voltages that cannot be true; the estimators then run on the rest
 *   diagnosis/        compares the cells, about once a minute: shorts, loose joints, drifting sensors
 *   protection.c      checks the raw readings against their warning and trip levels
 *   debounce.c        turns the symptoms that all these have set into faults, once they have lasted
 *   governor.c        finds the largest currents that keep every cell within its constraints
 *   derating.c        cuts those for each fault that acts, which gives the limits that are sent
 *   ride_through.c    keeps the discharge that an inverter may go on with while the readings are missing
 *
 * thresholds.h has every tunable, detectors.h the state, and faults.h the list of faults. Internal. */
#ifndef BMS_SAFETY_H
#define BMS_SAFETY_H

#include "pack_internal.h"
#include "safety/thresholds.h"

#define BIT(fault) (UINT64_C(1) << (fault))
#define WHOLE_PACK (-1)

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

BMS_INLINE int plausible_v(const bms_model *model, double voltage_v)
{
    return within(voltage_v, LEAST_V_SHARE * model->v_min, model->v_max + MOST_OVER_V);
}

/* The running time, but never the 0 that stands for none. */
BMS_INLINE double stamp_s(const bms_pack *pack) { return larger(pack->shared->time_s, 1e-9); }

BMS_INLINE int is_on_cell(const bms_pack *pack, int sensor)
{
    return pack->shared->thermometers[sensor].in_use && pack->setup->protection.roles[sensor] == BMS_ON_CELL;
}

/* A cell's reading has been refused for a jump or for its range. */
BMS_INLINE int is_refused(const bms_pack *pack, int cell)
{
    return (slot_of(pack, cell)->symptoms & (BIT(BMS_VOLTAGE_IMPLAUSIBLE) | BIT(BMS_OPEN_WIRE))) != 0;
}

#define VOLTAGE_SENSOR_FAULTS                                                                                          \
    (BIT(BMS_VOLTAGE_IMPLAUSIBLE) | BIT(BMS_VOLTAGE_STUCK) | BIT(BMS_VOLTAGE_DRIFT) | BIT(BMS_VOLTAGE_STALE) |         \
     BIT(BMS_OPEN_WIRE))

void bms_detectors_reset(bms_pack *pack);

/* Forgets every comparison between one reading and the next, after a gap. */
void bms_detectors_interrupt(bms_pack *pack);

/* The same for the current and for the thermometers. The evidence of an active fault is kept. */
void bms_current_interrupt(bms_pack *pack);
void bms_thermometers_interrupt(bms_pack *pack);
void bms_thermal_interrupt(bms_pack *pack);

/* Drops the evidence for a fault that the owner has cleared. */
void bms_current_forget(bms_pack *pack, bms_fault fault);
void bms_thermal_forget(bms_pack *pack, bms_fault fault);

/* Whether there is a current that can have flowed. */
int bms_plausible_current(bms_pack *pack, const bms_inputs *inputs);

/* Takes the readings, gives each cell a temperature, and returns the mean. */
double bms_plausible_temperatures(bms_pack *pack, const bms_inputs *inputs);

/* Reports a symptom of the pack that one thermometer shows, or that none does if `sensor` is negative. */
void bms_set_thermal_symptom(bms_pack *pack, bms_fault fault, int sensor, double evidence);

/* Looks for abnormal heating, a runaway and a stuck thermometer. */
void bms_watch_heat(bms_pack *pack);

/* Writes each cell's voltage if it is new and can be trusted, or else NaN. */
void bms_plausible_voltages(bms_pack *pack, const bms_inputs *inputs, const bms_tick *tick, double *trusted_v);

/* Counts the most that the board's balancer can have taken from each cell. */
void bms_follow_balancer(bms_pack *pack, const bms_inputs *inputs, double dt_s);

/* Learns each cell's resistance beside the others'. It runs on every tick. */
void bms_follow_steps(bms_pack *pack, const bms_inputs *inputs, const bms_tick *tick, const double *trusted_v);

/* Drops the evidence for a fault that the owner has cleared. */
void bms_diagnosis_forget(bms_pack *pack, int cell, bms_fault fault);

void bms_diagnosis_interrupt(bms_pack *pack);

/* Compares the cells with each other. It is slow work, for every minute or so. */
void bms_diagnose_cells(bms_pack *pack, const bms_tick *tick);

/* Checks the raw readings against the protection levels. */
void bms_protect(bms_pack *pack, const bms_inputs *inputs, double current_a);

/* Debounces every symptom, and gathers the faults that are active and those that act. */
void bms_judge_faults(bms_pack *pack, double dt_s);

/* Solves the limits when that is due, and moves the published ones towards them. */
void bms_govern(bms_pack *pack, const bms_tick *tick, double current_a);

/* Notes whether the board keeps a charge from flowing. */
void bms_follow_switch(bms_pack *pack, const bms_inputs *inputs, double current_a);

/* What the reactions to these faults leave of a limit. */
double bms_share_left(const bms_pack *pack, uint64_t faults, int direction);

/* Renews the ride-through while the readings come, and uses it up while they do not. */
void bms_ride_through_step(bms_pack *pack, double dt_s, int has_current);

/* The limits after the faults' reactions, having risen by the share `rise` of the way to what is allowed. */
void bms_derated_limits(const bms_pack *pack, double rise, bms_limit published[BMS_DIRECTIONS][BMS_HORIZON_POINTS]);

#endif
