/* The state and the settings of the fault detectors. */
#ifndef BMS_DETECTORS_H
#define BMS_DETECTORS_H

#include "safety/diagnosis/baselines.h"
#include "safety/faults.h"
#include "tick.h"

typedef struct {
    double warning, trip;
} bms_levels;

/* What a thermometer is on. The board's is on its switches, which may run far hotter than a cell. */
typedef enum { BMS_ON_CELL, BMS_ON_BOARD, BMS_UNUSED } bms_thermometer_role;

enum { BMS_ROLES = 512 };       /* thermometers that can be given one */
enum { BMS_SAMPLED_CELLS = 4 }; /* which are enough to see a step of current */

/* Voltages are of one cell, and both currents are positive. */
typedef struct {
    bms_levels over_v, under_v, charge_a, discharge_a, over_c, under_c, board_c;
    double voltage_timeout_s, temperature_timeout_s, ride_through_s;
    bms_fault_rule rules[BMS_FAULTS];
    uint16_t roles[BMS_ROLES];
} bms_protection;

typedef struct {
    double rested_v; /* the latest trusted reading, with the expected drop added back */
    double raw_v, heard_at_s;
    double jump_v;                  /* of the latest reading, against the other cells' */
    double drop_low_v, drop_high_v; /* the range of the expected drop since the reading last changed */
    bms_cell_baseline baseline;
} bms_cell_detector;

typedef struct {
    double raw_c, heard_at_s; /* the latest reading that was no placeholder */
    double kept_c, kept_at_s; /* the latest that was believed; the time is 0 if the next cannot be compared with it */
    double doubted_c, doubted_at_s; /* the latest that was not, and since when; the time is 0 if none is in doubt */
    double gain_k, lapse_s;         /* by which this tick has moved `kept_c` and its time */
    double excess_k, slow_excess_k, own_excess_k, surge_k; /* rises that are not explained; see thermal.c */
    double still_c, others_then_c; /* the reading and the others' mean, when the first last changed */
    int in_use;                    /* it has a temperature */
    int fitted;                    /* it has read what no open input reads */
    int absent;                    /* it never has, while others did */
    int fresh, awaited;            /* it was heard in this tick; it was not yet since the start */
} bms_thermometer;

/* The current with a few cells' voltages of the same moment. */
typedef struct {
    double current_a, voltages_v[BMS_SAMPLED_CELLS], at_s; /* the time is 0 for none */
} bms_paired_reading;

typedef struct {
    bms_paired_reading last, steady; /* the latest, and the latest under a current that had not just changed */
    double reversals;                /* steps that went the wrong way, less those that went the right way */
    double unexplained_steps, last_step_v, last_step_at_s;
    double drop_v, unrest_v;           /* the expected drop, and its largest recent change */
    double sum_error_v, pack_v, sum_s; /* the cells' sum less the pack's voltage, and for how long it has been seen */
    double sound_sum_error_v;          /* that error when no cell's reading was last in doubt */
    double raw_pack_v, pack_heard_at_s;
    double hottest_c, coldest_c;
    double heat_w, leapt_at_s; /* of one cell; when a temperature last leapt */
    int thermometers;          /* the most that have been given */
    int awaits_thermometer;
    int counts_reversed; /* the current's sign is being turned round */
    bms_pack_baseline baseline;
} bms_pack_detector;

/* The discharge that an inverter may keep if the readings stop, and for how much longer. */
typedef struct {
    double current_a, left_s;
} bms_ride_through;

#endif
