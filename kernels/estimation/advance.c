/* The state that the cells share: lags, hysteresis, temperature and the counted charge. */
#include "pack_internal.h"

static void step_histories(bms_pack *pack, double dt_s, double current_a)
{
    const bms_setup *setup = pack->setup;
    bms_shared *shared = pack->shared;
    bms_history_step(&setup->model, &shared->history, dt_s, current_a, shared->inside_c);
    bms_condition_history_step(&shared->condition_history, &setup->model, &setup->conditions, dt_s, current_a,
                               coldness_per_k(shared->inside_c));
}

bms_tick bms_advance(bms_pack *pack, double dt_s, double current_a)
{
    const bms_setup *setup = pack->setup;
    const bms_model *model = &setup->model;
    const bms_tuning *tuning = &setup->tuning;
    bms_shared *shared = pack->shared;
    bms_tick tick = tick_of(setup);
    double capacity_ah = model->fresh.capacity_ah, hours = dt_s / SECONDS_PER_HOUR, variance_ah2;

    if (isnan(current_a)) {
        double before_h = shared->unknown_current_s / SECONDS_PER_HOUR;
        shared->unknown_current_s += dt_s;
        variance_ah2 = square(tuning->unknown_current_c * capacity_ah) *
                       (square(smaller(before_h + hours, 1.0)) - square(smaller(before_h, 1.0)));
        current_a = shared->offset_a;
    } else {
        shared->unknown_current_s = 0.0;
        variance_ah2 = tuning->count_noise_ah2_per_s * dt_s +
                       square(tuning->long_step_error * current_a * hours * dt_s / (dt_s + tuning->long_step_s));
    }
    int widest = model->loop_width_ah[1] > model->loop_width_ah[0];
    double true_a = current_a - shared->offset_a, loop_before = shared->history.loop[widest];
    step_histories(pack, dt_s, true_a);
    double wanted_move = -2.0 * true_a * hours / model->loop_width_ah[widest];

    shared->recent_a += (1.0 - fast_exp(-dt_s / tuning->recent_time_s)) * (true_a - shared->recent_a);
    double trend_share = 1.0 - fast_exp(-dt_s / tuning->trend_time_s);
    shared->trend_a += trend_share * (true_a - shared->trend_a);
    double usual_share = 1.0 - fast_exp(-dt_s / tuning->usual_time_s);
    shared->usual_weight += usual_share * (1.0 - shared->usual_weight);
    shared->usual_a += usual_share / larger(shared->usual_weight, 1e-30) * (true_a - shared->usual_a);

    const bms_history *history = &shared->history;
    bms_operating_point *operating = &tick.operating;
    operating->lead_n_ah = sum_of_modes(history->negative_ah);
    operating->lead_p_ah = sum_of_modes(history->positive_ah);
    memcpy(operating->lag_a, history->lag_a, sizeof operating->lag_a);
    operating->hysteresis_factor = hysteresis_factor(model, shared->inside_c);
    operating->hysteresis_branch = hysteresis_branch(model, history, operating->hysteresis_factor);
    operating->warmth_k = shared->inside_c - REFERENCE_C;
    operating->coldness_per_k = coldness_per_k(shared->inside_c);
    operating->resistance_factor =
        lookup(tuning->resistance_factor, BMS_TEMPERATURE_POINTS, (shared->inside_c + 50.0) / 150.0);
    double colder_k = larger(tuning->known_from_c - shared->inside_c, 0.0);
    double hotter_k = larger(shared->inside_c - tuning->known_to_c, 0.0);
    operating->error_factor = 1.0 + tuning->error_per_k * (colder_k + tuning->heat_share * hotter_k);
    operating->temperature_error_v =
        tuning->extrapolation_error_v_per_k * (colder_k * operating->error_factor + tuning->heat_share * hotter_k) +
        tuning->cold_error_v_per_k * larger(tuning->cold_below_c - shared->inside_c, 0.0);

    double soc = operating->soc = pack->estimate->soc;
    shared->ambiguity = smaller(shared->ambiguity + tuning->ambiguity_per_s * dt_s, over_soc(tuning->ambiguity, soc));
    double lagged_v = lagged_drop_v(model, history->lag_a, soc) + tuning->lead_n_v_per_ah * operating->lead_n_ah +
                      tuning->lead_p_v_per_ah * operating->lead_p_ah;
    double prompt_v = tuning->ohmic_ohm * operating->resistance_factor * true_a;
    shared->detector.heat_w = larger(true_a * (prompt_v + lagged_v), 0.0);
    core_rise_step(&model->thermal, &shared->history, dt_s, shared->detector.heat_w);
    shared->usual_drop_v += usual_share * (prompt_v + lagged_v - shared->usual_drop_v);
    operating->usual_drop_v = shared->usual_drop_v;
    operating->lagged_v = lagged_v;
    operating->recent_a = shared->recent_a;
    operating->offset_a = shared->offset_a;
    tick.span = (bms_span){
        .dt_s = dt_s,
        .charge_ah = current_a * hours,
        .charge_variance_ah2 = variance_ah2,
        .throughput = fabs(shared->trend_a) * hours / capacity_ah,
        .saturation = 0.5 * fabs(wanted_move - (history->loop[widest] - loop_before)),
        .stress_v2s = square(lagged_v) * dt_s,
    };
    shared->charge_ah += tick.span.charge_ah;
    shared->throughput += tick.span.throughput;
    shared->unsettled *= fast_exp(-tuning->branch_settling * tick.span.saturation - tick.span.throughput);
    if (shared->unknown_current_s * tuning->unknown_current_c > tuning->largest_uncounted * SECONDS_PER_HOUR)
        bms_health_interrupt(pack);
    return tick;
}

void bms_assume_earlier_load(bms_pack *pack, double current_a)
{
    bms_shared *shared = pack->shared;
    double capacity_ah = pack->setup->model.fresh.capacity_ah;
    const bms_tuning *tuning = &pack->setup->tuning;
    double most_a = tuning->most_earlier_load_c * capacity_ah;
    bms_history before = shared->history;
    shared->history = (bms_history){0};
    shared->condition_history = (bms_condition_history){0};
    step_histories(pack, tuning->earlier_load_s, tuning->earlier_load_share * clamp(current_a, -most_a, most_a));
    double branch = -tuning->start_branch * clamp(current_a / (tuning->start_branch_load_c * capacity_ah), -1.0, 1.0);
    for (int loop = 0; loop < BMS_LOOPS; loop++)
        shared->history.loop[loop] = shared->showing > 0.0 ? before.loop[loop] : branch;
}

void bms_assume_branch(bms_pack *pack, double soc)
{
    const bms_tuning *tuning = &pack->setup->tuning;
    bms_shared *shared = pack->shared;
    double end = clamp((fabs(soc - 0.5) - tuning->end_branch_from) / tuning->end_branch_width, 0.0, 1.0);
    for (int loop = 0; loop < BMS_LOOPS; loop++)
        shared->history.loop[loop] += end * (copysign(1.0, soc - 0.5) - shared->history.loop[loop]);
}
