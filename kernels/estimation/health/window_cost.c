/* The least-squares terms of the electrode model over one cell's window. */
#include "estimation/health/window_fit.h"
#include "model/equations.h"

#define ROUGH_SHARE 0.3  /* of the curve's error, too narrow for the knots to follow */
#define BRANCH_SHARE 0.3 /* of the curve's error, that may be hysteresis which the file lacks */
#define END_WEIGHT 2e5   /* on the square of an SOC beyond 0..1 */
#define END_SOC 0.15
#define NUDGE 0.002
#define SLOPE_SPAN 0.004
#define SOFT_LIMIT 2.0 /* errors beyond this many standard deviations cost in a line */

enum { PARTS = 4 };
enum { NEGATIVE, POSITIVE };
enum { BELOW, MIDDLE, ABOVE, SIDES };
enum { FULL, EMPTY };
_Static_assert(BMS_WINDOW_CHUNKS *BMS_CHUNK_ROWS == BMS_WINDOW_ROWS, "the chunks hold a window");

/* A short chunk is filled up to whole vectors with copies of its last row, which have no weight. */
BMS_INLINE int padded(const bms_window_chunk *chunk) { return (chunk->count + PARTS - 1) & -PARTS; }

#define FOR_EACH_ROW(at, chunk) FOR_EACH_CELL(at, padded(chunk))

BMS_INLINE void take_row(const bms_tuning *tuning, const bms_window_row *row, const bms_window_row *last,
                         bms_window_reading reading, bms_window_chunk *chunk, int at)
{
    const bms_operating_point *operating = &row->operating;
    double ohmic_v = tuning->ohmic_ohm * operating->resistance_factor * reading.current_a;
    chunk->voltage_v[at] = reading.voltage_v;
    chunk->ohmic_a[at] = reading.current_a;
    chunk->kinetic_v[at] = reading.inside_c; /* `find_rates` turns these two into what they are named */
    chunk->hours[at] = (row->time_s - last->time_s) * (1.0 / SECONDS_PER_HOUR);
    chunk->counted_ah[at] = row->charge_ah - last->charge_ah;
    chunk->lead_ah[NEGATIVE][at] = operating->lead_n_ah;
    chunk->lead_ah[POSITIVE][at] = operating->lead_p_ah;
    FOR_RANGE(lag, 0, BMS_LAGS)
        chunk->lag_a[lag][at] = operating->lag_a[lag];
    chunk->branch[at] = operating->hysteresis_branch;
    chunk->unknown_branch[at] = operating->hysteresis_factor * row->unsettled;
    chunk->warmth_k[at] = operating->warmth_k;
    chunk->by[BMS_FIT_OHMIC][at] = -ohmic_v;
    chunk->per_v2[at] =
        1.0 / (square(tuning->voltage_noise_v) + square(ROUGH_SHARE * over_soc(tuning->ocv_error_v, row->soc)) +
               square(operating->error_factor) *
                   (square(tuning->fast_error * ohmic_v) + square(tuning->drop_error * operating->lagged_v)));
}

BMS_INLINE void find_rates(const bms_model *restrict model, bms_window_chunk *restrict chunk)
{
    double half_ohm[BMS_LAGS];
    FOR_RANGE(lag, 0, BMS_LAGS)
        half_ohm[lag] = over_soc(model->lag_ohm[lag], 0.5);
    FOR_EACH_ROW(at, chunk) {
        rates rate = rates_at(model, chunk->kinetic_v[at]);
        double current_a = chunk->ohmic_a[at], drive = current_a * rate.negative_per_a, half_lagged_v = 0.0;
        chunk->drive[NEGATIVE][at] = drive;
        chunk->drive[POSITIVE][at] = current_a * rate.positive_per_a;
        chunk->kinetic_v[at] = rate.kinetic_v;
        chunk->anode_kinetic_v[at] = rate.kinetic_v * drive / sqrt(1.0 + square(drive));
        chunk->ohmic_a[at] = current_a * rate.ohmic;
        FOR_RANGE(lag, 0, BMS_LAGS)
            half_lagged_v += half_ohm[lag] * chunk->lag_a[lag][at];
        /* As at half charge: scaling the steep rise near empty would let resistance stand in for capacity. */
        chunk->by[BMS_FIT_LAGGED][at] = -half_lagged_v;
        chunk->by[BMS_FIT_BIAS][at] = 1.0;
    }
}

BMS_VECTORISED void bms_window_take(const bms_model *model, const bms_tuning *tuning, const bms_window_row *rows,
                                    int row_count, const bms_window_reading *readings, int stride,
                                    bms_window_work *work)
{
    work->chunk_count = 0;
    for (int index = 0, taken = 0; index < row_count;) {
        bms_window_chunk *chunk = &work->chunks[work->chunk_count];
        for (chunk->count = 0; index < row_count && chunk->count < BMS_CHUNK_ROWS; index++)
            if (!isnan(readings[index * stride].voltage_v))
                take_row(tuning, &rows[taken = index], &rows[row_count - 1], readings[index * stride], chunk,
                         chunk->count++);
        for (int at = chunk->count; at < padded(chunk); at++)
            take_row(tuning, &rows[taken], &rows[row_count - 1], readings[taken * stride], chunk, at);
        find_rates(model, chunk);
        work->chunk_count += chunk->count > 0;
    }
}

/* Where a chunk's rows lie. All but the first two are held to the ends of their tables. */
typedef struct {
    bms_column cathode_ah, surface[2], theta[2][SIDES], soc, knot, knot_share, knot_v;
} places;

/* Apart from `row_residual`, because a compiler that sees a clamp feed a look-up turns it into branches. */
BMS_INLINE void place_row(const bms_balance *balance, const double *unknown, const bms_window_chunk *chunk,
                          places *place, int at)
{
    double held_ah = place->cathode_ah[at] = unknown[BMS_FIT_THETA_P] * balance->positive_ah +
                                             (1.0 + unknown[BMS_FIT_GAIN]) * chunk->counted_ah[at] -
                                             unknown[BMS_FIT_OFFSET] * chunk->hours[at];
    double lead = 1.0 + unknown[BMS_FIT_DIFFUSION];
    place->surface[NEGATIVE][at] =
        (balance->lithium_ah - held_ah - lead * chunk->lead_ah[NEGATIVE][at]) * (1.0 / balance->negative_ah);
    place->surface[POSITIVE][at] = (held_ah + lead * chunk->lead_ah[POSITIVE][at]) * (1.0 / balance->positive_ah);
    FOR_RANGE(which, 0, 2)
        FOR_RANGE(side, 0, SIDES)
            place->theta[which][side][at] = clamp(place->surface[which][at] + (side - MIDDLE) * SLOPE_SPAN, 0.0, 1.0);
    double soc = (balance->theta_p_empty * balance->positive_ah - held_ah) * (1.0 / balance->capacity_ah);
    place->soc[at] = clamp(soc, 0.0, 1.0);
    place->knot[at] = clamp(soc, 0.0, 1.0 - 1e-9) * (BMS_CURVE_KNOTS - 1);
    /* Empty is where the curve reaches the lower limit, so there it has no error. */
    place->knot_share[at] = square(clamp(soc * (1.0 / END_SOC), 0.0, 1.0));
}

/* `lookup` for an x within 0..1. */
BMS_INLINE double table_at(const double *table, int points, double x)
{
    int index = (int)(x * ((points - 1) * (1.0 - 0x1p-40)));
    return between(table, index, x * (points - 1) - index);
}

BMS_INLINE double at_soc(const double *table, double soc) { return table_at(table, BMS_SOC_POINTS, soc); }

BMS_INLINE double potential_v(const bms_model *model, const places *place, int which, int side, int at)
{
    double theta = place->theta[which][side][at], wanted = place->surface[which][at] + (side - MIDDLE) * SLOPE_SPAN;
    const bms_electrode *electrode = which == NEGATIVE ? &model->negative : &model->positive;
    return table_at(electrode->ocp_v, BMS_OCP_POINTS, theta) - EXHAUSTED_V * (wanted - theta);
}

BMS_INLINE double slope_v(const bms_model *model, const places *place, int which, int at)
{
    return (potential_v(model, place, which, ABOVE, at) - potential_v(model, place, which, BELOW, at)) *
           (0.5 / SLOPE_SPAN);
}

/* The error of the model's voltage at one row, and its gradient, but for that by the curve's knots. */
BMS_INLINE void row_residual(const bms_model *model, const bms_tuning *tuning, const bms_balance *balance,
                             const double *unknown, bms_window_chunk *chunk, places *place, int at)
{
    double soc = place->soc[at], knot = place->knot[at];
    double per_ah_n = 1.0 / balance->negative_ah, per_ah_p = 1.0 / balance->positive_ah;
    double gain_n = 1.0 / unknown[BMS_FIT_NEGATIVE], gain_p = 1.0 / unknown[BMS_FIT_POSITIVE];
    double surface_n = place->surface[NEGATIVE][at], surface_p = place->surface[POSITIVE][at];

    double drop_v = at_soc(model->ohmic_ohm, soc) * chunk->ohmic_a[at] +
                    chunk->kinetic_v[at] * both_kinetics(gain_n * chunk->drive[NEGATIVE][at], surface_n,
                                                         gain_p * chunk->drive[POSITIVE][at], surface_p);
    FOR_RANGE(lag, 0, BMS_LAGS)
        drop_v += at_soc(model->lag_ohm[lag], soc) * chunk->lag_a[lag][at];
    double slope_n_v = slope_v(model, place, NEGATIVE, at), slope_p_v = slope_v(model, place, POSITIVE, at);
    double hysteresis_v = at_soc(model->hysteresis_v, soc), curve_error_v = at_soc(tuning->ocv_error_v, soc);

    bms_column *by = chunk->by;
    place->knot_v[at] = curve_error_v * place->knot_share[at];
    by[BMS_FIT_HYSTERESIS][at] = sqrt(square(hysteresis_v) + square(curve_error_v)) * (chunk->branch[at] - 1.0);
    by[BMS_FIT_BRANCH][at] =
        sqrt(square(hysteresis_v) + square(BRANCH_SHARE * curve_error_v)) * chunk->unknown_branch[at];
    double voltage_v = potential_v(model, place, POSITIVE, MIDDLE, at) -
                       potential_v(model, place, NEGATIVE, MIDDLE, at) + hysteresis_v * chunk->branch[at] +
                       at_soc(model->entropy_v_per_k, soc) * chunk->warmth_k[at] - drop_v +
                       place->knot_v[at] * between(unknown + BMS_FIT_CURVE, (int)knot, knot - (int)knot);
    FOR_RANGE(i, BMS_FIT_OHMIC, BMS_FIT_UNKNOWNS)
        if (i != BMS_FIT_DIFFUSION)
            voltage_v += by[i][at] * unknown[i];
    chunk->error_v[at] = voltage_v - chunk->voltage_v[at];

    double by_cathode_ah = slope_p_v * per_ah_p + slope_n_v * per_ah_n;
    by[BMS_FIT_NEGATIVE][at] = (slope_n_v * surface_n + chunk->anode_kinetic_v[at]) * gain_n;
    by[BMS_FIT_POSITIVE][at] =
        (by_cathode_ah * unknown[BMS_FIT_THETA_P] - slope_p_v * surface_p * per_ah_p) * model->fresh.positive_ah;
    by[BMS_FIT_LITHIUM][at] = -slope_n_v * per_ah_n * model->fresh.lithium_ah;
    by[BMS_FIT_THETA_P][at] = by_cathode_ah * balance->positive_ah;
    by[BMS_FIT_OFFSET][at] = -by_cathode_ah * chunk->hours[at];
    by[BMS_FIT_GAIN][at] = by_cathode_ah * chunk->counted_ah[at];
    by[BMS_FIT_DIFFUSION][at] =
        slope_p_v * per_ah_p * chunk->lead_ah[POSITIVE][at] + slope_n_v * per_ah_n * chunk->lead_ah[NEGATIVE][at];
}

BMS_INLINE void spread_over_knots(bms_window_chunk *restrict chunk, const places *restrict place)
{
    int first = BMS_CURVE_KNOTS, last = 0;
    FOR_EACH_ROW(at, chunk) {
        int knot = (int)place->knot[at];
        first = knot < first ? knot : first;
        last = knot > last ? knot : last;
    }
    chunk->first_knot = first;
    chunk->last_knot = last + 1;
    for (int knot = first; knot <= last + 1; knot++)
        FOR_EACH_ROW(at, chunk)
            chunk->by[BMS_FIT_CURVE + knot][at] = place->knot_v[at] * larger(1.0 - fabs(place->knot[at] - knot), 0.0);
}

/* The row that lies furthest past one end of the cell's range. */
typedef struct {
    double beyond_ah, hours, counted_ah;
} excess;

BMS_INLINE double end_ah(const bms_balance *balance, int end)
{
    return (end == EMPTY ? balance->theta_p_empty : balance->theta_p_full) * balance->positive_ah;
}

/* A cell that stayed within its voltage limits stayed between empty and full, however wrong its curve may be. */
BMS_INLINE void find_excess(const bms_model *model, const bms_balance *balance, const bms_window_chunk *chunk,
                            const places *place, int end, excess *worst)
{
    /* The knots already tell whether any row is near that end. */
    if (end == EMPTY ? chunk->first_knot > 0 : chunk->last_knot < BMS_CURVE_KNOTS - 1)
        return;
    for (int at = 0; at < chunk->count; at++) {
        double beyond_ah = place->cathode_ah[at] - end_ah(balance, end), voltage_v = chunk->voltage_v[at];
        if (end == EMPTY ? beyond_ah > worst->beyond_ah && voltage_v >= model->v_min
                         : beyond_ah < worst->beyond_ah && voltage_v <= model->v_full)
            *worst = (excess){beyond_ah, chunk->hours[at], chunk->counted_ah[at]};
    }
}

static void linearise_excess(const bms_model *model, const bms_balance *balance, const double *unknown, excess worst,
                             int end, bms_window_work *work)
{
    double per_ah = sqrt(END_WEIGHT) / model->fresh.capacity_ah, *by = work->beyond_by[end];
    work->beyond[end] = per_ah * worst.beyond_ah;
    if (worst.beyond_ah == 0.0)
        return;
    memset(by, 0, sizeof work->beyond_by[end]);
    by[BMS_FIT_POSITIVE] = per_ah * unknown[BMS_FIT_THETA_P] * model->fresh.positive_ah;
    by[BMS_FIT_THETA_P] = per_ah * balance->positive_ah;
    by[BMS_FIT_OFFSET] = -per_ah * worst.hours;
    by[BMS_FIT_GAIN] = per_ah * worst.counted_ah;
    for (int amount = BMS_FIT_NEGATIVE; amount <= BMS_FIT_LITHIUM; amount++) {
        double moved[] = {unknown[BMS_FIT_NEGATIVE], unknown[BMS_FIT_POSITIVE], unknown[BMS_FIT_LITHIUM]};
        moved[amount] += NUDGE;
        bms_balance other = balance_with(model, moved[0], moved[1], moved[2]);
        by[amount] -= per_ah * (end_ah(&other, end) - end_ah(balance, end)) / NUDGE;
    }
}

BMS_VECTORISED void bms_window_linearise(const bms_model *restrict model, const bms_tuning *restrict tuning,
                                         const double *restrict unknown, bms_window_work *restrict work)
{
    const bms_balance balance =
        balance_with(model, unknown[BMS_FIT_NEGATIVE], unknown[BMS_FIT_POSITIVE], unknown[BMS_FIT_LITHIUM]);
    excess worst[2] = {0};
    for (bms_window_chunk *chunk = work->chunks; chunk < work->chunks + work->chunk_count; chunk++) {
        places place;
        FOR_EACH_ROW(at, chunk)
            place_row(&balance, unknown, chunk, &place, at);
        FOR_EACH_ROW(at, chunk)
            row_residual(model, tuning, &balance, unknown, chunk, &place, at);
        spread_over_knots(chunk, &place);
        FOR_RANGE(end, 0, 2)
            find_excess(model, &balance, chunk, &place, end, &worst[end]);
    }
    for (int end = 0; end < 2; end++)
        linearise_excess(model, &balance, unknown, worst[end], end, work);
}

/* Adds `weighted` times each of four columns to `sums`, whose order is spelt out, so that they run as vectors and are
 * the same on every processor. */
typedef double parts __attribute__((vector_size(PARTS * sizeof(double)), aligned(sizeof(double)), may_alias));

BMS_INLINE void four_dots(const double *weighted, const double *const *columns, int rows, double *sums)
{
    parts sum[4] = {0};
    for (int at = 0; at < rows; at += PARTS)
        FOR_RANGE(which, 0, 4)
            sum[which] += *(const parts *)(weighted + at) * *(const parts *)(columns[which] + at);
    FOR_RANGE(which, 0, 4)
        sums[which] = (sum[which][0] + sum[which][2]) + (sum[which][1] + sum[which][3]);
}

/* Of the information it fills only the upper triangle. */
BMS_INLINE void add_chunk(const bms_window_chunk *restrict chunk, double noise, double votes,
                          bms_normal *restrict normal)
{
    bms_column weight, cost, weighted;
    FOR_EACH_ROW(at, chunk) {
        double per_v2 = chunk->per_v2[at] * (1.0 / noise);
        double root = sqrt(1.0 + square(chunk->error_v[at] / SOFT_LIMIT) * per_v2);
        weight[at] = votes * per_v2 / root;
        cost[at] = votes * 2.0 * square(SOFT_LIMIT) * (root - 1.0);
    }
    for (int at = 0; at < chunk->count; at++)
        normal->cost += cost[at];
    for (int at = chunk->count; at < padded(chunk); at++)
        weight[at] = 0.0;
    normal->samples += votes * chunk->count;

    int used[BMS_FIT_UNKNOWNS], count = 0;
    const double *columns[BMS_FIT_UNKNOWNS + 4];
    for (int i = 0; i < BMS_FIT_UNKNOWNS; i++)
        if (i < BMS_FIT_CURVE || i >= BMS_FIT_LASTING || within(i - BMS_FIT_CURVE, chunk->first_knot, chunk->last_knot))
            columns[count] = chunk->by[used[count] = i], count++;
    FOR_RANGE(spare, 0, 4)
        columns[count + spare] = chunk->error_v;
    for (int first = 0; first < count; first++) {
        double sums[BMS_FIT_UNKNOWNS + 4];
        FOR_EACH_ROW(at, chunk)
            weighted[at] = weight[at] * columns[first][at];
        for (int second = first; second <= count; second += 4)
            four_dots(weighted, columns + second, padded(chunk), sums + second);
        for (int second = first; second < count; second++)
            normal->information[used[first]][used[second]] += sums[second];
        normal->gradient[used[first]] += sums[count];
    }
}

BMS_VECTORISED void bms_window_weigh(const bms_window_work *work, double noise, double votes, bms_normal *normal)
{
    memset(normal, 0, sizeof *normal);
    for (int index = 0; index < work->chunk_count; index++)
        add_chunk(&work->chunks[index], noise, votes, normal);
    for (int end = 0; end < 2; end++) {
        const double beyond = work->beyond[end], *by = work->beyond_by[end];
        normal->cost += votes * square(beyond);
        for (int i = 0; beyond != 0.0 && i < BMS_FIT_UNKNOWNS; i++) {
            normal->gradient[i] += votes * by[i] * beyond;
            for (int j = i; j < BMS_FIT_UNKNOWNS; j++)
                normal->information[i][j] += votes * by[i] * by[j];
        }
    }
    for (int i = 0; i < BMS_FIT_UNKNOWNS; i++)
        for (int j = 0; j < i; j++)
            normal->information[i][j] = normal->information[j][i];
}
