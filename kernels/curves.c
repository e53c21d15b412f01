#include "curves_terms.h"

/* Two loops, because a compiler that sees a clamp feed a conversion turns it into branches. */
BMS_INLINE void find_places(const double *restrict x, int points, int count, int *restrict index,
                            double *restrict share)
{
    FOR_EACH_CELL(cell, count)
        share[cell] = clamp(x[cell] * (points - 1), 0.0, points - 1);
    FOR_EACH_CELL(cell, count) {
        index[cell] = (int)(share[cell] * (1.0 - 0x1p-40));
        share[cell] -= index[cell];
    }
}

BMS_VECTORISED void bms_look_up_soc(const bms_tick *restrict tick, const double *restrict soc, int count,
                                    soc_terms *restrict terms)
{
    const bms_model *model = tick->model;
    const bms_tuning *tuning = tick->tuning;
    const bms_moment moment = tick->moment;
    int index[BMS_LANES];
    bms_lanes share;
    find_places(soc, BMS_SOC_POINTS, count, index, share);
    FOR_EACH_CELL(cell, count) {
#define AT(table) between(table, index[cell], share[cell])
        double lagged_v = 0.0, hysteresis_v = AT(model->hysteresis_v);
        FOR_RANGE(lag, 0, BMS_LAGS)
            lagged_v += AT(model->lag_ohm[lag]) * moment.lag_a[lag];
        terms->ohmic_ohm[cell] = AT(model->ohmic_ohm);
        terms->lagged_v[cell] = lagged_v;
        terms->hysteresis_v[cell] = hysteresis_v;
        terms->shift_v[cell] = hysteresis_v * moment.hysteresis_branch + AT(model->entropy_v_per_k) * moment.warmth_k;
        terms->ocv_error_v[cell] = AT(tuning->ocv_error_v);
        terms->load_error[cell] = AT(tuning->load_error);
        terms->slope_v[cell] = AT(tuning->ocv_slope_v);
    }
}

BMS_INLINE void look_up_beside(const double *restrict table, const double *restrict theta, const double *restrict step,
                               double side, int count, double *restrict potential_v)
{
    int index[BMS_LANES];
    bms_lanes at, share;
    FOR_EACH_CELL(cell, count) {
        at[cell] = theta[cell] + side * step[cell];
        potential_v[cell] = -EXHAUSTED_V * (smaller(at[cell], 0.0) + larger(at[cell] - 1.0, 0.0));
    }
    find_places(at, BMS_OCP_POINTS, count, index, share);
    FOR_EACH_CELL(cell, count)
        potential_v[cell] += between(table, index[cell], share[cell]);
}

BMS_VECTORISED void bms_look_up_ocp(const bms_electrode *electrode, const double *theta, int count, double *potential_v)
{
    static const bms_lanes no_step = {0};
    look_up_beside(electrode->ocp_v, theta, no_step, 0.0, count, potential_v);
}

BMS_VECTORISED void bms_look_up_three(const bms_electrode *electrode, int count, three_points *points)
{
    look_up_beside(electrode->ocp_v, points->theta, points->step, 0.0, count, points->middle_v);
    look_up_beside(electrode->ocp_v, points->theta, points->step, 1.0, count, points->above_v);
    look_up_beside(electrode->ocp_v, points->theta, points->step, -1.0, count, points->below_v);
}
