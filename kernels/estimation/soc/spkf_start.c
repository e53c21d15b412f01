/* The rare steps of the sigma-point filter, one cell at a time: starting, restarting and moving it. */
#include "estimation/soc/spkf_internal.h"
#include "model/lookup.h"

enum { SEED_POINTS = 401, SHIFT_SWEEPS = 3 };

static const double GAIN_N_BY[ELECTRODE_STATES] = {[BMS_GAIN_N] = 1.0};
static const double GAIN_P_BY[ELECTRODE_STATES] = {[BMS_GAIN_P] = 1.0};

static void forget(bms_spkf *filter, int cell, int state, double value, double variance)
{
    for (int other = 0; other < BMS_STATES; other++)
        P(state, other) = 0.0;
    X(state) = value;
    P(state, state) = variance;
}

void bms_spkf_reset(bms_spkf *filter, int cell, const bms_tick *tick, double wear_error)
{
    const bms_model *model = tick->model;
    double variance = square(wear_error);
    bms_wear wear = {
        .balance = model->fresh,
        .covariance = {{variance * square(model->fresh.capacity_ah)}, {0.0, variance}, {0.0, 0.0, variance}},
    };
    bms_spkf_place(filter, cell, model, &wear, 0.5, UNIFORM_VARIANCE);
    forget(filter, cell, BMS_OFFSET, 0.0, square(tick->tuning->offset_a));
    forget(filter, cell, BMS_OHMIC, 0.0, square(tick->tuning->ohmic_error));
    forget(filter, cell, BMS_LAGGED, 0.0, square(tick->tuning->lagged_error));
    for (int state = BMS_HYSTERESIS; state < BMS_STATES; state++)
        forget(filter, cell, state, 0.0, 0.0);
    forget(filter, cell, BMS_LEVEL, 0.0, square(tick->tuning->level_error_v));
    filter->misfit[cell] = 1.0;
}

static bms_balance balance_of(const bms_spkf *filter, int cell, const bms_model *model)
{
    double negative = 1.0 / X(BMS_GAIN_N), positive = 1.0 / X(BMS_GAIN_P);
    double lithium_ah =
        X(BMS_THETA_N) * negative * model->fresh.negative_ah + X(BMS_THETA_P) * positive * model->fresh.positive_ah;
    return balance_with(model, negative, positive, lithium_ah / model->fresh.lithium_ah);
}

bms_balance bms_spkf_refresh(bms_spkf *filter, int cell, const bms_model *model)
{
    bms_balance balance = balance_of(filter, cell, model);
    filter->theta_n_empty[cell] = balance.theta_n_empty;
    filter->theta_p_full[cell] = balance.theta_p_full;
    return balance;
}

bms_wear bms_spkf_wear(const bms_spkf *filter, int cell, const bms_model *model)
{
    cell_charge charge = charge_of(filter, cell, model);
    const double *by[3] = {charge.capacity_by, GAIN_N_BY, GAIN_P_BY};
    bms_wear wear = {.balance = balance_of(filter, cell, model)};
    for (int i = 0; i < 3; i++)
        for (int j = 0; j < 3; j++)
            wear.covariance[i][j] = covariance_of(filter, cell, by[i], by[j]);
    return wear;
}

static void move(bms_spkf *filter, int cell, const bms_model *model, const bms_balance *balance, double soc)
{
    X(BMS_THETA_N) = theta_n_at(balance, soc);
    X(BMS_THETA_P) = theta_p_at(balance, soc);
    X(BMS_GAIN_N) = model->fresh.negative_ah / balance->negative_ah;
    X(BMS_GAIN_P) = model->fresh.positive_ah / balance->positive_ah;
    filter->theta_n_empty[cell] = balance->theta_n_empty;
    filter->theta_p_full[cell] = balance->theta_p_full;
}

void bms_spkf_shift(bms_spkf *filter, int cell, const bms_model *model, const bms_balance *balance)
{
    /* The other states follow by regression on the three, one at a time until they agree. */
    for (int sweep = 0; sweep < 3 * SHIFT_SWEEPS; sweep++) {
        cell_charge charge = charge_of(filter, cell, model);
        const double *by[3] = {GAIN_N_BY, GAIN_P_BY, charge.capacity_by}, *which = by[sweep % 3];
        const double wanted[3] = {model->fresh.negative_ah / balance->negative_ah - X(BMS_GAIN_N),
                                  model->fresh.positive_ah / balance->positive_ah - X(BMS_GAIN_P),
                                  balance->capacity_ah - charge.left_ah - charge.room_ah};
        double variance = larger(covariance_of(filter, cell, which, which), 1e-30), limit = sqrt(variance);
        double amount = clamp(wanted[sweep % 3], -limit, limit) / variance;
        for (int i = 0; i < BMS_STATES; i++)
            for (int j = 0; j < ELECTRODE_STATES; j++)
                X(i) += P(i, j) * which[j] * amount;
    }
    move(filter, cell, model, balance, charge_of(filter, cell, model).soc);
}

void bms_spkf_follow(bms_spkf *filter, int cell, const bms_model *model, double capacity_ah, double soc,
                     double offset_a)
{
    /* All three amounts change alike, which leaves the windows as they are. */
    cell_charge charge = charge_of(filter, cell, model);
    double ratio = capacity_ah / (charge.left_ah + charge.room_ah);
    double negative_ah = ratio * charge.ah_per_theta_n, positive_ah = ratio * charge.ah_per_theta_p;
    forget(filter, cell, BMS_THETA_N, filter->theta_n_empty[cell] + soc * capacity_ah / negative_ah, 0.0);
    forget(filter, cell, BMS_THETA_P, filter->theta_p_full[cell] + (1.0 - soc) * capacity_ah / positive_ah, 0.0);
    forget(filter, cell, BMS_GAIN_N, model->fresh.negative_ah / negative_ah, 0.0);
    forget(filter, cell, BMS_GAIN_P, model->fresh.positive_ah / positive_ah, 0.0);
    forget(filter, cell, BMS_OFFSET, offset_a, 0.0);
}

void bms_spkf_restart(bms_spkf *filter, int cell, const bms_tuning *tuning, double offset_a)
{
    forget(filter, cell, BMS_OFFSET, offset_a,
           larger(P(BMS_OFFSET, BMS_OFFSET), square(tuning->restart_offset_share * tuning->offset_a)));
    forget(filter, cell, BMS_SLOW, 0.0, 1.0);
    forget(filter, cell, BMS_LEVEL, 0.0, square(tuning->level_error_v));
    forget(filter, cell, BMS_TRANSIENT, 0.0, P(BMS_TRANSIENT, BMS_TRANSIENT));
    filter->misfit[cell] = 1.0;
}

void bms_spkf_place(bms_spkf *filter, int cell, const bms_model *model, const bms_wear *wear, double soc,
                    double soc_variance)
{
    const bms_balance *balance = &wear->balance;
    double left_ah = soc * balance->capacity_ah, room_ah = balance->capacity_ah - left_ah;
    for (int state = 0; state < ELECTRODE_STATES; state++)
        forget(filter, cell, state, 0.0, 0.0);
    move(filter, cell, model, balance, soc);

    const double by_soc[ELECTRODE_STATES] = {balance->capacity_ah / balance->negative_ah,
                                             -balance->capacity_ah / balance->positive_ah};
    const double by_wear[ELECTRODE_STATES][3] = {
        [BMS_THETA_N] = {soc / balance->negative_ah, left_ah / model->fresh.negative_ah, 0.0},
        [BMS_THETA_P] = {(1.0 - soc) / balance->positive_ah, 0.0, room_ah / model->fresh.positive_ah},
        [BMS_GAIN_N] = {0.0, 1.0, 0.0},
        [BMS_GAIN_P] = {0.0, 0.0, 1.0},
    };
    for (int i = 0; i < ELECTRODE_STATES; i++)
        for (int j = i; j < ELECTRODE_STATES; j++) {
            P(i, j) = by_soc[i] * by_soc[j] * soc_variance;
            for (int a = 0; a < 3; a++)
                for (int b = 0; b < 3; b++)
                    P(i, j) += by_wear[i][a] * wear->covariance[a][b] * by_wear[j][b];
        }
}

/* How likely the reading is at each SOC. `common_v2` holds the errors that do not depend on the SOC. */
BMS_INLINE void find_likelihoods(const bms_tick *restrict tick, const bms_readings *restrict readings, int cell,
                                 const bms_balance *restrict balance, const double *restrict soc, double known_v,
                                 double common_v2, double *restrict likelihood)
{
    const bms_operating_point *operating = &tick->operating;
    bms_lanes surface_n, surface_p, anode_v, cathode_v;
    soc_values at;
    FOR_EACH_CELL(lane, BMS_LANES) {
        surface_n[lane] = theta_n_at(balance, soc[lane]) - operating->lead_n_ah / balance->negative_ah;
        surface_p[lane] = theta_p_at(balance, soc[lane]) + operating->lead_p_ah / balance->positive_ah;
    }
    bms_look_up_soc(tick, soc, BMS_LANES, &at);
    bms_look_up_ocp(&tick->model->negative, surface_n, BMS_LANES, anode_v);
    bms_look_up_ocp(&tick->model->positive, surface_p, BMS_LANES, cathode_v);
    FOR_EACH_CELL(lane, BMS_LANES) {
        double expected_v = cathode_v[lane] - anode_v[lane] + known_v + at.shift_v[lane] - at.lagged_v[lane] -
                            prompt_drop_v(rates_of(readings, cell), readings->current_a[cell], at.ohmic_ohm[lane],
                                          surface_n[lane], surface_p[lane], 1.0, 1.0);
        double variance_v2 =
            common_v2 + square(at.ocv_error_v[lane]) +
            tick->tuning->seed_branch_variance * square(at.hysteresis_v[lane] * operating->hysteresis_factor);
        /* Heavy tails, so that a voltage beyond the curve's ends still picks the nearer end. */
        double degrees = tick->tuning->seed_tail_degrees;
        double surprise = square(readings->voltage_v[cell] - expected_v) / (degrees * variance_v2);
        likelihood[lane] = fast_exp(-0.5 * (degrees + 1.0) * fast_log(1.0 + surprise)) / sqrt(variance_v2);
    }
}

BMS_VECTORISED void bms_spkf_seed(bms_spkf *filter, int cell, const bms_tick *tick, const bms_readings *readings,
                                  double soc, double soc_variance)
{
    const bms_model *model = tick->model;
    const bms_tuning *tuning = tick->tuning;
    double factor = tick->operating.resistance_factor;
    double current_a = readings->current_a[cell], ohmic_v = tuning->ohmic_ohm * factor * current_a;
    double past_a =
        tuning->earlier_load_c *
        hypot(model->fresh.capacity_ah, smaller(fabs(current_a), tuning->most_start_load_c * model->fresh.capacity_ah));
    double transient_v2 = square(tuning->lagged_ohm * sqrt(factor) * past_a);
    forget(filter, cell, BMS_HYSTERESIS, 0.0, square(tuning->start_branch_error));
    forget(filter, cell, BMS_SLOW, 0.0, 1.0);
    forget(filter, cell, BMS_TRANSIENT, 0.0, transient_v2);
    filter->refusals[cell] = filter->refused_s[cell] = 0.0;
    filter->innovation_v[cell] = 0.0;

    bms_wear wear = bms_spkf_wear(filter, cell, model);
    double common_v2 = transient_v2 + square(tuning->level_error_v) + square(ohmic_v) * P(BMS_OHMIC, BMS_OHMIC) +
                       square(tuning->voltage_noise_v);
    double total = 0.0, first_moment = 0.0, second_moment = 0.0, believed = 0.0, belief_total = 0.0;
    for (int first = 0; first < SEED_POINTS; first += BMS_LANES) {
        bms_lanes at, weight, belief;
        FOR_EACH_CELL(lane, BMS_LANES) {
            at[lane] = (first + lane) / (SEED_POINTS - 1.0);
            belief[lane] = fast_exp(-0.5 * square(at[lane] - clamp(soc, 0.0, 1.0)) / larger(soc_variance, 1e-5));
        }
        find_likelihoods(tick, readings, cell, &wear.balance, at, -ohmic_v * X(BMS_OHMIC), common_v2, weight);
        for (int lane = 0; lane < BMS_LANES && first + lane < SEED_POINTS; lane++) {
            total += weight[lane];
            first_moment += weight[lane] * at[lane];
            second_moment += weight[lane] * at[lane] * at[lane];
            believed += weight[lane] * belief[lane];
            belief_total += belief[lane];
        }
    }
    if (soc_variance >= 1.0 || believed / belief_total < tuning->least_support * total / SEED_POINTS) {
        soc = first_moment / total;
        /* Widened, because the filter goes on to fuse this same reading and its correlated successors. */
        soc_variance = clamp(tuning->seed_inflation * (second_moment / total - square(soc)), 1e-5, UNIFORM_VARIANCE);
    }
    bms_spkf_place(filter, cell, model, &wear, soc, soc_variance);
}
