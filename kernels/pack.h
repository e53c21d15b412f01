/* All the per-sample estimation for a pack, in one call. The caller owns every byte. */
#ifndef BMS_PACK_H
#define BMS_PACK_H

#include "estimation/condition_bank.h"
#include "estimation/degradation/side_reaction.h"
#include "estimation/health/awtls.h"
#include "estimation/health/event_fit.h"
#include "estimation/health/lithium.h"
#include "estimation/health/resistance.h"
#include "estimation/health/window_fit.h"
#include "estimation/plateau/plateau.h"
#include "estimation/soc/interval.h"
#include "estimation/soc/spkf.h"
#include "safety/detectors.h"
#include "safety/governor.h"

/* A microcontroller's build may define fewer, to save stack. */
#ifndef BMS_MAX_CELLS
enum { BMS_MAX_CELLS = 512 };
#endif

enum { BMS_GAP_S = 7200 }; /* a longer step is time off, in which no charge is counted */

/* Whose health is published. */
typedef enum { BMS_DEFAULT, BMS_INTERCONNECTED_SPKF, BMS_LITHIUM_EKF, BMS_EVENT_FIT } bms_method;

/* What wear changes, each over the cell file's. The first three are in the order of the window fit's unknowns. */
enum { BMS_NEGATIVE, BMS_POSITIVE, BMS_LITHIUM, BMS_AMOUNTS, BMS_CAPACITY = BMS_AMOUNTS, BMS_MEASURES };

/* Constant while the pack runs. */
typedef struct {
    bms_model model;
    bms_tuning tuning;
    bms_plateau_tuning plateau;
    bms_conditions conditions;
    bms_protection protection;
    bms_constraints constraints;
    bms_method method;
    int interval;          /* whether the interval observer runs, and its SOC is published */
    int cells;             /* that are measured */
    int cells_per_reading; /* more than 1 where only the pack's voltage is known */
    bms_side_reaction_setup side_reaction;
} bms_setup;

/* How far the voltage and the health fits have lately moved the charge that is missing from full, beyond the count. */
typedef struct {
    double missing_ah;    /* at the last tick */
    double moved, margin; /* in SOC: the fading sum of those moves, and its fading peak */
    double doubted_at_s;  /* when the count last had a known reason to be wrong */
} bms_misclosure;

/* The state that the cells share. */
typedef struct {
    bms_history history;
    bms_condition_history condition_history;
    bms_pack_detector detector;
    bms_thermometer thermometers[BMS_MAX_CELLS];
    bms_governor governor;
    bms_ride_through ride_through;
    bms_plateau plateau;
    bms_misclosure misclosure;
    uint64_t faults, acting;              /* all that are active, and those of them that do more than warn */
    double time_s, charge_ah, throughput; /* running totals */
    double energy_in_wh, energy_out_wh;   /* likewise */
    double informed;                      /* 1 once this run's limits have rested on readings */
    double heard_s;                       /* since the first reading of this run */
    double unknown_current_s, refreshed_s;
    double recent_a, trend_a, usual_a; /* the current over about half a minute, two minutes and ten */
    double usual_weight;               /* how much of those ten minutes has been seen */
    double usual_drop_v, inside_c, offset_a, unsettled;
    double ambiguity; /* the error of SOC that a flat curve leaves, however long the filter averages */
    double soc_shown, showing;
    double full_at_s;                                   /* the running time at the last full charge, or 0 */
    double last_soc, correction, correction_reason;     /* what counting has lately not explained, and why */
    double settled;                                     /* 1 once the first start has found the SOC */
    double row_progress, row_v;                         /* towards the window's next row */
    double life_cycles, life_cycles_lo, life_cycles_hi; /* set by the caller */
    double as_new[BMS_MEASURES]; /* what a cell had when new, over the cell file's: the reference of published health */
    double paused_v;             /* the mean cell without its drop before a restart, until it is heard again; or 0 */
} bms_shared;

/* The published health of one block, with its 95 % bounds. */
typedef struct {
    bms_lanes value[BMS_MEASURES], low[BMS_MEASURES], high[BMS_MEASURES];
    bms_lanes fitted_low[BMS_MEASURES], fitted_high[BMS_MEASURES], fitted_capacity; /* by the last window fit */
    bms_lanes electrode_lithium, electrode_capacity, lithium_capacity;              /* the other methods' own */
} bms_health;

/* The state of BMS_LANES cells. */
typedef struct {
    bms_spkf soc;        /* keeps close to the wear that it is told */
    bms_spkf electrodes; /* free to find its own, for the regressions */
    bms_awtls negative[BMS_LANES], positive[BMS_LANES];
    bms_lithium lithium;
    bms_resistance resistance;
    bms_event event[BMS_LANES];
    bms_condition_bank condition_bank;
    bms_interval interval;
    bms_imbalance imbalance[BMS_LANES]; /* the members above this one are the filters that a new cell file resets */
    bms_lanes count_variance;           /* of each SOC, on a plateau */
    bms_lanes published_soc;            /* when the estimators last ran */
    bms_believed_cells believed;
    bms_health health;
    bms_pace pace;
    bms_lanes soc_margin, soc_per_ah; /* to carry the SOC and its bounds on until the estimators next run */
    bms_lanes temperature_c;
    bms_lanes last_v, last_a, last_at_s; /* each cell's latest reading */
    bms_lanes started;                   /* 1 once the cell has had a reading */
    bms_lanes belief_variance;           /* above 0 while the SOC awaits a check against the next reading */
    bms_lanes tail_s;                    /* how long the cell has looked full */
    double electrode_charge_ah, electrode_charge_variance_ah2;
    double padding[6]; /* to a whole cache line; blocks run fastest when they start on one */
} bms_block;

/* The open window. The caller fits it when it is `due`, clears that, and empties it if it was `closed`. */
typedef struct {
    int row_count, due, closed;
    int eager;                            /* set by the caller: fit more often near the ends of the range */
    double throughput, fitted_throughput; /* since it opened: until now, and until the last fit */
    double throughput_between_fits;       /* set by the caller */
    bms_window_row rows[BMS_WINDOW_ROWS];
} bms_window;

/* The pack's result. Every field is a column of `bms replay`; docs/reference/outputs.md describes them. */
typedef struct {
    double soc, soc_lo, soc_hi, soc_shown;
    double capacity_ah, soh, soh_lo, soh_hi, resistance_ohm;
    double lli, lli_lo, lli_hi, lam_n, lam_n_lo, lam_n_hi, lam_p, lam_p_lo, lam_p_hi, theta_n, theta_p;
    double p_healthy, p_aged, p_over_discharged, p_over_charged, p_unknown;
    double p_own_1, p_own_2, p_own_3, p_own_4;
    double energy_wh, time_to_empty_s, time_to_full_s, full_charge_wanted;
    double usable_capacity_ah, imbalance_ah, weakest_cell, limiting_cell;
    double cycles, life_cycles, life_cycles_lo, life_cycles_hi;
    double current_offset_a, voltage_error_v;
    double soh_window_fit, soh_electrodes, soh_lithium_ekf, soh_event_fit, soh_event_fit_normalised;
    double lli_electrodes, lam_n_electrodes, lam_p_electrodes, electrode_misfit;
    double lli_lithium_ekf, lli_least_error, resistance_event_fit_ohm;
    double charge_limit_a, discharge_limit_a, anode_v, core_temperature_c;
    double charge_2s_a, charge_10s_a, charge_30s_a;
    double charge_2s_w, charge_10s_w, charge_30s_w;
    double charge_2s_reason, charge_10s_reason, charge_30s_reason;
    double charge_2s_cell, charge_10s_cell, charge_30s_cell;
    double discharge_2s_a, discharge_10s_a, discharge_30s_a;
    double discharge_2s_w, discharge_10s_w, discharge_30s_w;
    double discharge_2s_reason, discharge_10s_reason, discharge_30s_reason;
    double discharge_2s_cell, discharge_10s_cell, discharge_30s_cell;
    double side_current_a, side_current_bound_a, side_current_mark, film_ohm, film_bound_ohm, film_mark;
    double fault_bits, ready;
    double discharge_ride_through_a, discharge_ride_through_s;
    double energy_in_wh, energy_out_wh;
} bms_estimate;

typedef struct {
    bms_lanes soc, soc_lo, soc_hi;
    bms_lanes capacity_ah, soh, soh_lo, soh_hi, resistance_ohm, lli, lam_n, lam_p;
    bms_lanes p_healthy, p_aged, p_over_discharged, p_over_charged, p_unknown;
    bms_lanes fault_bits;
} bms_cell_estimates;

typedef struct {
    const bms_setup *setup;
    bms_shared *shared;
    bms_block *blocks;
    bms_estimate *estimate;
    bms_cell_estimates *cell_estimates; /* one for each block */
    bms_cell_detector *cell_detectors;  /* one for each cell */
    bms_fault_slot *fault_slots;        /* one for the pack, then one for each cell */
    bms_fault_log *fault_log;
    bms_window *window;                  /* may be null, and then there is no window fit */
    bms_window_reading *window_readings; /* BMS_WINDOW_ROWS for each cell */
    bms_side_reaction *side_reaction;    /* one for each cell, or null if no side-reaction estimator runs */
} bms_pack;

/* One tick's inputs. NaN is a missing value. There is a voltage for each cell, and a current for each or, if the stride
 * is 0, one for all. */
typedef struct {
    double dt_s;
    double current_a; /* the mean over the `dt_s` that ends now */
    double pack_v;    /* from a sensor of its own, to check the cells against */
    double board_soc; /* the board's own count, which helps a first start */
    const double *voltages_v, *temperatures_c;
    const double *voltage_currents_a; /* at each voltage's own moment */
    int thermometers;                 /* up to BMS_MAX_CELLS, which are taken to lie evenly along the string */
    int current_stride;
    int charge_open, discharge_open; /* the board says that this switch does not conduct */
    const unsigned char *balancing;  /* for each cell, whether the board is balancing it; may be null */
} bms_inputs;

/* The same as columns. */
typedef struct {
    int rows, temperature_columns;
    const double *dt_s, *current_a, *pack_v, *voltages_v, *temperatures_c;
} bms_log;

/* One cell's amounts with their covariance. */
typedef struct {
    double mean[BMS_AMOUNTS], covariance[BMS_AMOUNTS][BMS_AMOUNTS];
} bms_amounts;

/* What a window fit found for one cell. */
typedef struct {
    bms_amounts window;   /* by itself */
    bms_amounts combined; /* with the online estimators */
    double sound;         /* 0 if the window was of no use for this cell */
    double credence;      /* how far to go over to that, from 0 to 1 */
    double theta_p, theta_p_variance, offset_a;
} bms_finding;

/* `soc` is a belief to check against the first readings, or NaN for none. */
void bms_pack_reset(bms_pack *pack, double soc);

/* After a restored state: nothing is known of the time in between. */
void bms_pack_wake(bms_pack *pack);

/* Takes the owner's word for the pack's SOC. */
void bms_pack_set_soc(bms_pack *pack, double soc);

/* Returns whether the caller is needed: the window is due, or the fault log is filling. */
int bms_pack_step(bms_pack *pack, const bms_inputs *inputs);

/* Steps through a log from its row `first`, until the caller is needed. Returns the row to go on from. */
int bms_pack_run(bms_pack *pack, const bms_log *log, int first, bms_estimate *estimates);

/* Clears the faults that latch or rest on gathered evidence, and forgets that evidence. */
void bms_pack_clear_faults(bms_pack *pack);

/* What the two online methods hold of each cell, for the window fit to be combined with. */
void bms_pack_online_amounts(const bms_pack *pack, bms_amounts *electrodes, bms_amounts *lithium);

/* Takes a finding for each cell. `last` is the last row of the window that was fitted. */
void bms_pack_adopt(bms_pack *pack, const bms_finding *findings, const bms_window_row *last);

/* Fills in the estimates from the state. Each function above ends with this. */
void bms_pack_report(bms_pack *pack);

#endif
