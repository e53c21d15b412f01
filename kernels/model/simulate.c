/* Each row's heat sets the next row's temperature, so rows cannot run side by side, and the time goes in waiting along
 * that chain. To shorten it, every exponential is a polynomial about a nearby temperature, which is kept while the
 * step's length and that temperature stay put. */
#include "model/simulate.h"
#include "model/equations.h"

#define GRID_K 0.5 /* between the temperatures to expand about; the error stays near that of fast_exp */

enum { TERMS = 5, LANES = 2 * BMS_MODES };
enum { LAG, SALT = LAG + BMS_LAGS, FOLLOWERS, OHMIC = FOLLOWERS, HYSTERESIS, NEGATIVE, POSITIVE };
_Static_assert(BMS_MODES == 4 && (int)POSITIVE < (int)LANES, "the lanes are laid out for these sizes");

/* For each lane, a power series in the temperature's distance from the grid. */
typedef struct {
    double term[TERMS][LANES];
} series;

/* The lanes of the modes are the negative electrode's, then the positive's. */
typedef struct {
    double factor_k[LANES], mode_k[LANES], mode_per_s[LANES], mode_h[LANES], time_s[LANES];
    double about_c, dt_s;
    series factor, mode_lead_h, mode_rate_per_s; /* these follow `about_c` */
    series mode_kept;                            /* this follows both */
    double kept[LANES];                          /* this follows `dt_s`: the followers', then the core's rise */
} expansion;

BMS_INLINE double value_at(const series *of, int lane, double x)
{
    return (of->term[0][lane] + x * of->term[1][lane]) +
           x * x * ((of->term[2][lane] + x * of->term[3][lane]) + x * x * of->term[4][lane]);
}

/* The series of size * exp(scale * exponent). */
BMS_INLINE void exponentiate(series *into, int lane, double size, double scale, const double *exponent)
{
    double term[TERMS] = {size * fast_exp(scale * exponent[0])};
    FOR_RANGE(order, 1, TERMS)
        FOR_RANGE(part, 1, TERMS)
            if (part <= order)
                term[order] += (double)part / order * scale * exponent[part] * term[order - part];
    FOR_RANGE(order, 0, TERMS)
        into->term[order][lane] = term[order];
}

BMS_INLINE void expand_about(expansion *near, double inside_c)
{
    near->about_c = GRID_K * floor(inside_c / GRID_K + 0.5);
    double per_k = 1.0 / (near->about_c + KELVIN_AT_0_C), coldness[TERMS] = {per_k};
    FOR_RANGE(order, 1, TERMS)
        coldness[order] = -per_k * coldness[order - 1];
    coldness[0] = coldness_per_k(near->about_c);
    FOR_VECTOR(lane, LANES) {
        exponentiate(&near->factor, lane, 1.0, near->factor_k[lane], coldness);
        exponentiate(&near->mode_lead_h, lane, near->mode_h[lane], near->mode_k[lane], coldness);
        exponentiate(&near->mode_rate_per_s, lane, near->mode_per_s[lane], -near->mode_k[lane], coldness);
    }
}

BMS_INLINE void expand_step(expansion *near, double dt_s)
{
    near->dt_s = dt_s;
    FOR_VECTOR(lane, LANES) {
        double rate_per_s[TERMS];
        FOR_RANGE(order, 0, TERMS)
            rate_per_s[order] = near->mode_rate_per_s.term[order][lane];
        /* Nothing is kept of a longer step either, and its terms could overflow. */
        exponentiate(&near->mode_kept, lane, 1.0, -smaller(dt_s, 100.0 / rate_per_s[0]), rate_per_s);
        near->kept[lane] = fast_exp(-dt_s / near->time_s[lane]);
    }
}

BMS_INLINE void describe(expansion *near, const bms_model *model, const bms_condition *condition)
{
    *near = (expansion){.factor_k = {[SALT] = model->lag_k[0],
                                     [OHMIC] = model->ohmic_k,
                                     [HYSTERESIS] = model->hysteresis_k,
                                     [NEGATIVE] = model->negative.kinetics_k,
                                     [POSITIVE] = model->positive.kinetics_k},
                        .about_c = NAN};
    for (int lane = 0; lane < LANES; lane++) {
        int mode = lane % BMS_MODES, negative = lane < BMS_MODES;
        const bms_electrode *electrode = negative ? &model->negative : &model->positive;
        double time_s = electrode->diffusion_time_s / (negative ? condition->diffusivity_n : condition->diffusivity_p);
        near->mode_k[lane] = electrode->diffusion_k;
        near->mode_per_s[lane] = MODE_RATE[mode] / time_s;
        near->mode_h[lane] = MODE_SHARE[mode] * time_s / (15.0 * SECONDS_PER_HOUR);
        near->time_s[lane] = model->thermal.core_j_per_k * model->thermal.core_k_per_w;
    }
    FOR_RANGE(lag, 0, BMS_LAGS) {
        near->factor_k[LAG + lag] = model->lag_k[lag];
        near->time_s[LAG + lag] = model->lag_time_s[lag];
    }
    near->time_s[SALT] = model->salt_time_s;
}

BMS_INLINE double sum_in_pairs(const double *modes) { return (modes[0] + modes[1]) + (modes[2] + modes[3]); }

BMS_VECTORISED void bms_particles_simulate(const bms_model *model, bms_cell *cell, int rows, const double *dt_s,
                                           const double *current_a, const double *surface_c, double *restrict voltage_v,
                                           double *restrict soc, double *restrict anode_v)
{
    const bms_balance *balance = &cell->balance;
    bms_history history = cell->history;
    expansion near;
    describe(&near, model, &cell->condition);
    double per_ah_n = 1.0 / balance->negative_ah, per_ah_p = 1.0 / balance->positive_ah;
    double per_a_n = model->fresh.negative_ah * per_ah_n / (model->negative.exchange_a * cell->condition.rate_n);
    double per_a_p = model->fresh.positive_ah * per_ah_p / (model->positive.exchange_a * cell->condition.rate_p);
    double outside_k = cell->outside_heat_w * model->thermal.core_k_per_w, least_k = larger(outside_k, 0.0);
    double mode_ah[LANES], follower_a[FOLLOWERS] = {[SALT] = history.salt_a}, now_soc = cell->soc;
    memcpy(mode_ah, history.negative_ah, sizeof history.negative_ah);
    memcpy(mode_ah + BMS_MODES, history.positive_ah, sizeof history.positive_ah);
    memcpy(follower_a + LAG, history.lag_a, sizeof history.lag_a);

    for (int row = 0; row < rows; row++) {
        double now_a = current_a[row], inside_c = inside_c_of(surface_c[row], &history);
        soc[row] = now_soc -= now_a * dt_s[row] / (SECONDS_PER_HOUR * balance->capacity_ah);
        loops_step(model, &history, dt_s[row], now_a);
        double rested_v = ocv_v(model, balance, now_soc);
        int moved = !(fabs(inside_c - near.about_c) <= 0.5 * GRID_K);
        if (moved)
            expand_about(&near, inside_c);
        if (moved || dt_s[row] != near.dt_s)
            expand_step(&near, dt_s[row]);
        double away_k = (surface_c[row] - near.about_c) + 0.5 * history.core_rise_k, factor[LANES];
        FOR_VECTOR(lane, LANES) {
            double target_ah = now_a * value_at(&near.mode_lead_h, lane, away_k);
            mode_ah[lane] = target_ah + value_at(&near.mode_kept, lane, away_k) * (mode_ah[lane] - target_ah);
            factor[lane] = value_at(&near.factor, lane, away_k);
        }
        double surface_n = theta_n_at(balance, now_soc) - per_ah_n * sum_in_pairs(mode_ah);
        double surface_p = theta_p_at(balance, now_soc) + per_ah_p * sum_in_pairs(mode_ah + BMS_MODES);
        double reaction = both_kinetics(per_a_n * fabs(now_a) * factor[NEGATIVE], surface_n,
                                        per_a_p * fabs(now_a) * factor[POSITIVE], surface_p);
        FOR_VECTOR(lane, FOLLOWERS)
            follower_a[lane] = now_a * factor[lane] + near.kept[lane] * (follower_a[lane] - now_a * factor[lane]);
        double path_v = factor[OHMIC] * over_soc(model->ohmic_ohm, now_soc) * now_a +
                        lagged_drop_v(model, follower_a + LAG, now_soc);
        double others_v =
            over_soc(model->hysteresis_v, now_soc) * hysteresis_branch(model, &history, factor[HYSTERESIS]) +
            over_soc(model->entropy_v_per_k, now_soc) * (inside_c - REFERENCE_C) - cell->resistance_scale * path_v -
            cell->added_ohm * now_a + ocp_v(&model->positive, surface_p) - ocp_v(&model->negative, surface_n);
        double kinetic_v = 2.0 * GAS_OVER_FARADAY_V_PER_K * (inside_c + KELVIN_AT_0_C) * cell->resistance_scale;
        voltage_v[row] = others_v - copysign(kinetic_v, now_a) * reaction;

        double k_per_v = now_a * model->thermal.core_k_per_w, others_k = k_per_v * (rested_v - others_v);
        double steady_k = clamp(outside_k + others_k + fabs(k_per_v) * kinetic_v * reaction, least_k, MOST_CORE_RISE_K);
        history.core_rise_k = near.kept[FOLLOWERS] * history.core_rise_k + (1.0 - near.kept[FOLLOWERS]) * steady_k;
        if (!anode_v && row < rows - 1)
            continue;
        cell->surface_c = surface_c[row];
        cell->voltage_v = voltage_v[row];
        cell->anode_v = separator_anode_v(model, ocp_v(&model->negative, surface_n), surface_n, follower_a[SALT],
                                          kinetic_v * kinetics(per_a_n * now_a * factor[NEGATIVE], surface_n),
                                          cell->resistance_scale * path_v);
        if (anode_v)
            anode_v[row] = cell->anode_v;
    }
    memcpy(history.negative_ah, mode_ah, sizeof history.negative_ah);
    memcpy(history.positive_ah, mode_ah + BMS_MODES, sizeof history.positive_ah);
    memcpy(history.lag_a, follower_a + LAG, sizeof history.lag_a);
    history.salt_a = follower_a[SALT];
    cell->history = history;
    cell->soc = now_soc;
}
