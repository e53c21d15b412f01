/* The state and the settings of the fault detectors. */
#ifndef BMS_DETECTORS_H
#define BMS_DETECTORS_H

#include "safety/diagnosis/baselines.h"
#include "safety/faults.h"
#include "tick.h"

typedef struct {
    double warning, trip;
} bms_levels;

/* Voltages are of one cell, and both currents are positive. */
typedef struct {
    bms_levels over_v, under_v, charge_a, discharge_a, over_c, under_c;
    double voltage_timeout_s, temperature_timeout_s;
    bms_fault_rule rules[BMS_FAULTS];
} bms_protection;

typedef struct {
    double rested_v; /* the latest trusted reading, with the expected drop added back */
    double raw_v, heard_at_s;
    double jump_v;                  /* of the latest reading, against the other cells' */
    double drop_low_v, drop_high_v; /* the range of the expected drop since the reading last changed */
    bms_cell_baseline baseline;
} bms_cell_detector;

/* One block's thermometers. */
typedef struct {
    bms_lanes raw_c, heard_at_s, others_then_c; /* the last: the pack's temperature when this reading last changed */
    bms_lanes excess_k, own_excess_k, surge_k;  /* rise beyond what the load explains: absolute, relative and violent */
} bms_thermal_detector;

typedef struct {
    double raw_a, mean_v, paired_at_s; /* of the latest tick that had both */
    double reversals;                  /* steps that went the wrong way, less those that went the right way */
    double unexplained_steps, last_step_v;
    double drop_v, unrest_v;           /* the expected drop, and its largest recent change */
    double sum_error_v, pack_v, sum_s; /* the cells' sum less the pack's voltage, and for how long it has been seen */
    double hottest_c;
    double heat_w, leapt_at_s; /* of one cell; when a temperature last leapt */
    bms_pack_baseline baseline;
} bms_pack_detector;

#endif
