#include "window.h"
#include "model_terms.h"

#define ROUGH_SHARE 0.3 /* of the curve's error, too narrow for the knots to follow */
#define END_WEIGHT 2e5  /* on the square of an SOC beyond 0..1 */
#define END_SOC 0.15
#define NUDGE 0.002
#define SLOPE_SPAN 0.004
#define SOFT_LIMIT 2.0 /* errors beyond this many standard deviations cost in a line */

static double slope_v(const bms_electrode *electrode, double theta)
{
    return (ocp_v(electrode, theta + SLOPE_SPAN) - ocp_v(electrode, theta - SLOPE_SPAN)) * (0.5 / SLOPE_SPAN);
}

static double cathode_ah(const bms_balance *balance, const bms_window_row *row, const bms_window_row *last,
                         const double *unknown)
{
    return unknown[BMS_FIT_THETA_P] * balance->positive_ah +
           (1.0 + unknown[BMS_FIT_GAIN]) * (row->charge_ah - last->charge_ah) -
           unknown[BMS_FIT_OFFSET] * (row->time_s - last->time_s) / SECONDS_PER_HOUR;
}

/* The model's voltage at one row, its gradient, and the variance of its error. */
static double row_voltage_v(const bms_model *model, const bms_tuning *tuning, const bms_balance *balance,
                            const bms_window_row *row, const bms_window_row *last, bms_window_reading reading,
                            const double *unknown, double *by, double *variance_v2)
{
    const bms_moment *moment = &row->moment;
    double hours = (row->time_s - last->time_s) / SECONDS_PER_HOUR, current_a = reading.current_a;
    double counted_ah = row->charge_ah - last->charge_ah;
    double in_cathode_ah = cathode_ah(balance, row, last, unknown);
    double per_ah_n = 1.0 / balance->negative_ah, per_ah_p = 1.0 / balance->positive_ah;
    double lead = 1.0 + unknown[BMS_FIT_DIFFUSION];
    double surface_n = (balance->lithium_ah - in_cathode_ah - lead * moment->lead_n_ah) * per_ah_n;
    double surface_p = (in_cathode_ah + lead * moment->lead_p_ah) * per_ah_p;
    double soc = (balance->theta_p_empty * balance->positive_ah - in_cathode_ah) / balance->capacity_ah;

    rates rate = rates_at(model, reading.inside_c);
    double prompt_v = prompt_drop_v(rate, current_a, over_soc(model->ohmic_ohm, soc), surface_n, surface_p,
                                    1.0 / unknown[BMS_FIT_NEGATIVE], 1.0 / unknown[BMS_FIT_POSITIVE]);
    double lagged_v = lagged_drop_v(model, moment->lag_a, soc), hysteresis_v = over_soc(model->hysteresis_v, soc);
    double slope_n_v = slope_v(&model->negative, surface_n), slope_p_v = slope_v(&model->positive, surface_p);
    double curve_error_v = over_soc(tuning->ocv_error_v, soc);
    double drive = current_a * rate.negative_per_a;
    double knot = clamp(soc, 0.0, 1.0 - 1e-9) * (BMS_CURVE_KNOTS - 1),
           kinetic_v = rate.kinetic_v * drive / sqrt(1.0 + square(drive));

    memset(by, 0, BMS_FIT_UNKNOWNS * sizeof *by);
    /* Empty is where the curve reaches the lower limit, so there it has no error. */
    double knot_v = curve_error_v * square(clamp(soc / END_SOC, 0.0, 1.0));
    by[BMS_FIT_CURVE + (int)knot] = knot_v * (1.0 - (knot - (int)knot));
    by[BMS_FIT_CURVE + (int)knot + 1] = knot_v * (knot - (int)knot);
    by[BMS_FIT_OHMIC] = -tuning->ohmic_ohm * moment->resistance_factor * current_a;
    /* As at half charge: scaling the steep rise near empty would let resistance stand in for capacity. */
    by[BMS_FIT_LAGGED] = -lagged_drop_v(model, moment->lag_a, 0.5);
    by[BMS_FIT_HYSTERESIS] = hypot(hysteresis_v, curve_error_v) * (moment->hysteresis_branch - 1.0);
    by[BMS_FIT_BRANCH] = hypot(hysteresis_v, 0.3 * curve_error_v) * moment->hysteresis_factor * row->unsettled;
    by[BMS_FIT_BIAS] = 1.0;
    double voltage_v = ocp_v(&model->positive, surface_p) - ocp_v(&model->negative, surface_n) +
                       resting_shift_v(model, moment, soc) - prompt_v - lagged_v;
    for (int i = BMS_FIT_CURVE; i < BMS_FIT_UNKNOWNS; i++)
        voltage_v += by[i] * unknown[i];

    double by_cathode_ah = slope_p_v * per_ah_p + slope_n_v * per_ah_n;
    by[BMS_FIT_NEGATIVE] = (slope_n_v * surface_n + kinetic_v) / unknown[BMS_FIT_NEGATIVE];
    by[BMS_FIT_POSITIVE] =
        (by_cathode_ah * unknown[BMS_FIT_THETA_P] - slope_p_v * surface_p * per_ah_p) * model->fresh.positive_ah;
    by[BMS_FIT_LITHIUM] = -slope_n_v * per_ah_n * model->fresh.lithium_ah;
    by[BMS_FIT_THETA_P] = by_cathode_ah * balance->positive_ah;
    by[BMS_FIT_OFFSET] = -by_cathode_ah * hours;
    by[BMS_FIT_GAIN] = by_cathode_ah * counted_ah;
    by[BMS_FIT_DIFFUSION] = slope_p_v * per_ah_p * moment->lead_p_ah + slope_n_v * per_ah_n * moment->lead_n_ah;
    *variance_v2 = square(tuning->voltage_noise_v) + square(ROUGH_SHARE * over_soc(tuning->ocv_error_v, row->soc)) +
                   square(moment->doubt) *
                       (square(tuning->fast_error * moment->resistance_factor * tuning->ohmic_ohm * current_a) +
                        square(tuning->drop_error * moment->lagged_v));
    return voltage_v;
}

static void add_term(bms_normal *normal, const double *by, double weight, double error)
{
    for (int i = 0; i < BMS_FIT_UNKNOWNS; i++) {
        if (by[i] == 0.0)
            continue;
        normal->gradient[i] += weight * by[i] * error;
        for (int j = 0; j < BMS_FIT_UNKNOWNS; j++)
            normal->information[i][j] += weight * by[i] * by[j];
    }
}

/* A cell that stayed within its voltage limits stayed between empty and full, however wrong its curve may be. */
static void keep_in_window(const bms_model *model, const bms_balance *balance, const bms_window_row *row,
                           const bms_window_row *last, const double *unknown, int at_empty, bms_normal *normal)
{
    double end_ah = (at_empty ? balance->theta_p_empty : balance->theta_p_full) * balance->positive_ah;
    double beyond_ah = cathode_ah(balance, row, last, unknown) - end_ah;
    if (at_empty ? beyond_ah <= 0.0 : beyond_ah >= 0.0)
        return;
    double by[BMS_FIT_UNKNOWNS] = {
        [BMS_FIT_POSITIVE] = unknown[BMS_FIT_THETA_P] * model->fresh.positive_ah,
        [BMS_FIT_THETA_P] = balance->positive_ah,
        [BMS_FIT_OFFSET] = (last->time_s - row->time_s) / SECONDS_PER_HOUR,
        [BMS_FIT_GAIN] = row->charge_ah - last->charge_ah,
    };
    for (int amount = BMS_FIT_NEGATIVE; amount <= BMS_FIT_LITHIUM; amount++) {
        double moved[] = {unknown[BMS_FIT_NEGATIVE], unknown[BMS_FIT_POSITIVE], unknown[BMS_FIT_LITHIUM]};
        moved[amount] += NUDGE;
        bms_balance other = balance_with(model, moved[0], moved[1], moved[2]);
        by[amount] -= ((at_empty ? other.theta_p_empty : other.theta_p_full) * other.positive_ah - end_ah) / NUDGE;
    }
    double weight = END_WEIGHT / square(model->fresh.capacity_ah);
    normal->cost += weight * square(beyond_ah);
    add_term(normal, by, weight, beyond_ah);
}

static void cell_normal(const bms_model *model, const bms_tuning *tuning, const bms_window_row *rows, int row_count,
                        const bms_window_reading *readings, int stride, const double *unknown, double noise,
                        bms_normal *normal)
{
    bms_balance balance =
        balance_with(model, unknown[BMS_FIT_NEGATIVE], unknown[BMS_FIT_POSITIVE], unknown[BMS_FIT_LITHIUM]);
    const bms_window_row *last = &rows[row_count - 1], *emptiest = NULL, *fullest = NULL;
    memset(normal, 0, sizeof *normal);
    for (int index = 0; index < row_count; index++) {
        bms_window_reading reading = readings[index * stride];
        if (isnan(reading.voltage_v))
            continue;
        double by[BMS_FIT_UNKNOWNS], variance_v2;
        double error_v =
            row_voltage_v(model, tuning, &balance, &rows[index], last, reading, unknown, by, &variance_v2) -
            reading.voltage_v;
        double per_v2 = 1.0 / (variance_v2 * noise), root = sqrt(1.0 + square(error_v / SOFT_LIMIT) * per_v2);
        double weight = per_v2 / root;
        normal->cost += 2.0 * square(SOFT_LIMIT) * (root - 1.0);
        normal->votes += 1.0;
        add_term(normal, by, weight, error_v);

        double held_ah = cathode_ah(&balance, &rows[index], last, unknown);
        if (reading.voltage_v >= model->v_min && (!emptiest || held_ah > cathode_ah(&balance, emptiest, last, unknown)))
            emptiest = &rows[index];
        if (reading.voltage_v <= model->v_full && (!fullest || held_ah < cathode_ah(&balance, fullest, last, unknown)))
            fullest = &rows[index];
    }
    if (emptiest)
        keep_in_window(model, &balance, emptiest, last, unknown, 1, normal);
    if (fullest)
        keep_in_window(model, &balance, fullest, last, unknown, 0, normal);
}

void bms_window_normals(const bms_model *model, const bms_tuning *tuning, const bms_window_row *rows, int row_count,
                        const bms_window_reading *readings, int cells, const double *unknowns, const double *noise,
                        bms_normal *normals)
{
    for (int cell = 0; cell < cells; cell++)
        if (noise[cell] > 0.0)
            cell_normal(model, tuning, rows, row_count, readings + cell, cells, unknowns + cell * BMS_FIT_UNKNOWNS,
                        noise[cell], &normals[cell]);
}
