/* The largest currents that keep every cell within its constraints, by simulating the model ahead. */
#include "safety/safety.h"

static const double HORIZON_S[BMS_HORIZON_POINTS] = {0.0, 2.0, 10.0, 30.0};

/* The lags are linear, so after a steady current I they hold `free` + I * `per_amp`. */
typedef struct {
    double lead_n_ah, lead_p_ah, lag_a[BMS_LAGS], salt_a;
} lags;

typedef struct {
    lags free, per_amp;
    double time_s;
} horizon;

/* One cell, at the cautious end of its bounds for this direction. */
typedef struct {
    rates rate;
    double sign; /* of the current: -1 to charge */
    double soc, theta_n, theta_p, per_ah_n, per_ah_p;
    double added_ohm, ageing; /* the second is the factor on the anode's overpotential */
    double ohmic_ohm, lag_ohm[BMS_LAGS];
    double core_c, bias_v, now_v;
    double largest_a; /* by the rules that need no simulation */
    double granted_a; /* up to here only the voltage counts, since the rest of the model is not trusted */
    double drop_share;
    bms_reason largest_reason;
} candidate;

enum { SIMULATED = BMS_BY_TEMPERATURE + 1 };

typedef struct {
    double margin[SIMULATED]; /* by reason; negative is a violation */
    double voltage_v;
} outcome;

static lags lags_of(const bms_history *history)
{
    lags summed = {sum_of_modes(history->negative_ah), sum_of_modes(history->positive_ah), {0}, history->salt_a};
    memcpy(summed.lag_a, history->lag_a, sizeof summed.lag_a);
    return summed;
}

static horizon horizon_at(const bms_pack *pack, double time_s)
{
    bms_history free = pack->shared->history, unit = {0};
    if (time_s > 0.0) {
        bms_history_step(&pack->setup->model, &free, time_s, 0.0, pack->shared->inside_c);
        bms_history_step(&pack->setup->model, &unit, time_s, 1.0, pack->shared->inside_c);
    }
    return (horizon){lags_of(&free), lags_of(&unit), time_s};
}

BMS_VECTORISED static outcome simulate(const bms_setup *setup, const candidate *cell, const horizon *ahead,
                                       double magnitude_a)
{
    const bms_model *model = &setup->model;
    const bms_constraints *limit = &setup->constraints;
    double current_a = cell->sign * magnitude_a, charge_ah = current_a * ahead->time_s * (1.0 / SECONDS_PER_HOUR);
    double share = cell->drop_share, path_drop_v = cell->ohmic_ohm * current_a;
    FOR_RANGE(lag, 0, BMS_LAGS)
        path_drop_v += cell->lag_ohm[lag] * (ahead->free.lag_a[lag] + current_a * ahead->per_amp.lag_a[lag]);
    double surface_n =
        cell->theta_n -
        (charge_ah + share * (ahead->free.lead_n_ah + current_a * ahead->per_amp.lead_n_ah)) * cell->per_ah_n;
    double surface_p =
        cell->theta_p +
        (charge_ah + share * (ahead->free.lead_p_ah + current_a * ahead->per_amp.lead_p_ah)) * cell->per_ah_p;
    double anode_v = ocp_v(&model->negative, surface_n);
    const double surfaces[2] = {surface_n, surface_p},
                 per_a[2] = {cell->rate.negative_per_a, cell->rate.positive_per_a};
    double drops_v[2];
    FOR_VECTOR(electrode, 2)
        drops_v[electrode] = cell->rate.kinetic_v * kinetics(share * per_a[electrode] * current_a, surfaces[electrode]);
    double anode_drop_v = drops_v[0], cathode_drop_v = drops_v[1];
    double drop_v = anode_drop_v + cathode_drop_v + share * (path_drop_v + cell->added_ohm * current_a);
    double voltage_v = ocp_v(&model->positive, surface_p) - anode_v - drop_v + cell->bias_v;
    double salt_a = ahead->free.salt_a + current_a * ahead->per_amp.salt_a;
    int charging = cell->sign < 0.0;

    return (outcome){
        {
            [BMS_BY_CURRENT] = 1.0,
            [BMS_BY_VOLTAGE] = cell->sign * (voltage_v - limit->voltage_v[charging ? BMS_CHARGE : BMS_DISCHARGE]),
            [BMS_BY_PLATING] = charging ? separator_anode_v(model, anode_v, surface_n, salt_a,
                                                            cell->ageing * anode_drop_v, cell->ageing * path_drop_v) -
                                              limit->plating_margin_v
                                        : 1.0,
            [BMS_BY_STOICHIOMETRY] =
                (charging ? smaller(1.0 - surface_n, surface_p) : smaller(surface_n, 1.0 - surface_p)) - LEAST_THETA,
            [BMS_BY_ELECTROLYTE] = MOST_DEPLETION - cell->sign * salt_a / model->depletion_a,
            [BMS_BY_TEMPERATURE] = limit->core_c - cell->core_c -
                                   larger(current_a * drop_v, 0.0) * ahead->time_s / model->thermal.core_j_per_k,
        },
        voltage_v,
    };
}

/* The first constraint that is violated, or BMS_BY_CURRENT for none. */
static bms_reason violated(const outcome *result, const candidate *cell, double current_a)
{
    int end = current_a < cell->granted_a ? BMS_BY_VOLTAGE + 1 : SIMULATED;
    for (int reason = BMS_BY_VOLTAGE; reason < end; reason++)
        if (!(result->margin[reason] >= 0.0))
            return (bms_reason)reason;
    return BMS_BY_CURRENT;
}

static void cap(candidate *cell, double largest_a, bms_reason reason)
{
    if (largest_a < cell->largest_a) {
        cell->largest_a = larger(largest_a, 0.0);
        cell->largest_reason = reason;
    }
}

static double table_a(const bms_current_table *table, double temperature_c)
{
    if (table->count == 0)
        return INFINITY;
    double current_a = table->current_a[0];
    for (int point = 1; point < table->count; point++) {
        double from_c = table->temperature_c[point - 1], span_k = table->temperature_c[point] - from_c;
        if (temperature_c > from_c)
            current_a = table->current_a[point - 1] + (table->current_a[point] - table->current_a[point - 1]) *
                                                          smaller((temperature_c - from_c) / span_k, 1.0);
    }
    return current_a;
}

/* A drifted reading is kept from the estimators, but may be the true one, so it still sets the limits. */
BMS_INLINE int has_drifted(const bms_pack *pack, int index)
{
    return has(pack->shared->faults, BMS_VOLTAGE_DRIFT) && has(slot_of(pack, index)->active, BMS_VOLTAGE_DRIFT);
}

BMS_INLINE double latest_v(const bms_pack *pack, int index)
{
    return has_drifted(pack, index) ? pack->cell_detectors[index].raw_v
                                    : pack->blocks[index / BMS_LANES].last_v[index % BMS_LANES];
}

static candidate candidate_of(const bms_pack *pack, const bms_tick *tick, const horizon *now, int index, int direction,
                              int cautious)
{
    const bms_setup *setup = pack->setup;
    const bms_constraints *limit = &setup->constraints;
    const bms_block *block = &pack->blocks[index / BMS_LANES];
    const bms_cell_estimates *estimates = &pack->cell_estimates[index / BMS_LANES];
    const bms_believed_cells *believed = &block->believed;
    int lane = index % BMS_LANES, charging = direction == BMS_CHARGE;
    double bound = charging ? estimates->soc_hi[lane] : estimates->soc_lo[lane];
    double soc = !cautious ? estimates->soc[lane] : charging ? smaller(bound, 1.0 - END_SOC) : larger(bound, END_SOC);
    double surface_c = block->temperature_c[lane], added = block->resistance.added[lane];
    /* Where a cell has several thermometers, its coldest part plates first. */
    if (pack->shared->detector.thermometers > setup->cells)
        surface_c = pack->shared->detector.coldest_c;
    /* A smooth charge has no steps to learn the resistance from, so the anode is given a margin. */
    double most_added = added + (cautious ? RESISTANCE_MARGIN * sqrt(block->resistance.variance[lane]) : 0.0);
    candidate cell = {
        .rate = rates_at(&setup->model, smaller(inside_c_of(surface_c, &pack->shared->history), HOTTEST_MODEL_C)),
        .sign = charging ? -1.0 : 1.0,
        .soc = soc,
        .per_ah_n = 1.0 / believed->negative_ah[lane],
        .per_ah_p = 1.0 / believed->positive_ah[lane],
        .added_ohm = added * setup->tuning.ohmic_ohm * tick->operating.resistance_factor,
        .ageing = 1.0 + larger(most_added, 0.0),
        .core_c = pack->shared->detector.hottest_c + pack->shared->history.core_rise_k,
        .now_v = latest_v(pack, index),
        .largest_a = limit->current_a[direction],
        .drop_share = limit->drop_share[direction],
    };
    cell.ohmic_ohm = cell.rate.ohmic * over_soc(setup->model.ohmic_ohm, soc);
    FOR_RANGE(lag, 0, BMS_LAGS)
        cell.lag_ohm[lag] = over_soc(setup->model.lag_ohm[lag], soc);
    /* The anode may have lost as much as its bounds allow, which fills it sooner and leaves it less surface. */
    double anode_left =
        cautious && charging ? block->health.low[BMS_NEGATIVE][lane] / block->health.value[BMS_NEGATIVE][lane] : 1.0;
    cell.theta_n = believed->theta_n_empty[lane] + soc * believed->capacity_ah[lane] * cell.per_ah_n;
    cell.theta_p = believed->theta_p_full[lane] + (1.0 - soc) * believed->capacity_ah[lane] * cell.per_ah_p;
    cell.rate.negative_per_a *=
        setup->model.fresh.negative_ah * cell.per_ah_n / clamp(anode_left, LEAST_ANODE_LEFT, 1.0);
    cell.rate.positive_per_a *= setup->model.fresh.positive_ah * cell.per_ah_p;
    /* The voltage ahead is the measured one plus the model's change, so a wrong SOC cannot overcharge a cell. */
    double now_a = has_drifted(pack, index) ? pack->shared->detector.last.current_a : block->last_a[lane];
    cell.bias_v = cell.now_v - simulate(setup, &cell, now, cell.sign * now_a).voltage_v;

    cap(&cell,
        limit->current_a[direction] * (pack->shared->detector.coldest_c - limit->coldest_c[direction]) / COLD_TAPER_K,
        BMS_BY_TEMPERATURE);
    const bms_pack_detector *detector = &pack->shared->detector;
    cap(&cell, table_a(&limit->by_temperature[direction], detector->coldest_c), BMS_BY_TEMPERATURE);
    cap(&cell, table_a(&limit->by_temperature[direction], detector->hottest_c), BMS_BY_TEMPERATURE);
    double doubt = 1.0 - limit->trust[direction];
    /* Where the modelled core cannot stop the current, the measured surface does. */
    if (doubt > 0.0)
        cap(&cell, limit->current_a[direction] * (limit->core_c - detector->hottest_c) / HOT_TAPER_K,
            BMS_BY_TEMPERATURE);
    cell.granted_a = doubt < 1.0 ? doubt * cell.largest_a : INFINITY;
    if (limit->soc[direction] > 0.0 && limit->soc[direction] < 1.0)
        cap(&cell, limit->current_a[direction] * cell.sign * (bound - limit->soc[direction]) / SOC_TAPER, BMS_BY_SOC);
    return cell;
}

/* `high_a` is known to violate `reason`. The last solve's answer is tried first, since it is nearly always close. */
static double bisect(const bms_setup *setup, const candidate *cell, const horizon *ahead, double high_a, double last_a,
                     bms_reason *reason)
{
    double low_a = 0.0, largest_a = setup->constraints.current_a[cell->sign < 0.0 ? BMS_CHARGE : BMS_DISCHARGE];
    const double guesses_a[2] = {last_a * (1.0 - BRACKET), last_a * (1.0 + BRACKET)};
    for (int trial = 0; high_a - low_a > RESOLUTION * (high_a + RESOLUTION_FLOOR * largest_a); trial++) {
        int guessing = trial < 2 && guesses_a[trial] > low_a && guesses_a[trial] < high_a;
        double trial_a = guessing ? guesses_a[trial] : 0.5 * (low_a + high_a);
        outcome result = simulate(setup, cell, ahead, trial_a);
        bms_reason broken = violated(&result, cell, trial_a);
        if (broken == BMS_BY_CURRENT) {
            low_a = trial_a;
        } else {
            high_a = trial_a;
            *reason = broken;
        }
    }
    return low_a;
}

/* Where each constraint's chord, from no current to a reference of 1C, crosses zero. */
static double solve_linear(const bms_setup *setup, const candidate *cell, const horizon *ahead, double high_a,
                           bms_reason *reason)
{
    double reference_a = setup->model.fresh.capacity_ah;
    outcome idle = simulate(setup, cell, ahead, 0.0), loaded = simulate(setup, cell, ahead, reference_a);
    for (int index = BMS_BY_VOLTAGE; index < SIMULATED; index++) {
        double fall = (idle.margin[index] - loaded.margin[index]) / reference_a;
        double least_a = index == BMS_BY_VOLTAGE ? 0.0 : cell->granted_a;
        if (idle.margin[index] < fall * high_a && least_a <= high_a) {
            high_a = larger(idle.margin[index] > 0.0 ? idle.margin[index] / fall : 0.0, least_a);
            *reason = (bms_reason)index;
        }
    }
    return high_a;
}

/* Lowers each point's limit to what this cell allows. */
static void constrain(const bms_pack *pack, const bms_tick *tick, const horizon *ahead, int index, int direction,
                      double pack_v, bms_limit *limits)
{
    const bms_setup *setup = pack->setup;
    candidate cell = candidate_of(pack, tick, &ahead[0], index, direction, 1);
    for (int point = 0; point < BMS_HORIZON_POINTS; point++) {
        double current_a = smaller(limits[point].current_a, cell.largest_a);
        bms_reason reason = cell.largest_reason;
        outcome result = simulate(setup, &cell, &ahead[point], current_a);
        if (setup->constraints.linear) {
            current_a = solve_linear(setup, &cell, &ahead[point], current_a, &reason);
        } else if (violated(&result, &cell, current_a) != BMS_BY_CURRENT) {
            reason = violated(&result, &cell, current_a);
            current_a = bisect(setup, &cell, &ahead[point], current_a,
                               pack->shared->governor.allowed[direction][point].current_a, &reason);
        }
        int lowered = current_a < limits[point].current_a;
        if (lowered) {
            limits[point] = (bms_limit){.current_a = current_a, .reason = reason, .cell = index + 1};
            result = simulate(setup, &cell, &ahead[point], current_a);
        }
        if (lowered || limits[point].power_w == 0.0)
            limits[point].power_w = current_a * larger(pack_v + setup->cells * (result.voltage_v - cell.now_v), 0.0) *
                                    setup->cells_per_reading;
    }
}

/* Voltage can change in a moment, so its extreme cell is in every solve, with those that set the last limits. The other
 * constraints move slowly, and the other cells take turns. */
static void solve(bms_pack *pack, const bms_tick *tick, const horizon *ahead, int direction)
{
    const bms_setup *setup = pack->setup;
    bms_governor *governor = &pack->shared->governor;
    double pack_v = 0.0, extreme_v = -INFINITY, sign = direction == BMS_CHARGE ? 1.0 : -1.0;
    int extreme = 0;
    for (int index = 0; index < block_count(setup); index++)
        for (int lane = 0; lane < cells_in_block(setup, index); lane++) {
            double voltage_v = latest_v(pack, index * BMS_LANES + lane);
            pack_v += voltage_v;
            if (sign * voltage_v > extreme_v) {
                extreme_v = sign * voltage_v;
                extreme = index * BMS_LANES + lane;
            }
        }
    int turn = governor->solved > 0.0 ? 1 + setup->cells / SCAN_ROUND : setup->cells;
    int first = (int)governor->next_cell[direction];

    bms_limit limits[BMS_HORIZON_POINTS], rated = {.current_a = setup->constraints.current_a[direction]};
    double profile_a = lookup(setup->constraints.profile_a, BMS_PROFILE_POINTS, pack->estimate->soc);
    if (direction == BMS_CHARGE && profile_a < rated.current_a)
        rated = (bms_limit){.current_a = profile_a, .reason = BMS_BY_PROFILE};
    for (int point = 0; point < BMS_HORIZON_POINTS; point++)
        limits[point] = rated;
    unsigned char tried[BMS_MAX_CELLS];
    memset(tried, 0, (size_t)setup->cells);
    for (int place = -BMS_HORIZON_POINTS - 1; place < turn; place++) {
        int index = place >= 0    ? (first + place) % setup->cells
                    : place == -1 ? extreme
                                  : (int)governor->allowed[direction][-place - 2].cell - 1;
        if (index >= 0 && !tried[index]++)
            constrain(pack, tick, ahead, index, direction, pack_v, limits);
    }
    memcpy(governor->allowed[direction], limits, sizeof limits);
    governor->next_cell[direction] = (first + turn) % setup->cells;
    governor->solved_at_s[direction] = pack->shared->time_s;

    if (direction == BMS_CHARGE) {
        candidate likely = candidate_of(pack, tick, &ahead[0], extreme, BMS_CHARGE, 0);
        double charging_a = -pack->blocks[extreme / BMS_LANES].last_a[extreme % BMS_LANES];
        governor->anode_v = simulate(setup, &likely, &ahead[0], charging_a).margin[BMS_BY_PLATING] +
                            setup->constraints.plating_margin_v;
    }
}

/* A current eases the limit in the other direction, so that one can wait longer. */
static void solve_if_due(bms_pack *pack, const bms_tick *tick, double current_a)
{
    bms_governor *governor = &pack->shared->governor;
    horizon ahead[BMS_HORIZON_POINTS];
    int looked_ahead = 0;
    for (int direction = 0; direction < BMS_DIRECTIONS; direction++) {
        int eased = direction == BMS_CHARGE ? current_a >= 0.0 : current_a <= 0.0;
        if (governor->solved > 0.0 &&
            pack->shared->time_s - governor->solved_at_s[direction] < (eased ? EASED_EVERY_S : SOLVE_EVERY_S))
            continue;
        for (int point = 0; !looked_ahead && point < BMS_HORIZON_POINTS; point++)
            ahead[point] = horizon_at(pack, HORIZON_S[point]);
        looked_ahead = 1;
        solve(pack, tick, ahead, direction);
    }
    governor->solved = 1.0;
}

static int all_heard(const bms_pack *pack)
{
    for (int index = 0; index < pack->setup->cells; index++)
        if (pack->blocks[index / BMS_LANES].started[index % BMS_LANES] == 0.0)
            return 0;
    return 1;
}

void bms_govern(bms_pack *pack, const bms_tick *tick, double current_a)
{
    bms_governor *governor = &pack->shared->governor;
    if (governor->solved > 0.0 || all_heard(pack))
        solve_if_due(pack, tick, current_a);
    double rise = 1.0 - fast_exp(-tick->span.dt_s / pack->setup->constraints.rise_time_s);
    bms_limit published[BMS_DIRECTIONS][BMS_HORIZON_POINTS];
    bms_derated_limits(pack, rise, published);
    for (int direction = 0; direction < BMS_DIRECTIONS; direction++)
        for (int point = 0; point < BMS_HORIZON_POINTS; point++)
            governor->smoothed_a[direction][point] = published[direction][point].current_a;

    double limit_a = published[current_a < 0.0 ? BMS_CHARGE : BMS_DISCHARGE][1].current_a;
    double tolerance_a = IGNORED_SHARE * limit_a + IGNORED_C * pack->setup->model.fresh.capacity_ah;
    if (pack->setup->constraints.expect_obeyed)
        set_symptom(pack, WHOLE_PACK, BMS_LIMIT_IGNORED, fabs(current_a) > limit_a + tolerance_a, current_a);
}
