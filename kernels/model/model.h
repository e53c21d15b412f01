/* The one cell model: two electrodes with diffusion and kinetics, ohmic and lagged resistance, hysteresis and heat.
 * Current is positive on discharge. Nothing in the kernels allocates, does I/O or keeps global state. */
#ifndef BMS_MODEL_H
#define BMS_MODEL_H

enum {
    BMS_OCP_POINTS = 1025, /* evenly spaced over stoichiometry 0..1 */
    BMS_SOC_POINTS = 41,   /* evenly spaced over state of charge 0..1 */
    BMS_MODES = 4,         /* of diffusion in each electrode */
    BMS_LAGS = 3,
    BMS_LOOPS = 2 /* of hysteresis */
};

/* Values hold at 25 degC. Each `*_k` is an activation energy over the gas constant. */
typedef struct {
    double ocp_v[BMS_OCP_POINTS];
    double diffusion_time_s, diffusion_k; /* particle radius squared over diffusivity */
    double exchange_a, kinetics_k;        /* exchange current at half lithiation */
} bms_electrode;

typedef struct {
    double core_j_per_k, surface_j_per_k, core_k_per_w, ambient_k_per_w;
} bms_thermal;

/* The amounts that ageing changes, and the stoichiometries at the two voltage limits that follow from them. */
typedef struct {
    double negative_ah, positive_ah, lithium_ah;
    double capacity_ah, theta_n_empty, theta_n_full, theta_p_empty, theta_p_full;
} bms_balance;

typedef enum {
    BMS_NONLINEAR,         /* SPM and SPMe */
    BMS_LINEAR_ELECTRODES, /* each electrode is a circuit whose elements follow its stoichiometry */
    BMS_LINEAR_CELL        /* those elements are constant */
} bms_form;

typedef struct {
    bms_electrode negative, positive;
    bms_balance fresh;
    double v_min, v_max;
    double v_full; /* at rest after a complete charge, which is where the window ends */
    double ohmic_ohm[BMS_SOC_POINTS], ohmic_k;
    double lag_time_s[BMS_LAGS], lag_ohm[BMS_LAGS][BMS_SOC_POINTS], lag_k[BMS_LAGS];
    double hysteresis_v[BMS_SOC_POINTS], hysteresis_k;
    double entropy_v_per_k[BMS_SOC_POINTS]; /* how the open-circuit voltage changes with temperature */
    double loop_width_ah[BMS_LOOPS], loop_share[BMS_LOOPS];
    double anode_share;              /* of the ohmic and lagged drops, that the anode feels at the separator */
    double anode_lead_per_a;         /* how far the stoichiometry there runs ahead */
    double depletion_a, salt_time_s; /* the steady current that uses up the salt somewhere, and how soon */
    bms_thermal thermal;
    bms_form form;
} bms_model;

/* What past current has left behind. All zeros is a rested cell. Cells in series at one temperature share it. */
typedef struct {
    double negative_ah[BMS_MODES], positive_ah[BMS_MODES]; /* how far the particles' surfaces run ahead */
    double lag_a[BMS_LAGS];
    double loop[BMS_LOOPS]; /* -1 on the discharge branch, 1 on the charge branch */
    double salt_a;          /* the current, as the electrolyte's salt follows it */
    double core_rise_k;     /* above the surface */
} bms_history;

/* Ratios on the cell's own diffusivities and rate constants. */
typedef struct {
    double diffusivity_n, diffusivity_p, rate_n, rate_p;
} bms_condition;

/* One simulated cell. */
typedef struct {
    bms_balance balance;
    bms_history history;
    double soc, surface_c, voltage_v;
    double anode_v;          /* at the separator */
    double resistance_scale; /* on every overpotential but diffusion's */
    double added_ohm;
    double short_siemens, outside_heat_w; /* faults to inject */
    bms_condition condition;
} bms_cell;

/* Fills in the capacity and the windows from the three amounts. An electrode that runs out before a voltage limit
 * is reached ends the window there. */
void bms_balance_solve(const bms_model *model, bms_balance *balance);

/* Exact for a current and temperature that are constant over the step, however long. */
void bms_history_step(const bms_model *model, bms_history *history, double dt_s, double current_a, double inside_c);

/* Steps cells in series, which heat themselves and cool to `ambient_c`. */
void bms_cells_step(const bms_model *model, bms_cell *cells, int count, double dt_s, double current_a,
                    double ambient_c);

/* Steps one cell through a log whose surface temperature is known. Writes its results for each row; `anode_v` may
 * be null. */
void bms_cell_simulate(const bms_model *model, bms_cell *cell, int rows, const double *dt_s, const double *current_a,
                       const double *surface_c, double *voltage_v, double *soc, double *anode_v);

#endif
