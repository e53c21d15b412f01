#include "estimation/health/window_fit.h"
#include "model/equations.h"

#define ROUGH_SHARE 0.3  /* of the curve's error, too narrow for the knots to follow */
#define BRANCH_SHARE 0.3 /* of the curve's error, that may be hysteresis which the file lacks */
#define END_WEIGHT 2e5   /* on the square of an SOC beyond 0..1 */
#define END_SOC 0.15
#define NUDGE 0.002
#define SLOPE_SPAN 0.004
#define SOFT_LIMIT 2.0 /* errors beyond this many standard deviations cost in a line */

enum { CHUNK_ROWS = 32, PARTS = 4 };
enum { NEGATIVE, POSITIVE };
enum { BELOW, MIDDLE, ABOVE, SIDES };

#define FOR_EACH_ROW FOR_EACH_CELL

typedef double column[CHUNK_ROWS];

/* Consecutive rows of one cell, as an array for each quantity, so that they are worked on as vectors. */
typedef struct {
    /* From `take_row`. */
    column voltage_v, current_a, inside_c, hours, counted_ah, cathode_ah, variance_v2;
    column lead_ah[2], lag_a[BMS_LAGS], branch, unknown_branch, warmth_k, ohmic_v;
    /* From `place_row`. All but `surface` are held to the ends of their tables. */
    column surface[2], theta[2][SIDES], soc, knot, knot_share;
    /* From `row_residual`. `by` is the gradient of the error. */
    column error_v, weight, cost, knot_v, by[BMS_FIT_UNKNOWNS];
} row_chunk;

BMS_INLINE double cathode_ah(const bms_balance *balance, const bms_window_row *row, const bms_window_row *last,
                             const double *unknown)
{
    return unknown[BMS_FIT_THETA_P] * balance->positive_ah +
           (1.0 + unknown[BMS_FIT_GAIN]) * (row->charge_ah - last->charge_ah) -
           unknown[BMS_FIT_OFFSET] * (row->time_s - last->time_s) / SECONDS_PER_HOUR;
}

BMS_INLINE void take_row(const bms_tuning *tuning, const bms_balance *balance, const bms_window_row *row,
                         const bms_window_row *last, bms_window_reading reading, const double *unknown,
                         row_chunk *chunk, int at)
{
    const bms_operating_point *operating = &row->operating;
    chunk->voltage_v[at] = reading.voltage_v;
    chunk->current_a[at] = reading.current_a;
    chunk->inside_c[at] = reading.inside_c;
    chunk->hours[at] = (row->time_s - last->time_s) / SECONDS_PER_HOUR;
    chunk->counted_ah[at] = row->charge_ah - last->charge_ah;
    chunk->cathode_ah[at] = cathode_ah(balance, row, last, unknown);
    chunk->lead_ah[NEGATIVE][at] = operating->lead_n_ah;
    chunk->lead_ah[POSITIVE][at] = operating->lead_p_ah;
    FOR_RANGE(lag, 0, BMS_LAGS)
        chunk->lag_a[lag][at] = operating->lag_a[lag];
    chunk->branch[at] = operating->hysteresis_branch;
    chunk->unknown_branch[at] = operating->hysteresis_factor * row->unsettled;
    chunk->warmth_k[at] = operating->warmth_k;
    chunk->ohmic_v[at] = tuning->ohmic_ohm * operating->resistance_factor * chunk->current_a[at];
    chunk->variance_v2[at] =
        square(tuning->voltage_noise_v) + square(ROUGH_SHARE * over_soc(tuning->ocv_error_v, row->soc)) +
        square(operating->error_factor) *
            (square(tuning->fast_error * chunk->ohmic_v[at]) + square(tuning->drop_error * operating->lagged_v));
}

/* Apart from `row_residual`, because a compiler that sees a clamp feed a look-up turns it into branches. */
BMS_INLINE void place_row(const bms_balance *balance, const double *unknown, row_chunk *chunk, int at)
{
    double held_ah = chunk->cathode_ah[at], lead = 1.0 + unknown[BMS_FIT_DIFFUSION];
    chunk->surface[NEGATIVE][at] =
        (balance->lithium_ah - held_ah - lead * chunk->lead_ah[NEGATIVE][at]) / balance->negative_ah;
    chunk->surface[POSITIVE][at] = (held_ah + lead * chunk->lead_ah[POSITIVE][at]) / balance->positive_ah;
    FOR_RANGE(which, 0, 2)
        FOR_RANGE(side, 0, SIDES)
            chunk->theta[which][side][at] = clamp(chunk->surface[which][at] + (side - MIDDLE) * SLOPE_SPAN, 0.0, 1.0);
    double soc = (balance->theta_p_empty * balance->positive_ah - held_ah) / balance->capacity_ah;
    chunk->soc[at] = clamp(soc, 0.0, 1.0);
    chunk->knot[at] = clamp(soc, 0.0, 1.0 - 1e-9) * (BMS_CURVE_KNOTS - 1);
    /* Empty is where the curve reaches the lower limit, so there it has no error. */
    chunk->knot_share[at] = square(clamp(soc / END_SOC, 0.0, 1.0));
}

/* `lookup` for an x within 0..1. */
BMS_INLINE double table_at(const double *table, int points, double x)
{
    int index = (int)(x * ((points - 1) * (1.0 - 0x1p-40)));
    return between(table, index, x * (points - 1) - index);
}

BMS_INLINE double at_soc(const double *table, double soc) { return table_at(table, BMS_SOC_POINTS, soc); }

BMS_INLINE double potential_v(const bms_model *model, const row_chunk *chunk, int which, int side, int at)
{
    double theta = chunk->theta[which][side][at], wanted = chunk->surface[which][at] + (side - MIDDLE) * SLOPE_SPAN;
    const bms_electrode *electrode = which == NEGATIVE ? &model->negative : &model->positive;
    return table_at(electrode->ocp_v, BMS_OCP_POINTS, theta) - EXHAUSTED_V * (wanted - theta);
}

BMS_INLINE double slope_v(const bms_model *model, const row_chunk *chunk, int which, int at)
{
    return (potential_v(model, chunk, which, ABOVE, at) - potential_v(model, chunk, which, BELOW, at)) *
           (0.5 / SLOPE_SPAN);
}

/* The error of the model's voltage at one row, and its gradient, but for that by the curve's knots. */
BMS_INLINE void row_residual(const bms_model *model, const bms_tuning *tuning, const bms_balance *balance,
                             const double *unknown, double noise, row_chunk *chunk, int at)
{
    double current_a = chunk->current_a[at], soc = chunk->soc[at], knot = chunk->knot[at];
    double per_ah_n = 1.0 / balance->negative_ah, per_ah_p = 1.0 / balance->positive_ah;
    double surface_n = chunk->surface[NEGATIVE][at], surface_p = chunk->surface[POSITIVE][at];

    rates rate = rates_at(model, chunk->inside_c[at]);
    double prompt_v = prompt_drop_v(rate, current_a, at_soc(model->ohmic_ohm, soc), surface_n, surface_p,
                                    1.0 / unknown[BMS_FIT_NEGATIVE], 1.0 / unknown[BMS_FIT_POSITIVE]);
    double lagged_v = 0.0, half_lagged_v = 0.0;
    FOR_RANGE(lag, 0, BMS_LAGS) {
        lagged_v += at_soc(model->lag_ohm[lag], soc) * chunk->lag_a[lag][at];
        half_lagged_v += over_soc(model->lag_ohm[lag], 0.5) * chunk->lag_a[lag][at];
    }
    double slope_n_v = slope_v(model, chunk, NEGATIVE, at), slope_p_v = slope_v(model, chunk, POSITIVE, at);
    double hysteresis_v = at_soc(model->hysteresis_v, soc), curve_error_v = at_soc(tuning->ocv_error_v, soc);
    double drive = current_a * rate.negative_per_a, kinetic_v = rate.kinetic_v * drive / sqrt(1.0 + square(drive));

    column *by = chunk->by;
    chunk->knot_v[at] = curve_error_v * chunk->knot_share[at];
    by[BMS_FIT_OHMIC][at] = -chunk->ohmic_v[at];
    /* As at half charge: scaling the steep rise near empty would let resistance stand in for capacity. */
    by[BMS_FIT_LAGGED][at] = -half_lagged_v;
    by[BMS_FIT_HYSTERESIS][at] = sqrt(square(hysteresis_v) + square(curve_error_v)) * (chunk->branch[at] - 1.0);
    by[BMS_FIT_BRANCH][at] =
        sqrt(square(hysteresis_v) + square(BRANCH_SHARE * curve_error_v)) * chunk->unknown_branch[at];
    by[BMS_FIT_BIAS][at] = 1.0;
    double voltage_v = potential_v(model, chunk, POSITIVE, MIDDLE, at) -
                       potential_v(model, chunk, NEGATIVE, MIDDLE, at) + hysteresis_v * chunk->branch[at] +
                       at_soc(model->entropy_v_per_k, soc) * chunk->warmth_k[at] - prompt_v - lagged_v +
                       chunk->knot_v[at] * between(unknown + BMS_FIT_CURVE, (int)knot, knot - (int)knot);
    FOR_RANGE(i, BMS_FIT_OHMIC, BMS_FIT_UNKNOWNS)
        if (i != BMS_FIT_DIFFUSION)
            voltage_v += by[i][at] * unknown[i];

    double by_cathode_ah = slope_p_v * per_ah_p + slope_n_v * per_ah_n;
    by[BMS_FIT_NEGATIVE][at] = (slope_n_v * surface_n + kinetic_v) / unknown[BMS_FIT_NEGATIVE];
    by[BMS_FIT_POSITIVE][at] =
        (by_cathode_ah * unknown[BMS_FIT_THETA_P] - slope_p_v * surface_p * per_ah_p) * model->fresh.positive_ah;
    by[BMS_FIT_LITHIUM][at] = -slope_n_v * per_ah_n * model->fresh.lithium_ah;
    by[BMS_FIT_THETA_P][at] = by_cathode_ah * balance->positive_ah;
    by[BMS_FIT_OFFSET][at] = -by_cathode_ah * chunk->hours[at];
    by[BMS_FIT_GAIN][at] = by_cathode_ah * chunk->counted_ah[at];
    by[BMS_FIT_DIFFUSION][at] =
        slope_p_v * per_ah_p * chunk->lead_ah[POSITIVE][at] + slope_n_v * per_ah_n * chunk->lead_ah[NEGATIVE][at];

    double error_v = voltage_v - chunk->voltage_v[at], per_v2 = 1.0 / (chunk->variance_v2[at] * noise);
    double root = sqrt(1.0 + square(error_v / SOFT_LIMIT) * per_v2);
    chunk->error_v[at] = error_v;
    chunk->weight[at] = per_v2 / root;
    chunk->cost[at] = 2.0 * square(SOFT_LIMIT) * (root - 1.0);
}

/* The order of the sum is spelt out, so that it runs as a vector and is the same on every processor. */
BMS_INLINE double dot(const column a, const column b)
{
    double sums[PARTS] = {0};
    _Pragma("GCC unroll 1") for (int part = 0; part < PARTS; part++) FOR_RANGE(group, 0, CHUNK_ROWS / PARTS)
        sums[part] += a[group * PARTS + part] * b[group * PARTS + part];
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

/* Of the information it fills only the upper triangle. */
BMS_INLINE void add_chunk(bms_normal *normal, row_chunk *chunk, int count)
{
    int near[BMS_FIT_UNKNOWNS] = {0}, used[BMS_FIT_UNKNOWNS], used_count = 0;
    memset(&chunk->by[BMS_FIT_CURVE], 0, BMS_CURVE_KNOTS * sizeof(column));
    for (int at = 0; at < count; at++) {
        int knot = (int)chunk->knot[at];
        chunk->by[BMS_FIT_CURVE + knot][at] = chunk->knot_v[at] * (1.0 - (chunk->knot[at] - knot));
        chunk->by[BMS_FIT_CURVE + knot + 1][at] = chunk->knot_v[at] * (chunk->knot[at] - knot);
        near[BMS_FIT_CURVE + knot] = near[BMS_FIT_CURVE + knot + 1] = 1;
        normal->cost += chunk->cost[at];
    }
    for (int at = count; at < CHUNK_ROWS; at++)
        chunk->weight[at] = 0.0;
    normal->samples += count;
    for (int i = 0; i < BMS_FIT_UNKNOWNS; i++)
        if (near[i] || i < BMS_FIT_CURVE || i >= BMS_FIT_LASTING)
            used[used_count++] = i;
    for (int first = 0; first < used_count; first++) {
        int i = used[first];
        column weighted;
        FOR_EACH_ROW(at, CHUNK_ROWS)
            weighted[at] = chunk->weight[at] * chunk->by[i][at];
        normal->gradient[i] += dot(weighted, chunk->error_v);
        for (int second = first; second < used_count; second++)
            normal->information[i][used[second]] += dot(weighted, chunk->by[used[second]]);
    }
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

BMS_INLINE void cell_normal(const bms_model *model, const bms_tuning *tuning, const bms_window_row *rows, int row_count,
                            const bms_window_reading *readings, int stride, const double *unknown, double noise,
                            bms_normal *normal)
{
    const bms_balance balance =
        balance_with(model, unknown[BMS_FIT_NEGATIVE], unknown[BMS_FIT_POSITIVE], unknown[BMS_FIT_LITHIUM]);
    const bms_window_row *last = &rows[row_count - 1], *emptiest = NULL, *fullest = NULL;
    double most_ah = -INFINITY, least_ah = INFINITY;
    row_chunk chunk = {0};
    memset(normal, 0, sizeof *normal);
    for (int index = 0; index < row_count;) {
        int count = 0;
        for (; index < row_count && count < CHUNK_ROWS; index++) {
            bms_window_reading reading = readings[index * stride];
            if (isnan(reading.voltage_v))
                continue;
            take_row(tuning, &balance, &rows[index], last, reading, unknown, &chunk, count);
            double held_ah = chunk.cathode_ah[count++];
            if (reading.voltage_v >= model->v_min && held_ah > most_ah) {
                most_ah = held_ah;
                emptiest = &rows[index];
            }
            if (reading.voltage_v <= model->v_full && held_ah < least_ah) {
                least_ah = held_ah;
                fullest = &rows[index];
            }
        }
        FOR_EACH_ROW(at, count)
            place_row(&balance, unknown, &chunk, at);
        FOR_EACH_ROW(at, count)
            row_residual(model, tuning, &balance, unknown, noise, &chunk, at);
        add_chunk(normal, &chunk, count);
    }
    for (int i = 0; i < BMS_FIT_UNKNOWNS; i++)
        for (int j = 0; j < i; j++)
            normal->information[i][j] = normal->information[j][i];
    if (emptiest)
        keep_in_window(model, &balance, emptiest, last, unknown, 1, normal);
    if (fullest)
        keep_in_window(model, &balance, fullest, last, unknown, 0, normal);
}

BMS_VECTORISED void bms_window_normals(const bms_model *model, const bms_tuning *tuning, const bms_window_row *rows,
                                       int row_count, const bms_window_reading *readings, int cells,
                                       const double *unknowns, const double *noise, bms_normal *normals)
{
    for (int cell = 0; cell < cells; cell++)
        if (noise[cell] > 0.0)
            cell_normal(model, tuning, rows, row_count, readings + cell, cells, unknowns + cell * BMS_FIT_UNKNOWNS,
                        noise[cell], &normals[cell]);
}
