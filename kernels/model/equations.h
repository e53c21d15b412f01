/* The terms of the model's voltage, inline so that the estimators' loops over cells vectorise. Internal. */
#ifndef BMS_EQUATIONS_H
#define BMS_EQUATIONS_H

#include "maths.h"
#include "tick.h"

#define KELVIN_AT_0_C 273.15
#define EXHAUSTED_V 30.0 /* for each unit of stoichiometry beyond 0..1 */
#define REFERENCE_C 25.0
#define MOST_CORE_RISE_K 60.0
#define GAS_OVER_FARADAY_V_PER_K 8.617333262e-5

BMS_INLINE void bms_span_add(bms_span *total, const bms_span *span)
{
    total->dt_s += span->dt_s;
    total->charge_ah += span->charge_ah;
    total->charge_variance_ah2 += span->charge_variance_ah2;
    total->throughput += span->throughput;
    total->saturation += span->saturation;
    total->stress_v2s += span->stress_v2s;
}

/* The charge that left in a span, without what the current sensor's offset added to the count. */
BMS_INLINE double net_charge_ah(const bms_span *span, double offset_a)
{
    return span->charge_ah - offset_a * span->dt_s / SECONDS_PER_HOUR;
}

/* Multiplied by an activation temperature, this is the logarithm of how much slower a process is than at 25 degC. */
BMS_INLINE double coldness_per_k(double temperature_c)
{
    return 1.0 / (temperature_c + KELVIN_AT_0_C) - 1.0 / (REFERENCE_C + KELVIN_AT_0_C);
}

/* Rates follow the volume's mean temperature, which in a wound cell lies halfway between core and surface. */
BMS_INLINE double inside_c_of(double surface_c, const bms_history *history)
{
    return surface_c + 0.5 * history->core_rise_k;
}

/* Everything in the voltage that depends on temperature at once, without a lag. */
typedef struct {
    double kinetic_v;                             /* 2RT/F */
    double negative_per_a, positive_per_a, ohmic; /* 1 / exchange current, twice; and the factor on ohmic resistance */
} rates;

BMS_INLINE rates rates_at(const bms_model *model, double inside_c)
{
    double coldness = coldness_per_k(inside_c);
    return (rates){
        .kinetic_v = 2.0 * GAS_OVER_FARADAY_V_PER_K * (inside_c + KELVIN_AT_0_C),
        .negative_per_a = fast_exp(model->negative.kinetics_k * coldness) * (1.0 / model->negative.exchange_a),
        .positive_per_a = fast_exp(model->positive.kinetics_k * coldness) * (1.0 / model->positive.exchange_a),
        .ohmic = fast_exp(model->ohmic_k * coldness),
    };
}

/* An electrode that is empty or full ends the cell's charge, whether or not its published curve shows that. */
BMS_INLINE double ocp_v(const bms_electrode *electrode, double theta)
{
    double inside = clamp(theta, 0.0, 1.0);
    return lookup(electrode->ocp_v, BMS_OCP_POINTS, inside) - EXHAUSTED_V * (theta - inside);
}

BMS_INLINE double over_soc(const double *table, double soc) { return lookup(table, BMS_SOC_POINTS, clamp(soc, 0, 1)); }

/* Four lags fitted by least squares to the step response of diffusion in a sphere, over 1e-4 to 1 of R^2/D. */
static const double MODE_SHARE[BMS_MODES] = {0.5506, 0.2646, 0.1230, 0.0618};
static const double MODE_RATE[BMS_MODES] = {21.311, 110.16, 770.97, 10066.0};

BMS_INLINE void diffusion_step(const bms_electrode *electrode, double *modes_ah, double dt_s, double current_a,
                               double coldness, double diffusivity_ratio)
{
    double time_s = electrode->diffusion_time_s * fast_exp(electrode->diffusion_k * coldness) / diffusivity_ratio;
    double steady_ah = current_a * time_s * (1.0 / (15.0 * SECONDS_PER_HOUR)), elapsed = dt_s / time_s;
    BMS_INDEPENDENT for (int mode = 0; mode < BMS_MODES; mode++)
    {
        double target_ah = MODE_SHARE[mode] * steady_ah;
        modes_ah[mode] = target_ah + fast_exp(-MODE_RATE[mode] * elapsed) * (modes_ah[mode] - target_ah);
    }
}

/* Play operators: a brief reversal is undone by the same charge, so regeneration does not leave the branch. */
BMS_INLINE void loops_step(const bms_model *model, bms_history *history, double dt_s, double current_a)
{
    double charge_ah = current_a * dt_s / SECONDS_PER_HOUR;
    for (int loop = 0; loop < BMS_LOOPS; loop++)
        history->loop[loop] = clamp(history->loop[loop] - 2.0 * charge_ah / model->loop_width_ah[loop], -1.0, 1.0);
}

BMS_INLINE double sum_of_modes(const double *modes)
{
    double sum = 0.0;
    FOR_RANGE(mode, 0, BMS_MODES)
        sum += modes[mode];
    return sum;
}

BMS_INLINE double reacting_share(double surface_theta) { return larger(surface_theta * (1.0 - surface_theta), 1e-3); }

/* Butler-Volmer with equal transfer coefficients, in units of 2RT/F. `drive` is current over exchange current. */
BMS_INLINE double kinetics(double drive, double surface_theta)
{
    return fast_asinh(0.25 * drive / sqrt(reacting_share(surface_theta)));
}

/* The sum of both electrodes' `kinetics`, whose drives have one sign and so can share one logarithm. */
BMS_INLINE double both_kinetics(double drive_n, double surface_n, double drive_p, double surface_p)
{
    double sites_n = 16.0 * reacting_share(surface_n), sites_p = 16.0 * reacting_share(surface_p);
    double product =
        (fabs(drive_n) + sqrt(square(drive_n) + sites_n)) * (fabs(drive_p) + sqrt(square(drive_p) + sites_p));
    return copysign(0.5 * fast_log(square(product) / (sites_n * sites_p)), drive_n);
}

/* The drops that follow the current at once. Lost material takes its share of the reacting surface with it, so each
 * `gain` is the file's electrode capacity over the present one. */
BMS_INLINE double prompt_drop_v(rates rate, double current_a, double ohmic_ohm, double surface_n, double surface_p,
                                double gain_n, double gain_p)
{
    return rate.kinetic_v * both_kinetics(rate.negative_per_a * gain_n * current_a, surface_n,
                                          rate.positive_per_a * gain_p * current_a, surface_p) +
           rate.ohmic * ohmic_ohm * current_a;
}

/* The anode's potential against lithium where it is lowest. On charge the particles next to the separator run ahead of
 * the rest, which spreads graphite's steps, and they take most of the drop along the current's path. */
BMS_INLINE double separator_anode_v(const bms_model *model, double anode_v, double surface_n, double salt_a,
                                    double kinetic_drop_v, double path_drop_v)
{
    double ahead = clamp(surface_n - model->anode_lead_per_a * smaller(salt_a, 0.0), surface_n, larger(surface_n, 1.0));
    return 0.5 * (anode_v + ocp_v(&model->negative, ahead)) + kinetic_drop_v + model->anode_share * path_drop_v;
}

BMS_INLINE rates rates_of(const bms_readings *readings, int cell)
{
    return (rates){readings->kinetic_v[cell], readings->negative_per_a[cell], readings->positive_per_a[cell],
                   readings->ohmic[cell]};
}

BMS_INLINE double lagged_drop_v(const bms_model *model, const double *lag_a, double soc)
{
    double drop_v = 0.0;
    FOR_RANGE(lag, 0, BMS_LAGS)
        drop_v += over_soc(model->lag_ohm[lag], soc) * lag_a[lag];
    return drop_v;
}

BMS_INLINE double hysteresis_factor(const bms_model *model, double inside_c)
{
    return fast_exp(model->hysteresis_k * coldness_per_k(inside_c));
}

/* Cold widens the loop downwards, so that a cell charged in the cold is as full as its voltage says. */
BMS_INLINE double hysteresis_branch(const bms_model *model, const bms_history *history, double factor)
{
    double branch = 0.0;
    FOR_RANGE(loop, 0, BMS_LOOPS)
        branch += model->loop_share[loop] * history->loop[loop];
    return 1.0 + factor * (branch - 1.0);
}

/* What hysteresis and temperature add to the open-circuit voltage. */
BMS_INLINE double resting_shift_v(const bms_model *model, const bms_operating_point *operating, double soc)
{
    return over_soc(model->hysteresis_v, soc) * operating->hysteresis_branch +
           over_soc(model->entropy_v_per_k, soc) * operating->warmth_k;
}

BMS_INLINE double theta_n_at(const bms_balance *balance, double soc)
{
    return balance->theta_n_empty + soc * (balance->theta_n_full - balance->theta_n_empty);
}

BMS_INLINE double theta_p_at(const bms_balance *balance, double soc)
{
    return balance->theta_p_empty + soc * (balance->theta_p_full - balance->theta_p_empty);
}

/* Each amount is over the cell file's. They are held to what a cell can be. */
BMS_INLINE bms_balance balance_with(const bms_model *model, double negative, double positive, double lithium)
{
    bms_balance balance = {.negative_ah = model->fresh.negative_ah * clamp(negative, 0.2, 2.0),
                           .positive_ah = model->fresh.positive_ah * clamp(positive, 0.2, 2.0)};
    balance.lithium_ah =
        smaller(model->fresh.lithium_ah * larger(lithium, 0.2), 0.98 * (balance.negative_ah + balance.positive_ah));
    bms_balance_solve(model, &balance);
    return balance;
}

BMS_INLINE double ocv_v(const bms_model *model, const bms_balance *balance, double soc)
{
    return ocp_v(&model->positive, theta_p_at(balance, soc)) - ocp_v(&model->negative, theta_n_at(balance, soc));
}

/* `resting_shift_v` for a simulated cell. */
BMS_INLINE double rest_beyond_curve_v(const bms_model *model, const bms_cell *cell, double inside_c)
{
    return over_soc(model->hysteresis_v, cell->soc) *
               hysteresis_branch(model, &cell->history, hysteresis_factor(model, inside_c)) +
           over_soc(model->entropy_v_per_k, cell->soc) * (inside_c - REFERENCE_C);
}

/* In watts. `current_a` includes that through a short. */
BMS_INLINE double heat_of(const bms_model *model, const bms_cell *cell, double current_a, double short_a)
{
    return larger(0.0, current_a * (ocv_v(model, &cell->balance, cell->soc) - cell->voltage_v)) +
           short_a * cell->voltage_v + cell->outside_heat_w;
}

/* Moves the temperatures of core and surface. */
void bms_thermal_step(const bms_thermal *thermal, bms_cell *cell, double dt_s, double heat_w, double ambient_c);

/* The core's rise over a surface of known temperature. */
BMS_INLINE void core_rise_step(const bms_thermal *thermal, bms_history *history, double dt_s, double heat_w)
{
    double steady_k = clamp(heat_w * thermal->core_k_per_w, 0.0, MOST_CORE_RISE_K);
    double kept = fast_exp(-dt_s / (thermal->core_j_per_k * thermal->core_k_per_w));
    history->core_rise_k = steady_k + kept * (history->core_rise_k - steady_k);
}

#endif
