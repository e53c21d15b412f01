/* Reference governors (Perez 2016, chapter 2): the largest steady current that keeps every cell within its constraints
 * over a horizon. The nonlinear one bisects on the simulated model; the linear one solves its tangent. */
#ifndef BMS_GOVERNOR_H
#define BMS_GOVERNOR_H

#include "model/model.h"

enum {
    BMS_HORIZON_POINTS = 4, /* now, and after 2, 10 and 30 s */
    BMS_PROFILE_POINTS = 101,
    BMS_TABLE_POINTS = 16
};
enum { BMS_CHARGE, BMS_DISCHARGE, BMS_DIRECTIONS };

/* What set a limit. These numbers go out on CAN, so new ones go at the end. */
typedef enum {
    BMS_BY_CURRENT,
    BMS_BY_VOLTAGE,
    BMS_BY_PLATING,
    BMS_BY_STOICHIOMETRY,
    BMS_BY_ELECTROLYTE,
    BMS_BY_TEMPERATURE,
    BMS_BY_SOC,
    BMS_BY_PROFILE,
    BMS_BY_FAULT,
    BMS_BY_NO_DATA,
    BMS_BY_RECOVERY,
    BMS_BY_SWITCH
} bms_reason;

/* Straight between its rising temperatures, and level beyond them. Without points it allows any current. */
typedef struct {
    double temperature_c[BMS_TABLE_POINTS], current_a[BMS_TABLE_POINTS];
    int count;
} bms_current_table;

/* Voltages are of one cell, and currents are positive. */
typedef struct {
    double current_a[BMS_DIRECTIONS], voltage_v[BMS_DIRECTIONS], soc[BMS_DIRECTIONS];
    double coldest_c[BMS_DIRECTIONS], core_c;
    bms_current_table by_temperature[BMS_DIRECTIONS];
    double trust[BMS_DIRECTIONS];      /* the share of the current that constraints on the inside may take away */
    double drop_share[BMS_DIRECTIONS]; /* of the model's drop under load, which the cell is taken to have */
    double plating_margin_v;
    double profile_a[BMS_PROFILE_POINTS]; /* the charging current asked for, evenly over SOC */
    double rise_time_s;
    int linear;        /* use the linear governor */
    int expect_obeyed; /* raise a fault when the current does not keep to the limits */
} bms_constraints;

typedef struct {
    double current_a, power_w, reason, cell; /* the cell counts from 1; 0 is none */
} bms_limit;

typedef struct {
    bms_limit allowed[BMS_DIRECTIONS][BMS_HORIZON_POINTS]; /* by the constraints at each point alone */
    double smoothed_a[BMS_DIRECTIONS][BMS_HORIZON_POINTS];
    double anode_v; /* at the separator, in the cell with the highest voltage */
    double solved_at_s[BMS_DIRECTIONS], next_cell[BMS_DIRECTIONS], solved;
    int charge_blocked; /* the board's charge switch is open, and no charge flows */
} bms_governor;

#endif
