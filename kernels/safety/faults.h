/* The fault table's machinery: detectors report symptoms, and these become faults once they have lasted. The table
 * itself, with each fault's debounce, severity, latching and reaction, is in `bms/safety/faults.py`. */
#ifndef BMS_FAULTS_H
#define BMS_FAULTS_H

#include <stdint.h>

/* Each is a bit number in stored state and on CAN, so new ones go at the end. */
typedef enum {
    BMS_OVER_VOLTAGE_WARNING,
    BMS_OVER_VOLTAGE,
    BMS_UNDER_VOLTAGE_WARNING,
    BMS_UNDER_VOLTAGE,
    BMS_CHARGE_OVER_CURRENT_WARNING,
    BMS_CHARGE_OVER_CURRENT,
    BMS_DISCHARGE_OVER_CURRENT_WARNING,
    BMS_DISCHARGE_OVER_CURRENT,
    BMS_OVER_TEMPERATURE_WARNING,
    BMS_OVER_TEMPERATURE,
    BMS_UNDER_TEMPERATURE_WARNING,
    BMS_UNDER_TEMPERATURE,
    BMS_INTERNAL_SHORT,
    BMS_LOOSE_CONNECTION,
    BMS_IMBALANCE,
    BMS_ABNORMAL_HEATING,
    BMS_THERMAL_RUNAWAY,
    BMS_CELL_ABUSED,
    BMS_VOLTAGE_IMPLAUSIBLE,
    BMS_VOLTAGE_STUCK,
    BMS_VOLTAGE_DRIFT,
    BMS_VOLTAGE_STALE,
    BMS_OPEN_WIRE,
    BMS_CELL_SUM_MISMATCH,
    BMS_CURRENT_IMPLAUSIBLE,
    BMS_CURRENT_STUCK,
    BMS_CURRENT_DRIFT,
    BMS_CURRENT_STALE,
    BMS_CURRENT_REVERSED,
    BMS_TEMPERATURE_IMPLAUSIBLE,
    BMS_TEMPERATURE_STUCK,
    BMS_TEMPERATURE_STALE,
    BMS_LIMIT_IGNORED,
    BMS_FAULTS
} bms_fault;

/* Why the SOC was corrected. In an event these follow the faults, from BMS_FAULTS on. */
typedef enum {
    BMS_VOLTAGE,
    BMS_FULL_CHARGE,
    BMS_NEAR_EMPTY,
    BMS_CONTRADICTION,
    BMS_NEW_CAPACITY,
    BMS_SET_BY_OWNER
} bms_correction;

enum { BMS_FAULT_BITS = 48 }; /* room for more; a double holds them exactly */

/* A microcontroller's build may define fewer, to save RAM. */
#ifndef BMS_FAULT_EVENTS
enum { BMS_FAULT_EVENTS = 2048 };
#endif

/* How far a fault may go. One that only warns has no reaction and does not latch. */
typedef enum { BMS_ACT, BMS_WARN_FIRST, BMS_WARN, BMS_OFF } bms_fault_mode;

/* The shares are what is left of the charge and discharge limits while a fault acts. */
typedef struct {
    double raise_s, clear_s, charge_share, discharge_share;
    int readings; /* in a row, so that one spike from a slow sensor is not enough */
    int latches;
    int clearable; /* by the owner */
    bms_fault_mode mode;
} bms_fault_rule;

/* The faults of one cell, or of the pack as a whole. */
typedef struct {
    uint64_t symptoms, grave, active;
    uint64_t acting;                /* those of the active ones that do more than warn */
    float grave_s[BMS_FAULT_BITS];  /* since a warning became grave, or since it ceased to be */
    float lasted_s[BMS_FAULT_BITS]; /* since the symptom came, or since it went */
    float evidence[BMS_FAULT_BITS];
    uint16_t readings[BMS_FAULT_BITS];
    uint16_t cell[BMS_FAULT_BITS]; /* from 1; 0 if no single cell is to blame */
} bms_fault_slot;

typedef struct {
    double time_s, evidence;
    int fault, cell, raised;
    int only_warns;
} bms_fault_event;

/* The caller takes the events and sets `count` back to 0. */
typedef struct {
    int count, lost;
    bms_fault_event events[BMS_FAULT_EVENTS];
} bms_fault_log;

void bms_fault_log_add(bms_fault_log *log, bms_fault_event event);

/* Raises and clears the faults of one slot after `dt_s`. */
void bms_faults_debounce(bms_fault_slot *slot, const bms_fault_rule *rules, double time_s, double dt_s,
                         bms_fault_log *log);

/* Clears an active fault at once. If its symptom is seen again, it is raised again after its debounce. */
void bms_fault_clear(bms_fault_slot *slot, bms_fault fault, double time_s, bms_fault_log *log);

#endif
