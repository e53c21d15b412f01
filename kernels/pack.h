/* All the per-sample estimation for a pack, in one call. The caller owns every byte. */
#ifndef BMS_PACK_H
#define BMS_PACK_H

#include "awtls.h"
#include "bank.h"
#include "lithium.h"
#include "spkf.h"

enum {
    BMS_MAX_CELLS = 512,
    BMS_GAP_S = 7200 /* a longer step is time off, in which no charge is counted */
};

/* Whose health is published. */
typedef enum { BMS_DEFAULT, BMS_INTERCONNECTED_SPKF, BMS_LITHIUM_EKF } bms_method;

/* Constant while the pack runs. */
typedef struct {
    bms_model model;
    bms_tuning tuning;
    bms_conditions conditions;
    bms_method method;
    int cells;            /* that are measured */
    int cells_per_reading; /* more than 1 where only the pack's voltage is known */
} bms_setup;

/* The state that the cells share. */
typedef struct {
    bms_history history;
    bms_bank_history bank_history;
    double time_s, heard_s; /* in all, and since the first reading */
    double unknown_current_s, refreshed_s;
    double trend_a, usual_a; /* the current over about two minutes, and over ten */
    double usual_drop_v, inside_c, offset_a;
    double soc_shown, showing;
} bms_shared;

/* The published health of one block. Each `*_error` is a standard deviation. */
typedef struct {
    bms_lanes capacity_ah, negative_ah, positive_ah, lithium_ah;
    bms_lanes capacity_error_ah, negative_error_ah, positive_error_ah, lithium_error_ah;
} bms_health;

/* The state of BMS_LANES cells. */
typedef struct {
    bms_spkf soc;        /* tied to the published health */
    bms_spkf electrodes; /* free to find its own, for the regressions */
    bms_awtls negative[BMS_LANES], positive[BMS_LANES];
    bms_lithium lithium;
    bms_bank bank;
    bms_bank_cells believed;
    bms_health health;
    bms_lanes temperature_c;
    bms_lanes started;         /* 1 once the cell has had a reading */
    bms_lanes belief_variance; /* above 0 while the SOC awaits a check against the next reading */
    bms_lanes tail_s;          /* how long the cell has looked full */
    double electrode_charge_ah, electrode_charge_variance_ah2;
} bms_block;

/* The pack's result. Every field is a column of `bms replay`; docs/outputs.md describes them. */
typedef struct {
    double soc, soc_lo, soc_hi, soc_shown;
    double capacity_ah, soh, resistance_ohm;
    double lli, lam_n, lam_p, theta_n, theta_p;
    double p_healthy, p_aged, p_over_discharged, p_over_charged, p_unknown;
    double energy_wh, time_to_empty_s, time_to_full_s, full_charge_wanted;
    double current_offset_a, model_voltage_v;
    double lli_electrodes, lam_n_electrodes, lam_p_electrodes, lli_lithium_ekf;
    double ready;
} bms_estimate;

typedef struct {
    bms_lanes soc, soc_lo, soc_hi;
    bms_lanes capacity_ah, soh, resistance_ohm;
    bms_lanes p_healthy, p_aged, p_over_discharged, p_over_charged, p_unknown;
} bms_cell_estimates;

typedef struct {
    const bms_setup *setup;
    bms_shared *shared;
    bms_block *blocks;
    bms_estimate *estimate;
    bms_cell_estimates *cell_estimates; /* one for each block */
} bms_pack;

/* `soc` is a belief to check against the first readings, or NaN for none. */
void bms_pack_reset(bms_pack *pack, double soc);

/* After a restored state: nothing is known of the time in between. */
void bms_pack_wake(bms_pack *pack);

/* `current_a` is the mean over the `dt_s` that ends now. The arrays have a value for each cell. NaN is a missing
 * value. */
void bms_pack_step(bms_pack *pack, double dt_s, double current_a, const double *voltages_v,
                   const double *temperatures_c, const double *voltage_currents_a);

/* Steps through the rows of a log, which has `temperature_columns` of 1 or one for each cell. */
void bms_pack_run(bms_pack *pack, int rows, const double *dt_s, const double *current_a, const double *voltages_v,
                  const double *temperatures_c, int temperature_columns, bms_estimate *estimates);

/* Fills in the estimates from the state. `bms_pack_step` ends with this. */
void bms_pack_report(bms_pack *pack);

#endif
