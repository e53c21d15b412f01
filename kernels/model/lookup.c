#include "model/lookup.h"

/* A value and its neighbour come in one load, and two such pairs are interpolated at once. */
typedef double pair __attribute__((vector_size(2 * sizeof(double))));

typedef struct {
    int index[BMS_LANES];
    bms_lanes share;
} places;

BMS_INLINE pair pair_at(const double *values)
{
    pair both;
    memcpy(&both, values, sizeof both);
    return both;
}

BMS_INLINE pair between_two(const double *table, const places *at, int cell)
{
    pair one = pair_at(table + at->index[cell]), other = pair_at(table + at->index[cell + 1]);
    pair below = {one[0], other[0]}, above = {one[1], other[1]};
    return below + pair_at(at->share + cell) * (above - below);
}

BMS_INLINE void store(double *values, pair both) { memcpy(values, &both, sizeof both); }

/* Two loops, because a compiler that sees a clamp feed a conversion turns it into branches. */
BMS_INLINE void find_places(const double *restrict x, int points, int count, places *restrict at)
{
    FOR_EACH_CELL(cell, count)
        at->share[cell] = clamp(x[cell] * (points - 1), 0.0, points - 1);
    FOR_EACH_CELL(cell, count) {
        at->index[cell] = (int)(at->share[cell] * (1.0 - 0x1p-40));
        at->share[cell] -= at->index[cell];
    }
    if (count % 2)
        at->share[count] = at->index[count] = 0;
}

BMS_VECTORISED void bms_look_up_soc(const bms_tick *restrict tick, const double *restrict soc, int count,
                                    soc_values *restrict terms)
{
    const bms_model *model = tick->model;
    const bms_tuning *tuning = tick->tuning;
    const bms_operating_point *operating = &tick->operating;
    places at;
    find_places(soc, BMS_SOC_POINTS, count, &at);
    for (int cell = 0; cell < count; cell += 2) {
#define AT(table) between_two(table, &at, cell)
        pair lagged_v = {0}, hysteresis_v = AT(model->hysteresis_v);
        FOR_RANGE(lag, 0, BMS_LAGS)
            lagged_v += AT(model->lag_ohm[lag]) * operating->lag_a[lag];
        store(terms->ohmic_ohm + cell, AT(model->ohmic_ohm));
        store(terms->lagged_v + cell, lagged_v);
        store(terms->hysteresis_v + cell, hysteresis_v);
        store(terms->shift_v + cell,
              hysteresis_v * operating->hysteresis_branch + AT(model->entropy_v_per_k) * operating->warmth_k);
        store(terms->ocv_error_v + cell, AT(tuning->ocv_error_v));
        store(terms->load_error + cell, AT(tuning->load_error));
        store(terms->slope_v + cell, AT(tuning->ocv_slope_v));
    }
}

BMS_INLINE void find_on_curve(const double *restrict theta, int count, places *restrict at,
                              double *restrict exhausted_v)
{
    FOR_EACH_CELL(cell, count)
        exhausted_v[cell] = -EXHAUSTED_V * (smaller(theta[cell], 0.0) + larger(theta[cell] - 1.0, 0.0));
    find_places(theta, BMS_OCP_POINTS, count, at);
}

BMS_INLINE void add_curve(const double *restrict table, const places *restrict at, int count,
                          double *restrict potential_v)
{
    for (int cell = 0; cell + 1 < count; cell += 2)
        store(potential_v + cell, pair_at(potential_v + cell) + between_two(table, at, cell));
    if (count % 2)
        potential_v[count - 1] += between_two(table, at, count - 1)[0];
}

BMS_VECTORISED void bms_look_up_ocp(const bms_electrode *electrode, const double *theta, int count, double *potential_v)
{
    places at;
    find_on_curve(theta, count, &at, potential_v);
    add_curve(electrode->ocp_v, &at, count, potential_v);
}

BMS_INLINE void look_up_three(const double *restrict table, int count, three_points *restrict points)
{
    places middle, above, below;
    bms_lanes theta_above, theta_below;
    FOR_EACH_CELL(cell, count) {
        theta_above[cell] = points->theta[cell] + points->step[cell];
        theta_below[cell] = points->theta[cell] - points->step[cell];
    }
    find_on_curve(points->theta, count, &middle, points->middle_v);
    find_on_curve(theta_above, count, &above, points->above_v);
    find_on_curve(theta_below, count, &below, points->below_v);
    add_curve(table, &middle, count, points->middle_v);
    add_curve(table, &above, count, points->above_v);
    add_curve(table, &below, count, points->below_v);
}

BMS_VECTORISED void bms_look_up_three(const bms_electrode *electrode, int count, three_points *points)
{
    /* With a constant count the loops unroll. */
    if (count == BMS_LANES)
        look_up_three(electrode->ocp_v, BMS_LANES, points);
    else
        look_up_three(electrode->ocp_v, count, points);
}
