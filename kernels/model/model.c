#include "model/equations.h"
#include "model/simulate.h"

BMS_INLINE void history_step(const bms_model *model, bms_history *history, double dt_s, double current_a,
                             double inside_c, double diffusivity_n, double diffusivity_p)
{
    double coldness = coldness_per_k(inside_c);
    diffusion_step(&model->negative, history->negative_ah, dt_s, current_a, coldness, diffusivity_n);
    diffusion_step(&model->positive, history->positive_ah, dt_s, current_a, coldness, diffusivity_p);
    for (int lag = 0; lag < BMS_LAGS; lag++) {
        double target_a = current_a * fast_exp(model->lag_k[lag] * coldness);
        history->lag_a[lag] = target_a + fast_exp(-dt_s / model->lag_time_s[lag]) * (history->lag_a[lag] - target_a);
    }
    double salt_a = current_a * fast_exp(model->lag_k[0] * coldness);
    history->salt_a = salt_a + fast_exp(-dt_s / model->salt_time_s) * (history->salt_a - salt_a);
    loops_step(model, history, dt_s, current_a);
}

BMS_VECTORISED void bms_history_step(const bms_model *model, bms_history *history, double dt_s, double current_a,
                                     double inside_c)
{
    history_step(model, history, dt_s, current_a, inside_c, 1.0, 1.0);
}

typedef struct {
    double potential_v, kinetics;
} electrode_voltages;

/* A circuit has the surface's lead times a slope, and the resistance that the kinetics show at 1C. */
static electrode_voltages linearised(const bms_model *model, const bms_electrode *electrode, double theta, double lead,
                                     double per_a, double current_a, double middle_theta, double window)
{
    int constant = model->form == BMS_LINEAR_CELL;
    double at = constant ? middle_theta : theta, span = (constant ? 0.35 : 0.02) * window;
    double slope_v = (ocp_v(electrode, at + span) - ocp_v(electrode, at - span)) / (2.0 * span);
    double one_c_a = model->fresh.capacity_ah;
    return (electrode_voltages){ocp_v(electrode, theta) + slope_v * lead,
                                kinetics(per_a * one_c_a, at) * current_a / one_c_a};
}

BMS_INLINE void find_voltages(const bms_model *model, bms_cell *cell, double current_a)
{
    const bms_balance *balance = &cell->balance;
    const bms_history *history = &cell->history;
    double inside_c = inside_c_of(cell->surface_c, history);
    rates rate = rates_at(model, inside_c);
    double theta_n = theta_n_at(balance, cell->soc), theta_p = theta_p_at(balance, cell->soc);
    double lead_n = -sum_of_modes(history->negative_ah) / balance->negative_ah;
    double lead_p = sum_of_modes(history->positive_ah) / balance->positive_ah;
    /* Lost material takes its share of the reacting surface with it. */
    double per_a_n = rate.negative_per_a * model->fresh.negative_ah / (balance->negative_ah * cell->condition.rate_n);
    double per_a_p = rate.positive_per_a * model->fresh.positive_ah / (balance->positive_ah * cell->condition.rate_p);

    electrode_voltages negative, positive;
    if (model->form == BMS_NONLINEAR) {
        negative = (electrode_voltages){ocp_v(&model->negative, theta_n + lead_n),
                                        kinetics(per_a_n * current_a, theta_n + lead_n)};
        positive = (electrode_voltages){ocp_v(&model->positive, theta_p + lead_p),
                                        kinetics(per_a_p * current_a, theta_p + lead_p)};
    } else {
        negative = linearised(model, &model->negative, theta_n, lead_n, per_a_n, current_a, theta_n_at(balance, 0.5),
                              balance->capacity_ah / balance->negative_ah);
        positive = linearised(model, &model->positive, theta_p, lead_p, per_a_p, current_a, theta_p_at(balance, 0.5),
                              balance->capacity_ah / balance->positive_ah);
    }
    double path_v = rate.ohmic * over_soc(model->ohmic_ohm, cell->soc) * current_a +
                    lagged_drop_v(model, history->lag_a, cell->soc);
    double drop_v = rate.kinetic_v * (negative.kinetics + positive.kinetics) + path_v;
    cell->anode_v =
        separator_anode_v(model, negative.potential_v, theta_n + lead_n, history->salt_a,
                          cell->resistance_scale * rate.kinetic_v * negative.kinetics, cell->resistance_scale * path_v);
    cell->voltage_v = positive.potential_v - negative.potential_v + rest_beyond_curve_v(model, cell, inside_c) -
                      cell->resistance_scale * drop_v - cell->added_ohm * current_a;
}

/* Returns the heat made, in watts. */
BMS_INLINE double electrical_step(const bms_model *model, bms_cell *cell, double dt_s, double current_a)
{
    double short_a = cell->short_siemens * larger(cell->voltage_v, 0.0);
    current_a += short_a;
    cell->soc -= current_a * dt_s / (SECONDS_PER_HOUR * cell->balance.capacity_ah);
    history_step(model, &cell->history, dt_s, current_a, inside_c_of(cell->surface_c, &cell->history),
                 cell->condition.diffusivity_n, cell->condition.diffusivity_p);
    find_voltages(model, cell, current_a);
    return heat_of(model, cell, current_a, short_a);
}

/* The matrix exponential of the two-node heat balance, in closed form. Its eigenvalues are real and distinct. */
void bms_thermal_step(const bms_thermal *thermal, bms_cell *cell, double dt_s, double heat_w, double ambient_c)
{
    double core_rate = 1.0 / (thermal->core_k_per_w * thermal->core_j_per_k);
    double inward_rate = 1.0 / (thermal->core_k_per_w * thermal->surface_j_per_k);
    double surface_rate = inward_rate + 1.0 / (thermal->ambient_k_per_w * thermal->surface_j_per_k);
    double mean = -0.5 * (core_rate + surface_rate), half_gap = 0.5 * (surface_rate - core_rate);
    double spread = sqrt(square(half_gap) + core_rate * inward_rate);
    double slow = exp((mean + spread) * dt_s), fast = exp((mean - spread) * dt_s);
    double even = 0.5 * (slow + fast), odd = 0.5 * (slow - fast) / spread;

    double steady_surface_c = ambient_c + heat_w * thermal->ambient_k_per_w;
    double steady_core_c = steady_surface_c + heat_w * thermal->core_k_per_w;
    double core_k = cell->surface_c + cell->history.core_rise_k - steady_core_c;
    double surface_k = cell->surface_c - steady_surface_c;
    double core_c = steady_core_c + even * core_k + odd * (half_gap * core_k + core_rate * surface_k);
    cell->surface_c = steady_surface_c + even * surface_k + odd * (inward_rate * core_k - half_gap * surface_k);
    cell->history.core_rise_k = core_c - cell->surface_c;
}

BMS_VECTORISED void bms_cells_step(const bms_model *model, bms_cell *cells, int count, double dt_s, double current_a,
                                   double ambient_c)
{
    for (bms_cell *cell = cells; cell < cells + count; cell++)
        bms_thermal_step(&model->thermal, cell, dt_s, electrical_step(model, cell, dt_s, current_a), ambient_c);
}

BMS_VECTORISED void bms_cell_simulate(const bms_model *model, bms_cell *cell, int rows, const double *dt_s,
                                      const double *current_a, const double *surface_c, double *voltage_v, double *soc,
                                      double *anode_v)
{
    if (model->form == BMS_NONLINEAR && cell->short_siemens == 0.0) {
        bms_particles_simulate(model, cell, rows, dt_s, current_a, surface_c, voltage_v, soc, anode_v);
        return;
    }
    for (int row = 0; row < rows; row++) {
        cell->surface_c = surface_c[row];
        double heat_w = electrical_step(model, cell, dt_s[row], current_a[row]);
        core_rise_step(&model->thermal, &cell->history, dt_s[row], heat_w);
        voltage_v[row] = cell->voltage_v;
        soc[row] = cell->soc;
        if (anode_v)
            anode_v[row] = cell->anode_v;
    }
}
