/* Feeds the interval observer from a cell's voltage and current, and reads its result as a state of charge. */
#include "estimation/soc/interval.h"
#include "model/equations.h"

#define HALVINGS 14
#define OVERRUN 0.05       /* of SOC, past full and empty */
#define SLOWEST_MODE 8.373 /* of the observer's error */

static double bulk_theta_n(const bms_believed_cells *cells, int cell, double soc)
{
    return cells->theta_n_empty[cell] + soc * cells->capacity_ah[cell] / cells->negative_ah[cell];
}

/* The output function. Perez holds the cathode at equilibrium; here its lead and the lags come from the open-loop
 * model, which adds no state to the observer. */
static double voltage_at(const bms_tick *tick, const bms_readings *readings, const bms_believed_cells *cells, int cell,
                         double soc)
{
    const bms_model *model = tick->model;
    const bms_operating_point *operating = &tick->operating;
    double negative_ah = cells->negative_ah[cell], positive_ah = cells->positive_ah[cell];
    double surface_n = bulk_theta_n(cells, cell, soc) - operating->lead_n_ah / negative_ah;
    double surface_p =
        cells->theta_p_full[cell] + ((1.0 - soc) * cells->capacity_ah[cell] + operating->lead_p_ah) / positive_ah;
    return ocp_v(&model->positive, surface_p) - ocp_v(&model->negative, surface_n) +
           resting_shift_v(model, operating, soc) - lagged_drop_v(model, operating->lag_a, soc) -
           prompt_drop_v(rates_of(readings, cell), readings->current_a[cell] - operating->offset_a,
                         over_soc(model->ohmic_ohm, soc), surface_n, surface_p, model->fresh.negative_ah / negative_ah,
                         model->fresh.positive_ah / positive_ah);
}

static double soc_at(const bms_tick *tick, const bms_readings *readings, const bms_believed_cells *cells, int cell,
                     double voltage_v)
{
    double soc = 0.5, step = 0.5 + OVERRUN;
    for (int halving = 0; halving < HALVINGS; halving++) {
        step *= 0.5;
        soc += voltage_at(tick, readings, cells, cell, soc) < voltage_v ? step : -step;
    }
    return soc;
}

/* On a flat curve the inversion is far less sure than the 10 % that gamma allows, so its own error is carried too. */
static void invert(bms_interval *observer, const bms_tick *tick, const bms_readings *readings,
                   const bms_believed_cells *cells, int cell, double added)
{
    const bms_tuning *tuning = tick->tuning;
    const bms_operating_point *operating = &tick->operating;
    double ohmic_v = tuning->ohmic_ohm * operating->resistance_factor * readings->current_a[cell];
    double voltage_v = readings->voltage_v[cell] + added * ohmic_v;
    double soc = soc_at(tick, readings, cells, cell, voltage_v);
    double error_v = Z_95 * sqrt(square(over_soc(tuning->ocv_error_v, soc)) + square(operating->temperature_error_v) +
                                 square(tuning->drop_error * operating->error_factor * operating->usual_drop_v));
    observer->seen_soc[cell] = soc;
    observer->seen_error[cell] = larger(soc_at(tick, readings, cells, cell, voltage_v + error_v) - soc,
                                        soc - soc_at(tick, readings, cells, cell, voltage_v - error_v));
}

void bms_interval_start(bms_interval *observer, int cell, const bms_believed_cells *cells, double soc_variance)
{
    bms_interval_place(observer, cell, bulk_theta_n(cells, cell, cells->soc[cell]));
    observer->seen_soc[cell] = cells->soc[cell];
    observer->seen_error[cell] = observer->inversion_error[cell] = Z_95 * sqrt(larger(soc_variance, 0.0));
}

void bms_interval_step(bms_interval *observer, const bms_tick *tick, const bms_readings *readings,
                       const bms_believed_cells *cells, const double *added)
{
    const bms_electrode *anode = &tick->model->negative;
    const bms_span *span = &tick->span;
    double elapsed =
        span->dt_s / (anode->diffusion_time_s * fast_exp(anode->diffusion_k * tick->operating.coldness_per_k));
    double charge_ah = net_charge_ah(span, tick->operating.offset_a);
    double taken_in = 1.0 - fast_exp(-SLOWEST_MODE * elapsed);
    bms_lanes moved, surface;
    for (int cell = 0; cell < readings->count; cell++) {
        double capacity_ah = cells->capacity_ah[cell];
        if (readings->present[cell] > 0.0) {
            invert(observer, tick, readings, cells, cell, added[cell]);
        } else {
            /* Counting on keeps the designed gain, however seldom the cell is read. */
            double variance = square(Z_95 / capacity_ah) * span->charge_variance_ah2;
            observer->seen_soc[cell] = clamp(observer->seen_soc[cell] - charge_ah / capacity_ah, -OVERRUN, 1 + OVERRUN);
            observer->seen_error[cell] = smaller(sqrt(square(observer->seen_error[cell]) + variance), 1.0);
        }
        observer->inversion_error[cell] += taken_in * (observer->seen_error[cell] - observer->inversion_error[cell]);
        moved[cell] = -charge_ah / cells->negative_ah[cell];
        surface[cell] =
            bulk_theta_n(cells, cell, observer->seen_soc[cell]) - tick->operating.lead_n_ah / cells->negative_ah[cell];
    }
    bms_interval_advance(observer, readings->count, elapsed, 1.0, moved, surface);
}

void bms_interval_report(const bms_interval *observer, int count, const bms_believed_cells *cells,
                         const double *belief_variance, double *soc, double *margin)
{
    for (int cell = 0; cell < count; cell++) {
        if (observer->placed[cell] == 0.0 || belief_variance[cell] > 0.0)
            continue;
        bms_enclosure bulk = bms_interval_enclose(observer, cell).bulk;
        double soc_per_theta = cells->negative_ah[cell] / cells->capacity_ah[cell];
        soc[cell] = clamp((bulk.theta - cells->theta_n_empty[cell]) * soc_per_theta, 0.0, 1.0);
        margin[cell] = larger(bulk.heuristic * soc_per_theta, observer->inversion_error[cell]);
    }
}
