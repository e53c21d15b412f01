/* Runs the plateau estimator: averages the readings, weighs the hypotheses, and tells the cells' filters. */
#include "estimation/plateau/plateau_internal.h"

static bms_imbalance *imbalance_of(const bms_pack *pack, int index)
{
    return &pack->blocks[index / BMS_LANES].imbalance[index % BMS_LANES];
}

static int in_dispute(const bms_hypotheses *hypotheses) { return hypotheses->lost > 0.0 && hypotheses->lost < 1.0; }

static void count_up_to(bms_pack *pack, double most_soc)
{
    bms_plateau *plateau = &pack->shared->plateau;
    bms_hypotheses_predict(&plateau->hypotheses, pack->setup, plateau->pending, plateau->pending_zero_s, most_soc);
    plateau->pending = (bms_span){0};
    plateau->pending_zero_s = 0.0;
}

/* What is counted into a pack that is known to be full goes to the balancer, and is no news. */
static void catch_up(bms_pack *pack)
{
    const bms_plateau *plateau = &pack->shared->plateau;
    count_up_to(pack, plateau->knee.full > 0.0 && plateau->knee.filling_s == 0.0 ? plateau->full_soc : INFINITY);
}

static void restart_average(bms_pack *pack)
{
    bms_plateau *plateau = &pack->shared->plateau;
    plateau->observed_v = plateau->sums.weight > 0.0 ? plateau->sums.mean_v / plateau->sums.weight : plateau->latest_v;
    plateau->sums = (bms_voltage_sums){0};
    plateau->soc_moved = plateau->throughput = plateau->elapsed_s = 0.0;
    for (int index = 0; index < pack->setup->cells; index++)
        imbalance_of(pack, index)->weight = imbalance_of(pack, index)->unloaded_v = 0.0;
}

static observation average_of(const bms_pack *pack)
{
    const bms_plateau *plateau = &pack->shared->plateau;
    const bms_voltage_sums *sums = &plateau->sums;
    double voltages_v[BMS_MAX_CELLS], per_weight = 1.0 / sums->weight;
    int heard = 0;
    for (int index = 0; index < pack->setup->cells; index++)
        if (imbalance_of(pack, index)->weight > 0.0)
            voltages_v[heard++] = imbalance_of(pack, index)->unloaded_v / imbalance_of(pack, index)->weight;
    return (observation){
        .voltage_v = bms_median(voltages_v, heard),
        .noise_v = sums->noise_v * per_weight,
        .soc_moved = plateau->soc_moved - sums->soc_moved * per_weight,
        .drop_v = sums->drop_v * per_weight,
        .lead_n_ah = sums->lead_n_ah * per_weight,
        .lead_p_ah = sums->lead_p_ah * per_weight,
        .branch = sums->branch * per_weight,
        .unsettled = sums->unsettled * per_weight,
        .since_full_s = pack->shared->full_at_s > 0.0 ? pack->shared->time_s - pack->shared->full_at_s : INFINITY,
        .error_factor = sums->error_factor * per_weight,
        .warmth_k = sums->warmth_k * per_weight,
        .temperature_error_v = sums->temperature_error_v * per_weight,
    };
}

static bms_hypotheses *begin_preview(bms_plateau *plateau)
{
    plateau->scratch = plateau->hypotheses;
    return &plateau->scratch;
}

static void end_preview(bms_plateau *plateau)
{
    plateau->count = bms_hypotheses_count(&plateau->scratch);
    memset(&plateau->scratch, 0, sizeof plateau->scratch);
}

/* The first observation after a start is used while it is still being averaged, on a copy. */
static void preview_observation(bms_pack *pack)
{
    bms_plateau *plateau = &pack->shared->plateau;
    observation seen = average_of(pack);
    bms_hypotheses_observe(begin_preview(plateau), pack->setup, &seen, pack->setup->plateau.restart_loss_odds);
    if (in_dispute(&plateau->scratch))
        pack->shared->correction_reason = BMS_CONTRADICTION;
    end_preview(plateau);
}

static void observe(bms_pack *pack)
{
    const bms_plateau_tuning *tuning = &pack->setup->plateau;
    bms_plateau *plateau = &pack->shared->plateau;
    observation seen = average_of(pack);
    bms_hypotheses_observe(&plateau->hypotheses, pack->setup, &seen,
                           plateau->starting > 0.0 ? tuning->restart_loss_odds : tuning->loss_odds);
    plateau->count = bms_hypotheses_count(&plateau->hypotheses);
    if (in_dispute(&plateau->hypotheses))
        pack->shared->correction_reason = BMS_CONTRADICTION;
    if (seen.voltage_v < bms_plateau_v(pack->setup, &seen, tuning->deep_soc) - tuning->level_v)
        plateau->blind_s = 0.0;
    if (pack->setup->cells > 1)
        bms_imbalance_observe(pack, &seen, plateau->elapsed_s / SECONDS_PER_DAY);
    plateau->starting = 0.0;
    restart_average(pack);
}

static void anchor(const bms_pack *pack, bms_hypotheses *hypotheses)
{
    const bms_plateau *plateau = &pack->shared->plateau;
    bms_hypotheses_anchor(hypotheses, &pack->setup->plateau, plateau->full_soc, square(plateau->knee_error));
    pack->shared->correction_reason = BMS_FULL_CHARGE;
}

/* The count is anchored once, where the charge ends, so that like is compared with like from one day to the next. */
static void end_full_charge(bms_pack *pack)
{
    bms_plateau *plateau = &pack->shared->plateau;
    anchor(pack, &plateau->hypotheses);
    plateau->starting = 0.0;
    plateau->blind_s = 0.0;
    pack->shared->full_at_s = pack->shared->time_s;
    restart_average(pack);
}

/* Until then the anchor is used on a copy. */
static void preview_full_charge(bms_pack *pack)
{
    anchor(pack, begin_preview(&pack->shared->plateau));
    end_preview(&pack->shared->plateau);
}

/* Adds this tick's readings to the averages. Writes each cell's recent one without its drop, or NaN, and the drop. */
static void take_readings(bms_pack *pack, const bms_tick *tick, double *unloaded_v, double *drop_v)
{
    const bms_setup *setup = pack->setup;
    const bms_model *model = &setup->model;
    const bms_operating_point *operating = &tick->operating;
    bms_shared *shared = pack->shared;
    bms_plateau *plateau = &shared->plateau;
    int latest = 0;
    while (latest + 1 < setup->cells && pack->blocks[latest / BMS_LANES].last_at_s[latest % BMS_LANES] < shared->time_s)
        latest++;
    double current_a = pack->blocks[latest / BMS_LANES].last_a[latest % BMS_LANES] - shared->offset_a;
    double soc = clamp(plateau->count.soc, setup->plateau.drop_soc[0], setup->plateau.drop_soc[1]);
    double size_a = larger(fabs(current_a), 1e-3 * model->fresh.capacity_ah);
    double prompt_ohm = prompt_drop_v(rates_at(model, shared->inside_c), size_a, over_soc(model->ohmic_ohm, soc),
                                      theta_n_at(&model->fresh, soc), theta_p_at(&model->fresh, soc), 1.0, 1.0) /
                        size_a;
    double pulse_ohm = setup->tuning.ohmic_ohm * operating->resistance_factor,
           lagged_v = lagged_drop_v(model, operating->lag_a, soc);
    double earlier_v = setup->tuning.earlier_load_c * model->fresh.capacity_ah * setup->tuning.lagged_ohm *
                       sqrt(operating->resistance_factor) * fast_exp(-shared->heard_s / setup->plateau.start_load_s);
    double load_v = fabs(prompt_ohm * current_a) + fabs(lagged_v) + fabs(operating->usual_drop_v);
    double noise_v2 = square(setup->tuning.fast_floor_v) +
                      square(setup->plateau.load_noise * operating->error_factor * load_v) + square(earlier_v);
    double since_s = clamp(shared->time_s - plateau->knee.heard_at_s, 1e-3, setup->plateau.smoothing_s),
           weight = since_s / noise_v2;

    double all_added[BMS_MAX_CELLS];
    for (int index = 0; index < setup->cells; index++)
        all_added[index] = pack->blocks[index / BMS_LANES].resistance.added[index % BMS_LANES];
    double added = bms_median(all_added, setup->cells);
    double sum_v = 0.0, added_ohm = 0.0, fresh = 0.0;
    for (int index = 0; index < setup->cells; index++) {
        bms_block *block = &pack->blocks[index / BMS_LANES];
        int cell = index % BMS_LANES;
        double age_s = shared->time_s - block->last_at_s[cell], own_ohm = added * pulse_ohm;
        /* A cell's own filter follows a joint that comes loose too slowly, and it would pass for the knee. */
        own_ohm += pack->cell_detectors[index].baseline.joint.excess * (1.0 + added) * setup->tuning.ohmic_ohm;
        double voltage_v =
            block->last_v[cell] + (prompt_ohm + own_ohm) * (block->last_a[cell] - shared->offset_a) + lagged_v;
        unloaded_v[index] = block->started[cell] > 0.0 && age_s <= setup->plateau.recent_s ? voltage_v : NAN;
        if (isnan(unloaded_v[index]) || age_s > since_s - 1e-3)
            continue;
        block->imbalance[cell].weight += weight;
        block->imbalance[cell].unloaded_v += weight * voltage_v;
        sum_v += voltage_v;
        added_ohm += own_ohm;
        fresh += 1.0;
    }
    *drop_v = (prompt_ohm + added_ohm / larger(fresh, 1.0)) * current_a + lagged_v;
    if (fresh == 0.0)
        return;
    if (plateau->latest_v == 0.0)
        plateau->latest_v = plateau->observed_v = sum_v / fresh;
    plateau->latest_v += since_s / setup->plateau.smoothing_s * (sum_v / fresh - plateau->latest_v);
    bms_voltage_sums *sums = &plateau->sums;
    sums->weight += weight;
    sums->mean_v += weight * sum_v / fresh;
    sums->soc_moved += weight * plateau->soc_moved;
    sums->drop_v += weight * *drop_v;
    sums->noise_v += weight * sqrt(noise_v2);
    sums->lead_n_ah += weight * operating->lead_n_ah;
    sums->lead_p_ah += weight * operating->lead_p_ah;
    sums->branch += weight * operating->hysteresis_branch;
    sums->unsettled += weight * shared->unsettled;
    sums->error_factor += weight * operating->error_factor;
    sums->warmth_k += weight * operating->warmth_k;
    sums->temperature_error_v += weight * operating->temperature_error_v;
}

/* Returns whether the pack has just reached the knee, or ended its charge there. */
static int follow_knee(bms_pack *pack, const bms_tick *tick, int refresh)
{
    const bms_plateau_tuning *tuning = &pack->setup->plateau;
    bms_plateau *plateau = &pack->shared->plateau;
    double unloaded_v[BMS_MAX_CELLS], drop_v, top_v = -INFINITY;
    take_readings(pack, tick, unloaded_v, &drop_v);
    int top = -1;
    for (int index = 0; index < pack->setup->cells; index++) {
        unloaded_v[index] += tuning->drop_error * plateau->count.drop * drop_v;
        double sure_v = unloaded_v[index] - pack->cell_detectors[index].baseline.joint.unsettled * fabs(drop_v);
        top = sure_v > top_v ? index : top;
        top_v = larger(sure_v, top_v);
    }
    double soc_moved = plateau->knee.soc_moved;
    plateau->knee.soc_moved = 0.0;
    if (top < 0)
        return 0;
    bms_knee *knee = &plateau->knee;
    double room_before = knee->room, charge_c = -pack->shared->trend_a / pack->setup->model.fresh.capacity_ah;
    int was_filling = knee->filling_s > 0.0;
    int ended = bms_knee_step(knee, tuning, &plateau->count, pack->shared->time_s, soc_moved, charge_c, top_v,
                              larger(fabs(drop_v), fabs(tick->operating.usual_drop_v)));
    if (!ended && knee->filling_s == 0.0)
        return 0;
    if (pack->setup->cells > 1 && knee->room < room_before && (!was_filling || refresh))
        bms_imbalance_at_knee(pack, unloaded_v);
    plateau->full_soc = 1.0 - knee->room - larger(imbalance_of(pack, top)->at_end[AT_FULL], 0.0);
    plateau->knee_error = room_error(tuning, knee->room);
    if (ended) {
        count_up_to(pack, INFINITY);
        end_full_charge(pack);
    }
    return ended || !was_filling;
}

static void tell_cells(bms_pack *pack)
{
    const bms_setup *setup = pack->setup;
    const bms_count *count = &pack->shared->plateau.count;
    double fresh_ah = setup->model.fresh.capacity_ah, soc = clamp(count->soc, 0.0, 1.0);
    /* Between the ends the filters can settle on the wrong step of the curve, and cannot know it. */
    double blind_error =
        smaller(pack->shared->plateau.blind_s * setup->plateau.blind_error_per_s, setup->plateau.most_blind_error);
    for (int index = 0; index < setup->cells; index++) {
        bms_block *block = &pack->blocks[index / BMS_LANES];
        int cell = index % BMS_LANES;
        const bms_imbalance *apart = &block->imbalance[cell];
        /* A cell whose SOC moves further than the median cell's has less capacity. */
        double capacity_ah =
            fresh_ah / (count->scale * larger(1.0 + apart->at_end[AT_FULL] - apart->at_end[AT_EMPTY], 0.5));
        double uncounted_ah = net_charge_ah(&block->pace.pending, count->offset_c * fresh_ah);
        bms_spkf_follow(&block->soc, cell, &setup->model, capacity_ah,
                        clamp(soc + imbalance_at(apart, soc), 0.0, 1.0) + uncounted_ah / capacity_ah,
                        count->offset_c * fresh_ah);
        block->count_variance[cell] = larger(count->soc_variance, square(blind_error)) +
                                      square(pack->shared->plateau.knee_error * soc) +
                                      (setup->cells > 1 ? bms_imbalance_variance(apart, soc) : 0.0);
    }
}

void bms_plateau_reset(bms_pack *pack)
{
    bms_plateau *plateau = &pack->shared->plateau;
    memset(plateau, 0, sizeof *plateau);
    bms_hypotheses_start(&plateau->hypotheses, &pack->setup->plateau);
    for (int index = 0; index < pack->setup->cells; index++)
        bms_imbalance_reset(imbalance_of(pack, index), &pack->setup->plateau);
    bms_plateau_interrupt(pack, 0.0);
}

void bms_plateau_place(bms_pack *pack, int state, double value, double variance)
{
    bms_plateau *plateau = &pack->shared->plateau;
    catch_up(pack);
    bms_hypotheses_place(&plateau->hypotheses, &pack->setup->plateau, state, value, variance);
    plateau->count = bms_hypotheses_count(&plateau->hypotheses);
    tell_cells(pack);
}

void bms_plateau_restate(bms_pack *pack, double soc_shift, double scale_factor, double c_rate_factor)
{
    bms_plateau *plateau = &pack->shared->plateau;
    bms_hypotheses *hypotheses = &plateau->hypotheses;
    for (int index = 0; index < BMS_TRACKERS; index++)
        bms_count_restate(&hypotheses->trackers[index], soc_shift, scale_factor, c_rate_factor);
    for (int index = 0; hypotheses->lost > 0.0 && index < BMS_SEARCHERS; index++)
        bms_count_restate(&hypotheses->searchers[index], soc_shift, scale_factor, c_rate_factor);
    catch_up(pack);
    restart_average(pack); /* its drops were those of the old file */
    plateau->count = bms_hypotheses_count(hypotheses);
    if (plateau->knee.filling_s > 0.0)
        preview_full_charge(pack);
    tell_cells(pack);
}

void bms_plateau_interrupt(bms_pack *pack, double soc_error)
{
    bms_plateau *plateau = &pack->shared->plateau;
    catch_up(pack);
    if (plateau->knee.filling_s > 0.0)
        end_full_charge(pack);
    else if (plateau->starting > 0.0 && plateau->sums.weight > 0.0)
        observe(pack);
    bms_hypotheses_widen(&plateau->hypotheses, soc_error);
    plateau->latest_v = 0.0;
    restart_average(pack);
    plateau->starting = 1.0;
    plateau->knee = (bms_knee){.room = 1.0, .heard_at_s = pack->shared->time_s - 1.0};
    plateau->count = bms_hypotheses_count(&plateau->hypotheses);
    tell_cells(pack);
}

int bms_plateau_step(bms_pack *pack, const bms_tick *tick, int reads_zero, int heard, int refresh)
{
    const bms_plateau_tuning *tuning = &pack->setup->plateau;
    bms_plateau *plateau = &pack->shared->plateau;
    bms_span span = tick->span;
    double net_ah = net_charge_ah(&span, pack->shared->offset_a);
    double soc_moved = -net_ah * plateau->count.scale / pack->setup->model.fresh.capacity_ah;
    span.charge_ah = reads_zero ? 0.0 : span.charge_ah;
    bms_span_add(&plateau->pending, &span);
    plateau->pending_zero_s += reads_zero ? span.dt_s : 0.0;
    plateau->soc_moved += soc_moved;
    plateau->knee.soc_moved += soc_moved;
    plateau->throughput += span.throughput;
    plateau->elapsed_s += span.dt_s;
    plateau->blind_s += span.dt_s;

    int first = heard && plateau->starting > 0.0 && plateau->sums.weight == 0.0;
    int full = heard && follow_knee(pack, tick, refresh), averaged = plateau->sums.weight > 0.0;
    if (!(first || full || refresh))
        return 0;
    catch_up(pack);
    double wait_s = in_dispute(&plateau->hypotheses) ? tuning->recheck_time_s : tuning->observe_time_s;
    int complete =
        plateau->throughput >= tuning->observe_throughput || plateau->elapsed_s >= wait_s ||
        (plateau->starting == 0.0 && fabs(plateau->latest_v - plateau->observed_v) > tuning->observe_change_v);
    if (plateau->knee.filling_s > 0.0)
        preview_full_charge(pack);
    else if (averaged && complete)
        observe(pack);
    else if (averaged && plateau->starting > 0.0)
        preview_observation(pack);
    else
        plateau->count = bms_hypotheses_count(&plateau->hypotheses);
    tell_cells(pack);
    return 1;
}
