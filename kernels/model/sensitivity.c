/* A name that starts with `d_` holds one derivative for each direction. */
#include "model/sensitivity.h"
#include "model/equations.h"

#define FOR_EACH_DIRECTION(way, at) FOR_EACH_CELL(way, (at)->count)

/* One row. The terms of the voltage add to `d_voltage`, and leave in `by_*` what they owe to the three variables that
 * they share, so that those are multiplied out once. */
typedef struct {
    const bms_model *model;
    bms_cell *cell;
    const double *d_model, *d_current, *d_rise;
    double *d_cell, *d_soc, *d_voltage, *d_ocv;
    int count;
    double dt_s, current_a, inside_c, coldness, coldness_by_rise;
    double by_current, by_rise, by_soc;
} step;

BMS_INLINE ptrdiff_t place_in(const void *whole, const double *value, int count)
{
    return ((const char *)value - (const char *)whole) / (ptrdiff_t)sizeof(double) * count;
}

BMS_INLINE const double *of_model(const step *at, const double *value)
{
    return at->d_model + place_in(at->model, value, at->count);
}

BMS_INLINE double *of_cell(const step *at, const double *value)
{
    return at->d_cell + place_in(at->cell, value, at->count);
}

/* A point of a table, and the derivatives of the two entries around it. */
typedef struct {
    double value, slope, share;
    const double *d_below, *d_above;
} point;

BMS_INLINE point point_of(const step *at, const double *table, int points, double x, double slope_beyond)
{
    double inside = clamp(x, 0.0, 1.0), position = inside * (points - 1);
    int index = (int)smaller(position, points - 2);
    double slope = x == inside ? (table[index + 1] - table[index]) * (points - 1) : slope_beyond;
    return (point){between(table, index, position - index), slope, position - index, of_model(at, table + index),
                   of_model(at, table + index + 1)};
}

BMS_INLINE point soc_point(const step *at, const double *table)
{
    return point_of(at, table, BMS_SOC_POINTS, at->cell->soc, 0.0);
}

BMS_INLINE double d_table(point of, int way) { return (1.0 - of.share) * of.d_below[way] + of.share * of.d_above[way]; }

BMS_INLINE void count_charge(step *at)
{
    const double *d_capacity = of_cell(at, &at->cell->balance.capacity_ah);
    double per_ah = 1.0 / at->cell->balance.capacity_ah, per_a = at->dt_s / SECONDS_PER_HOUR * per_ah;
    double by_capacity = at->current_a * per_a * per_ah;
    at->cell->soc -= at->current_a * per_a;
    FOR_EACH_DIRECTION(way, at) {
        at->d_soc[way] += by_capacity * d_capacity[way] - per_a * at->d_current[way];
        at->d_voltage[way] = at->d_ocv[way] = 0.0;
    }
}

/* `sign` is that of its potential in the voltage. */
BMS_INLINE void add_electrode(step *at, const bms_electrode *electrode, double *modes_ah, const double *held_ah,
                              const double *empty, const double *full, double sign)
{
    double time_s = electrode->diffusion_time_s * fast_exp(electrode->diffusion_k * at->coldness);
    double kept[BMS_MODES], by_current[BMS_MODES], by_log_time[BMS_MODES], elapsed = at->dt_s / time_s;
    FOR_VECTOR(mode, BMS_MODES) {
        double lead_h = MODE_SHARE[mode] * time_s * (1.0 / (15.0 * SECONDS_PER_HOUR));
        double target_ah = lead_h * at->current_a;
        kept[mode] = fast_exp(-MODE_RATE[mode] * elapsed);
        double left_ah = kept[mode] * (modes_ah[mode] - target_ah);
        by_current[mode] = (1.0 - kept[mode]) * lead_h;
        by_log_time[mode] = (1.0 - kept[mode]) * target_ah + MODE_RATE[mode] * elapsed * left_ah;
        modes_ah[mode] = target_ah + left_ah;
    }
    double soc = at->cell->soc, window = *full - *empty, theta = *empty + soc * window, per_ah = sign / *held_ah;
    double lead = per_ah * sum_of_modes(modes_ah), surface = theta + lead;
    point bulk = point_of(at, electrode->ocp_v, BMS_OCP_POINTS, theta, -EXHAUSTED_V);
    point outer = point_of(at, electrode->ocp_v, BMS_OCP_POINTS, surface, -EXHAUSTED_V);

    double sites = reacting_share(surface), volts_per_k = 2.0 * GAS_OVER_FARADAY_V_PER_K;
    double per_a = 0.25 * fast_exp(electrode->kinetics_k * at->coldness) / (electrode->exchange_a * sqrt(sites));
    double drive = per_a * at->current_a;
    double by_drive = -volts_per_k * (at->inside_c + KELVIN_AT_0_C) / sqrt(1.0 + square(drive));
    double by_log_drive = by_drive * drive, sites_slope = sites > surface * (1.0 - surface) ? 0.0 : 1.0 - 2.0 * surface;
    double by_surface = sign * outer.slope - 0.5 * by_log_drive * sites_slope / sites;
    at->by_current += by_drive * per_a;
    at->by_rise += by_log_drive * electrode->kinetics_k * at->coldness_by_rise - 0.5 * volts_per_k * fast_asinh(drive);

    const double *d_time = of_model(at, &electrode->diffusion_time_s), *d_k = of_model(at, &electrode->diffusion_k);
    const double *d_exchange = of_model(at, &electrode->exchange_a), *d_kinetics = of_model(at, &electrode->kinetics_k);
    const double *d_empty = of_cell(at, empty), *d_full = of_cell(at, full), *d_held = of_cell(at, held_ah);
    double *d_modes = of_cell(at, modes_ah), per_s = 1.0 / electrode->diffusion_time_s, lead_by_held = lead / *held_ah;
    double time_by_rise = electrode->diffusion_k * at->coldness_by_rise;
    double by_exchange = -by_log_drive / electrode->exchange_a, by_kinetics = by_log_drive * at->coldness;
    FOR_EACH_DIRECTION(way, at) {
        double d_log_time = per_s * d_time[way] + at->coldness * d_k[way] + time_by_rise * at->d_rise[way];
        double d_sum = 0.0, d_current = at->d_current[way];
        FOR_RANGE(mode, 0, BMS_MODES) {
            double *d_mode = d_modes + (ptrdiff_t)mode * at->count;
            d_sum += d_mode[way] =
                kept[mode] * d_mode[way] + by_current[mode] * d_current + by_log_time[mode] * d_log_time;
        }
        double d_theta = (1.0 - soc) * d_empty[way] + soc * d_full[way] + window * at->d_soc[way];
        at->d_ocv[way] += sign * (bulk.slope * d_theta + d_table(bulk, way));
        at->d_voltage[way] += by_surface * (d_theta + per_ah * d_sum - lead_by_held * d_held[way]) +
                              sign * d_table(outer, way) + by_exchange * d_exchange[way] +
                              by_kinetics * d_kinetics[way];
    }
}

BMS_INLINE void add_lag(step *at, int lag)
{
    const bms_model *model = at->model;
    double *lag_a = &at->cell->history.lag_a[lag], *d_lag = of_cell(at, lag_a);
    double factor = fast_exp(model->lag_k[lag] * at->coldness), target_a = factor * at->current_a;
    double per_s = 1.0 / model->lag_time_s[lag], kept = fast_exp(-at->dt_s * per_s);
    double left_a = kept * (*lag_a - target_a), now_a = *lag_a = target_a + left_a;
    double by_time = at->dt_s * square(per_s) * left_a, by_current = (1.0 - kept) * factor;
    double by_k = (1.0 - kept) * target_a * at->coldness;
    double by_rise = (1.0 - kept) * target_a * model->lag_k[lag] * at->coldness_by_rise;
    const double *d_time = of_model(at, &model->lag_time_s[lag]), *d_k = of_model(at, &model->lag_k[lag]);
    point ohm = soc_point(at, model->lag_ohm[lag]);
    at->by_soc -= ohm.slope * now_a;
    FOR_EACH_DIRECTION(way, at) {
        d_lag[way] = kept * d_lag[way] + by_time * d_time[way] + by_current * at->d_current[way] + by_k * d_k[way] +
                     by_rise * at->d_rise[way];
        at->d_voltage[way] -= ohm.value * d_lag[way] + now_a * d_table(ohm, way);
    }
}

BMS_INLINE void add_hysteresis(step *at)
{
    const bms_model *model = at->model;
    bms_history *history = &at->cell->history;
    double factor = hysteresis_factor(model, at->inside_c);
    point half = soc_point(at, model->hysteresis_v);
    loops_step(model, history, at->dt_s, at->current_a);
    for (int loop = 0; loop < BMS_LOOPS; loop++) {
        const double *d_width = of_model(at, &model->loop_width_ah[loop]);
        const double *d_share = of_model(at, &model->loop_share[loop]);
        double *d_loop = of_cell(at, &history->loop[loop]), inside = fabs(history->loop[loop]) < 1.0;
        double by_current = -2.0 * at->dt_s / (SECONDS_PER_HOUR * model->loop_width_ah[loop]);
        double by_width = -by_current * at->current_a / model->loop_width_ah[loop];
        double by_loop = half.value * factor * model->loop_share[loop];
        double by_share = half.value * factor * history->loop[loop];
        FOR_EACH_DIRECTION(way, at) {
            d_loop[way] = inside * (d_loop[way] + by_current * at->d_current[way] + by_width * d_width[way]);
            at->d_voltage[way] += by_loop * d_loop[way] + by_share * d_share[way];
        }
    }
    double branch = hysteresis_branch(model, history, factor), by_log_factor = half.value * (branch - 1.0);
    const double *d_k = of_model(at, &model->hysteresis_k);
    at->by_soc += half.slope * branch;
    at->by_rise += by_log_factor * model->hysteresis_k * at->coldness_by_rise;
    FOR_EACH_DIRECTION(way, at)
        at->d_voltage[way] += branch * d_table(half, way) + by_log_factor * at->coldness * d_k[way];
}

/* The ohmic drop and the entropy, and with them what all the terms have left in `by_*`. */
BMS_INLINE void finish_voltage(step *at)
{
    const bms_model *model = at->model;
    point ohm = soc_point(at, model->ohmic_ohm), entropy = soc_point(at, model->entropy_v_per_k);
    double factor = fast_exp(model->ohmic_k * at->coldness), by_ohm = -factor * at->current_a;
    double warmth_k = at->inside_c - REFERENCE_C, by_k = by_ohm * ohm.value * at->coldness;
    double by_soc = at->by_soc + by_ohm * ohm.slope + warmth_k * entropy.slope;
    double by_rise = at->by_rise + by_ohm * ohm.value * model->ohmic_k * at->coldness_by_rise + 0.5 * entropy.value;
    double by_current = at->by_current - factor * ohm.value;
    const double *d_k = of_model(at, &model->ohmic_k);
    FOR_EACH_DIRECTION(way, at)
        at->d_voltage[way] += by_ohm * d_table(ohm, way) + by_k * d_k[way] + warmth_k * d_table(entropy, way) +
                              by_soc * at->d_soc[way] + by_rise * at->d_rise[way] + by_current * at->d_current[way];
}

BMS_INLINE void warm_core(step *at, double voltage_v)
{
    const bms_thermal *thermal = &at->model->thermal;
    bms_history *history = &at->cell->history;
    double drop_v = ocv_v(at->model, &at->cell->balance, at->cell->soc) - voltage_v, heat_w = at->current_a * drop_v;
    double kept = fast_exp(-at->dt_s / (thermal->core_j_per_k * thermal->core_k_per_w));
    double steady_k = heat_w * thermal->core_k_per_w, *d_rise = of_cell(at, &history->core_rise_k);
    double by_heat = within(steady_k, 0.0, MOST_CORE_RISE_K) ? (1.0 - kept) * thermal->core_k_per_w : 0.0;
    double by_current = by_heat * drop_v, by_drop = by_heat * at->current_a;
    core_rise_step(thermal, history, at->dt_s, heat_w);
    FOR_EACH_DIRECTION(way, at)
        d_rise[way] =
            kept * d_rise[way] + by_current * at->d_current[way] + by_drop * (at->d_ocv[way] - at->d_voltage[way]);
}

BMS_VECTORISED void bms_cell_sensitivities(const bms_model *model, bms_cell *cell, const bms_tangents *tangents,
                                           int rows, const double *dt_s, const double *current_a,
                                           const double *surface_c, const double *voltage_v,
                                           const unsigned char *wanted, double *slopes_v)
{
    const bms_balance *balance = &cell->balance;
    bms_history *history = &cell->history;
    step at = {.model = model,
               .cell = cell,
               .d_model = tangents->model,
               .d_current = tangents->current_a,
               .d_cell = tangents->cell,
               .d_ocv = tangents->ocv_v,
               .count = tangents->count};
    at.d_rise = of_cell(&at, &history->core_rise_k);
    at.d_soc = of_cell(&at, &cell->soc);
    for (int row = 0; row < rows; row++) {
        at.d_voltage = wanted[row] ? slopes_v : of_cell(&at, &cell->voltage_v);
        slopes_v += wanted[row] ? at.count : 0;
        at.dt_s = dt_s[row];
        at.current_a = current_a[row];
        at.inside_c = inside_c_of(surface_c[row], history);
        at.coldness = coldness_per_k(at.inside_c);
        at.coldness_by_rise = -0.5 / square(at.inside_c + KELVIN_AT_0_C);
        at.by_current = at.by_rise = at.by_soc = 0.0;
        count_charge(&at);
        add_electrode(&at, &model->negative, history->negative_ah, &balance->negative_ah, &balance->theta_n_empty,
                      &balance->theta_n_full, -1.0);
        add_electrode(&at, &model->positive, history->positive_ah, &balance->positive_ah, &balance->theta_p_empty,
                      &balance->theta_p_full, 1.0);
        for (int lag = 0; lag < BMS_LAGS; lag++)
            add_lag(&at, lag);
        add_hysteresis(&at);
        finish_voltage(&at);
        warm_core(&at, voltage_v[row]);
    }
}
