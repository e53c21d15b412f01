/* The cell model with Tafel's side reaction on the anode, and the film that it leaves. */
#include "estimation/degradation/side_reaction_internal.h"

#define REFERENCE_ANODE_V 0.1
#define MOST_LOG_DRIVE 10.0

bms_side_reaction_voltages bms_side_reaction_voltages_at(const bms_model *model, const bms_side_reaction_model *system,
                                                         double current_a, double rate_a, double soc_shift)
{
    bms_cell cell = system->cell;
    const bms_balance *balance = &cell.balance;
    cell.soc += soc_shift;
    double inside_c = inside_c_of(cell.surface_c, &cell.history);
    rates rate = rates_at(model, inside_c);
    double theta_n = theta_n_at(balance, cell.soc) - rate_a * system->drive_h / balance->negative_ah;
    double theta_p = theta_p_at(balance, cell.soc);
    double lead_n_ah = sum_of_modes(cell.history.negative_ah) + rate_a * sum_of_modes(system->drive_lead_h);
    double surface_n = theta_n - lead_n_ah / balance->negative_ah;
    double surface_p = theta_p + sum_of_modes(cell.history.positive_ah) / balance->positive_ah;
    double per_a_n = rate.negative_per_a * model->fresh.negative_ah / balance->negative_ah;
    double per_a_p = rate.positive_per_a * model->fresh.positive_ah / balance->positive_ah;
    /* The particles give the cell's current, and what the side reaction takes as well. */
    double kinetic_v = rate.kinetic_v * (kinetics(per_a_n * (current_a + rate_a * system->drive), surface_n) +
                                         kinetics(per_a_p * current_a, surface_p));
    double path_v = rate.ohmic * over_soc(model->ohmic_ohm, cell.soc) * current_a +
                    lagged_drop_v(model, cell.history.lag_a, cell.soc);
    double negative_v = ocp_v(&model->negative, surface_n);
    return (bms_side_reaction_voltages){
        .voltage_v = ocp_v(&model->positive, surface_p) - negative_v + rest_beyond_curve_v(model, &cell, inside_c) -
                     cell.resistance_scale * (kinetic_v + path_v),
        .bulk_v = ocp_v(&model->positive, theta_p) - ocp_v(&model->negative, theta_n),
        .anode_v = negative_v + rate.kinetic_v * kinetics(per_a_n * current_a, surface_n),
    };
}

static double tafel(const bms_side_reaction_setup *setup, double anode_v, double inside_c)
{
    return setup->transfer * (setup->potential_v - anode_v) / (GAS_OVER_FARADAY_V_PER_K * (inside_c + KELVIN_AT_0_C));
}

bms_side_reaction_voltages bms_side_reaction_advance(const bms_model *model, const bms_side_reaction_setup *setup,
                                                     bms_side_reaction_model *system, double dt_s, double current_a,
                                                     const double *unknowns)
{
    bms_cell *cell = &system->cell;
    double rate_a = unknowns[BMS_SIDE_REACTION_RATE], soc_shift = unknowns[BMS_SIDE_REACTION_SOC],
           hours = dt_s / SECONDS_PER_HOUR;
    cell->history.core_rise_k = system->next_rise_k;
    double inside_c = inside_c_of(cell->surface_c, &cell->history), coldness = coldness_per_k(inside_c);
    system->elapsed_s += dt_s;
    cell->soc -= current_a * hours / cell->balance.capacity_ah;
    bms_history_step(model, &cell->history, dt_s, current_a, inside_c);

    double anode_v = bms_side_reaction_voltages_at(model, system, current_a, rate_a, soc_shift).anode_v;
    system->drive = fast_exp(smaller(tafel(setup, anode_v, inside_c) - tafel(setup, REFERENCE_ANODE_V, REFERENCE_C) -
                                         setup->activation_k * coldness,
                                     MOST_LOG_DRIVE));
    system->drive_h += system->drive * hours;
    diffusion_step(&model->negative, system->drive_lead_h, dt_s, system->drive, coldness, 1.0);

    bms_side_reaction_voltages at = bms_side_reaction_voltages_at(model, system, current_a, rate_a, soc_shift);
    bms_history warmed = cell->history;
    core_rise_step(&model->thermal, &warmed, dt_s, current_a * (at.bulk_v - at.voltage_v));
    system->next_rise_k = warmed.core_rise_k;
    return at;
}

double bms_side_reaction_model_error_v(const bms_tick *tick, const bms_side_reaction_setup *setup,
                                       const bms_side_reaction_model *system, bms_side_reaction_voltages at)
{
    if (setup->model_error_v >= 0.0)
        return setup->model_error_v;
    const bms_tuning *tuning = tick->tuning;
    double soc = system->cell.soc, drop_v = tick->operating.error_factor * (at.bulk_v - at.voltage_v);
    double moved_v = over_soc(tuning->ocv_slope_v, soc) * (soc - system->start_soc);
    return sqrt(square(over_soc(tuning->ocv_error_v, soc)) + square(tuning->fast_floor_v) +
                square(tick->operating.temperature_error_v) + square(tuning->fresh_error * moved_v) +
                square(drop_v) * (square(tuning->drop_error) + square(tuning->ohmic_error)));
}

void bms_side_reaction_simulate(const bms_model *model, const bms_tuning *tuning, const bms_side_reaction_setup *setup,
                                const bms_cell *cell, const double *truth, int rows, const double *dt_s,
                                const double *current_a, const double *surface_c, bms_side_reaction_row *out)
{
    bms_tick tick = {.model = model, .tuning = tuning, .operating.error_factor = 1.0};
    bms_side_reaction_model system = {.cell = *cell, .start_soc = cell->soc};
    for (int row = 0; row < rows; row++) {
        system.cell.surface_c = surface_c[row];
        bms_side_reaction_voltages at =
            bms_side_reaction_advance(model, setup, &system, dt_s[row], current_a[row], truth);
        double film_ohm = bms_side_reaction_film_ohm(setup, &system, truth);
        out[row] = (bms_side_reaction_row){at.voltage_v - film_ohm * current_a[row],
                                           system.cell.soc + truth[BMS_SIDE_REACTION_SOC],
                                           truth[BMS_SIDE_REACTION_RATE] * system.drive, film_ohm,
                                           bms_side_reaction_model_error_v(&tick, setup, &system, at)};
    }
}
