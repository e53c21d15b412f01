/* Steps the DFN. Particles are integrated exactly and the salt by backward Euler. The reactions are solved for the end
 * of the step, with both foreseen, so a step of any length is stable. */
#include "plant/dfn_internal.h"

#define FARADAY_C_PER_MOL 96485.33212
#define FIRST_STEP_S 1.0 /* a longer row is split, into steps that grow while the current stays */
#define STEP_GROWTH 1.25
#define LEAST_STEP_S 1e-3
#define MOST_SOC_A_STEP 0.003
#define LEAST_SALT_KEPT 0.5 /* by any node over one step */
#define MOST_SIDE_C 0.05    /* however far it is hastened, so that it stays small beside intercalation */
#define SLOWEST_SPREADING square(3.14159 / BMS_NODES) /* of an unevenness in an electrode's salt */
#define TRACE_SALT 1e-4 /* below it a reaction fades in proportion, so that it cannot take the last of the salt */
#define DEPLETED_SALT 0.02

enum { ALL_NODES = BMS_LAYERS * BMS_NODES, LAST = BMS_NODES - 1 };

/* Where an electrode's node lies along the electrolyte. */
BMS_INLINE int place_of(int side, int node) { return side == BMS_ANODE ? node : ALL_NODES - 1 - node; }

typedef struct {
    double salt[ALL_NODES], salt_per_a[ALL_NODES];
    double held_m3[ALL_NODES], passed_m3[ALL_NODES]; /* the second is to the node before, in this step */
    double half_ohm[ALL_NODES];                      /* from a node's middle to either face */
    double volts_per_log;
} electrolyte;

BMS_INLINE void describe_electrolyte(const bms_dfn *dfn, const bms_interior *interior, double dt_s, double inside_c,
                                     double scale, electrolyte *liquid)
{
    const int layers[BMS_LAYERS] = {BMS_ANODE, BMS_SEPARATOR, BMS_CATHODE};
    double coldness = coldness_per_k(inside_c), half_s_per_m3[ALL_NODES];
    double resisting = scale * fast_exp(dfn->conductivity_k * coldness) * (0.5 / BMS_NODES);
    double slowing = scale * fast_exp(dfn->diffusivity_k * coldness) * (0.5 / BMS_NODES);
    double m3_per_a = dt_s * (1.0 - dfn->transference) / (FARADAY_C_PER_MOL * dfn->salt_mol_per_m3);
    for (int place = 0; place < ALL_NODES; place++) {
        const bms_layer *layer = &dfn->layer[layers[place / BMS_NODES]];
        double salt = liquid->salt[place] = 1.0 + interior->salt_excess[place];
        double at = clamp(salt / BMS_SALT_SPAN, 1e-4, 1.0);
        liquid->half_ohm[place] =
            resisting * layer->path_per_m / lookup(dfn->conductivity_s_per_m, BMS_SALT_POINTS, at);
        half_s_per_m3[place] = slowing * layer->path_per_m / lookup(dfn->diffusivity_m2_per_s, BMS_SALT_POINTS, at);
        liquid->held_m3[place] = layer->liquid_m3 / BMS_NODES;
        liquid->salt_per_a[place] = m3_per_a / liquid->held_m3[place];
        liquid->passed_m3[place] = place ? dt_s / (half_s_per_m3[place - 1] + half_s_per_m3[place]) : 0.0;
    }
    liquid->volts_per_log = 2.0 * GAS_OVER_FARADAY_V_PER_K * (inside_c + KELVIN_AT_0_C) * (1.0 - dfn->transference);
}

/* The salt at the end of the step. Returns whether the step is short enough for it. */
BMS_INLINE int move_salt(const electrolyte *liquid, const porous_solution *sides, double *salt)
{
    memcpy(salt, liquid->salt, sizeof liquid->salt);
    for (int side = BMS_ANODE; side <= BMS_CATHODE; side++)
        for (int node = 0; node < BMS_NODES; node++)
            salt[place_of(side, node)] += liquid->salt_per_a[place_of(side, node)] * sides[side].reaction_a[node];
    for (int place = 0; place < ALL_NODES; place++)
        salt[place] *= liquid->held_m3[place];
    solve_chain(ALL_NODES, liquid->held_m3, liquid->passed_m3, salt);
    int kept = 1;
    for (int place = 0; place < ALL_NODES; place++)
        kept &= salt[place] > larger(LEAST_SALT_KEPT * liquid->salt[place], 1e-9);
    return kept;
}

/* How an electrode's particles answer a steady intercalation over one step. */
typedef struct {
    double kept[BMS_SPHERE_MODES], lead_per_a[BMS_SPHERE_MODES], mean_per_a;
} particles;

BMS_INLINE particles particles_of(const bms_dfn *dfn, const bms_electrode *material, double capacity_ah,
                                  double diffusivity_ratio, double dt_s, double coldness)
{
    double time_s = material->diffusion_time_s * fast_exp(material->diffusion_k * coldness) / diffusivity_ratio;
    double per_as = BMS_NODES / (SECONDS_PER_HOUR * capacity_ah);
    particles answer = {.mean_per_a = dt_s * per_as};
    FOR_VECTOR(mode, BMS_SPHERE_MODES) {
        answer.kept[mode] = fast_exp(-dfn->mode_rate[mode] * dt_s / time_s);
        answer.lead_per_a[mode] = (1.0 - answer.kept[mode]) * dfn->mode_share[mode] * time_s * per_as / 15.0;
    }
    return answer;
}

/* `foreseen` is the salt that the guessed reactions would leave. */
BMS_INLINE particles pose(const bms_dfn *dfn, const bms_cell *cell, const bms_porous_electrode *state, int side,
                          const electrolyte *liquid, const double *foreseen, const double *guess_a, double dt_s,
                          porous_problem *problem)
{
    const bms_balance *balance = &cell->balance, *fresh = &dfn->model.fresh;
    int anode = side == BMS_ANODE;
    double inside_c = inside_c_of(cell->surface_c, &cell->history), coldness = coldness_per_k(inside_c);
    double capacity_ah = anode ? balance->negative_ah : balance->positive_ah;
    double mean_theta = anode ? theta_n_at(balance, cell->soc) : theta_p_at(balance, cell->soc);
    const bms_electrode *material = problem->material = anode ? &dfn->model.negative : &dfn->model.positive;
    particles answer =
        particles_of(dfn, material, capacity_ah, anode ? cell->condition.diffusivity_n : cell->condition.diffusivity_p,
                     dt_s, coldness);
    /* Lost material takes its share of the reacting surface with it. */
    double surface = capacity_ah * (anode ? cell->condition.rate_n / fresh->negative_ah
                                          : cell->condition.rate_p / fresh->positive_ah);
    double exchange_a = material->exchange_a * fast_exp(-material->kinetics_k * coldness) * surface /
                        (cell->resistance_scale * BMS_NODES);

    problem->kinetic_v = 2.0 * GAS_OVER_FARADAY_V_PER_K * (inside_c + KELVIN_AT_0_C);
    problem->solid_ohm = cell->resistance_scale * dfn->layer[side].solid_ohm / BMS_NODES;
    problem->theta_per_a = answer.mean_per_a;
    for (int mode = 0; mode < BMS_SPHERE_MODES; mode++)
        problem->theta_per_a += answer.lead_per_a[mode];
    for (int node = 0; node < BMS_NODES; node++) {
        int place = place_of(side, node);
        problem->idle_theta[node] = mean_theta + state->excess[node];
        FOR_RANGE(mode, 0, BMS_SPHERE_MODES)
            problem->idle_theta[node] -= answer.kept[mode] * state->lead[mode][node];
        problem->exchange_a[node] = exchange_a * foreseen[place] / sqrt(foreseen[place] + TRACE_SALT);
        problem->liquid_ohm[node] = liquid->half_ohm[place] + liquid->half_ohm[place_of(side, node ? node - 1 : 0)];
        problem->side_a[node] = state->side_a[node];
        /* A reaction that differs from the guess moves its own salt. Without this, scarce salt would oscillate. */
        double spread = 1.0 + SLOWEST_SPREADING * liquid->passed_m3[place + !place] / liquid->held_m3[place];
        double salt_ohm = liquid->volts_per_log * liquid->salt_per_a[place] / (spread * foreseen[place]);
        problem->offset_v[node] = liquid->volts_per_log * fast_log(foreseen[place]) - salt_ohm * guess_a[node];
        problem->linear_ohm[node] = salt_ohm + dfn->film_ohm_per_ah * state->lost_ah[node] * square(BMS_NODES);
    }
    return answer;
}

BMS_INLINE void move_particles(bms_porous_electrode *state, const particles *answer, const double *reaction_a,
                               double dt_s)
{
    double mean_a = 0.0;
    for (int node = 0; node < BMS_NODES; node++)
        mean_a += (reaction_a[node] - state->side_a[node]) / BMS_NODES;
    FOR_VECTOR(node, BMS_NODES) {
        double leaving_a = reaction_a[node] - state->side_a[node];
        state->excess[node] -= answer->mean_per_a * (leaving_a - mean_a);
        FOR_RANGE(mode, 0, BMS_SPHERE_MODES)
            state->lead[mode][node] =
                answer->kept[mode] * state->lead[mode][node] + answer->lead_per_a[mode] * leaving_a;
        state->lost_ah[node] -= state->side_a[node] * dt_s / SECONDS_PER_HOUR;
        state->reaction_a[node] = reaction_a[node];
    }
}

BMS_INLINE double side_current_a(const bms_interior *interior)
{
    double total_a = 0.0;
    for (int node = 0; node < BMS_NODES; node++)
        total_a -= interior->electrode[BMS_ANODE].side_a[node];
    return total_a;
}

/* The cathode takes the cell's current. The anode gives that and what the side reaction takes for good. */
static void count_lithium(const bms_model *model, bms_cell *cell, double charge_ah, double lost_ah)
{
    bms_balance *balance = &cell->balance;
    cell->soc -= charge_ah / balance->capacity_ah;
    if (lost_ah == 0.0)
        return;
    double theta_p = theta_p_at(balance, cell->soc);
    balance->lithium_ah -= lost_ah;
    bms_balance_solve(model, balance);
    cell->soc = (balance->theta_p_empty - theta_p) / (balance->theta_p_empty - balance->theta_p_full);
}

/* The side reaction is slow, so each step takes it from the potentials that the last one left. */
BMS_INLINE void find_side_reaction(const bms_dfn *dfn, const porous_problem *problem, const porous_solution *solved,
                                   double inside_c, double *side_a)
{
    double exchange_a = dfn->side_a * fast_exp(-dfn->side_k * coldness_per_k(inside_c)) / BMS_NODES;
    double most_a = MOST_SIDE_C * dfn->model.fresh.capacity_ah / BMS_NODES;
    FOR_VECTOR(node, BMS_NODES) {
        double under_film_v =
            solved->level_v[node] - problem->offset_v[node] - problem->linear_ohm[node] * solved->reaction_a[node];
        double drive = 2.0 * dfn->side_transfer * (dfn->side_v - under_film_v) / problem->kinetic_v;
        side_a[node] = -smaller(exchange_a * fast_exp(smaller(drive, 100.0)), most_a);
    }
}

/* What the cell's file adds to the layers: resistance, hysteresis and the entropy's shift. */
static double outer_voltage_v(const bms_model *model, const bms_cell *cell, double current_a, double inside_c)
{
    double path_v = rates_at(model, inside_c).ohmic * over_soc(model->ohmic_ohm, cell->soc) * current_a +
                    lagged_drop_v(model, cell->history.lag_a, cell->soc);
    return rest_beyond_curve_v(model, cell, inside_c) - cell->resistance_scale * path_v - cell->added_ohm * current_a;
}

/* Takes one step, or returns 0 and changes nothing if it has no solution within the voltage limits. */
BMS_VECTORISED static int try_step(const bms_dfn *dfn, bms_cell *cell, bms_interior *interior, double dt_s,
                                   double current_a)
{
    double inside_c = inside_c_of(cell->surface_c, &cell->history), salt[ALL_NODES];
    electrolyte liquid;
    porous_problem problems[2];
    porous_solution solved[2];
    particles answers[2];
    describe_electrolyte(dfn, interior, dt_s, inside_c, cell->resistance_scale, &liquid);
    for (int side = BMS_ANODE; side <= BMS_CATHODE; side++) {
        const double *before_a = interior->electrode[side].reaction_a;
        double change_a = problems[side].current_a = side == BMS_ANODE ? current_a : -current_a;
        for (int node = 0; node < BMS_NODES; node++)
            change_a -= before_a[node];
        for (int node = 0; node < BMS_NODES; node++)
            solved[side].reaction_a[node] = before_a[node] + change_a / BMS_NODES;
    }
    if (!move_salt(&liquid, solved, salt))
        return 0;
    for (int side = BMS_ANODE; side <= BMS_CATHODE; side++) {
        answers[side] = pose(dfn, cell, &interior->electrode[side], side, &liquid, salt, solved[side].reaction_a, dt_s,
                             &problems[side]);
        if (!bms_porous_solve(&problems[side], &solved[side]))
            return 0;
    }
    if (!move_salt(&liquid, solved, salt))
        return 0;

    bms_cell next = *cell;
    double hours = dt_s / SECONDS_PER_HOUR, across_ohm = 0.0;
    count_lithium(&dfn->model, &next, current_a * hours, side_current_a(interior) * hours);
    bms_history_step(&dfn->model, &next.history, dt_s, current_a, inside_c);
    for (int place = LAST; place < place_of(BMS_CATHODE, LAST); place++)
        across_ohm += liquid.half_ohm[place] + liquid.half_ohm[place + 1];
    next.voltage_v = solved[BMS_CATHODE].collector_v - solved[BMS_ANODE].collector_v - current_a * across_ohm +
                     outer_voltage_v(&dfn->model, &next, current_a, inside_c);
    if (!isfinite(next.voltage_v) || (current_a > 0.0 && next.voltage_v < dfn->lowest_v) ||
        (current_a < 0.0 && next.voltage_v > dfn->highest_v))
        return 0;

    /* From the last node's middle to the separator's face, under the film. */
    const porous_solution *anode = &solved[BMS_ANODE];
    double film_v = dfn->film_ohm_per_ah * interior->electrode[BMS_ANODE].lost_ah[LAST] * square(BMS_NODES) *
                    anode->reaction_a[LAST];
    double face_salt = larger(1.5 * salt[LAST] - 0.5 * salt[LAST - 1], 0.5 * salt[LAST]);
    next.anode_v = anode->level_v[LAST] - film_v - liquid.volts_per_log * fast_log(face_salt) +
                   (current_a - 0.25 * anode->reaction_a[LAST]) * liquid.half_ohm[LAST];
    *cell = next;
    for (int side = BMS_ANODE; side <= BMS_CATHODE; side++)
        move_particles(&interior->electrode[side], &answers[side], solved[side].reaction_a, dt_s);
    for (int place = 0; place < ALL_NODES; place++)
        interior->salt_excess[place] = salt[place] - 1.0;
    find_side_reaction(dfn, &problems[BMS_ANODE], anode, inside_c, interior->electrode[BMS_ANODE].side_a);
    return 1;
}

static bms_ending ending_of(const bms_interior *interior, double current_a)
{
    for (int place = 0; place < ALL_NODES; place++)
        if (1.0 + interior->salt_excess[place] < DEPLETED_SALT)
            return BMS_OUT_OF_SALT;
    return current_a < 0.0 ? BMS_TOO_HIGH : BMS_TOO_LOW;
}

/* Returns the time that is left if the cell stops short. A NaN `ambient_c` holds the surface's temperature. */
static double advance(const bms_dfn *dfn, bms_cell *cell, bms_interior *interior, double left_s, double current_a,
                      double ambient_c)
{
    const bms_model *model = &dfn->model;
    double step_s = FIRST_STEP_S;
    interior->ending = BMS_RUNNING;
    for (;;) {
        double short_a = cell->short_siemens * larger(cell->voltage_v, 0.0), inner_a = current_a + short_a;
        double moving_a = fabs(inner_a) + side_current_a(interior) + 1e-30;
        step_s = smaller(
            step_s, larger(MOST_SOC_A_STEP * SECONDS_PER_HOUR * model->fresh.capacity_ah / moving_a, LEAST_STEP_S));
        double dt_s = left_s < 1.01 * step_s ? left_s : step_s;
        if (!try_step(dfn, cell, interior, dt_s, inner_a)) {
            step_s = 0.25 * dt_s;
            if (step_s >= LEAST_STEP_S)
                continue;
            interior->ending = ending_of(interior, inner_a);
            return left_s;
        }
        double heat_w = heat_of(model, cell, inner_a, short_a);
        if (isnan(ambient_c))
            core_rise_step(&model->thermal, &cell->history, dt_s, heat_w);
        else
            bms_thermal_step(&model->thermal, cell, dt_s, heat_w, ambient_c);
        left_s -= dt_s;
        if (!(left_s > 0.0))
            return 0.0;
        step_s *= STEP_GROWTH;
    }
}

int bms_dfn_cells_step(const bms_dfn *dfn, bms_cell *cells, bms_interior *interiors, int count, double dt_s,
                       double current_a, double ambient_c)
{
    int stopped = 0;
    for (int index = count - 1; index >= 0; index--) {
        advance(dfn, &cells[index], &interiors[index], dt_s, current_a, ambient_c);
        stopped = interiors[index].ending == BMS_RUNNING ? stopped : index + 1;
    }
    return stopped;
}

void bms_dfn_simulate(const bms_dfn *dfn, bms_cell *cell, bms_interior *interior, int rows, const double *dt_s,
                      const double *current_a, const double *surface_c, double *voltage_v, double *soc, double *anode_v,
                      int *endings)
{
    for (int row = 0; row < rows; row++) {
        double left_s = dt_s[row];
        cell->surface_c = surface_c[row];
        if (!(current_a[row] * interior->refused_a > 0.0)) {
            left_s = advance(dfn, cell, interior, left_s, current_a[row], NAN);
            interior->refused_a = interior->ending == BMS_RUNNING ? 0.0 : current_a[row];
        }
        bms_ending ending = interior->ending;
        if (ending != BMS_RUNNING)
            advance(dfn, cell, interior, left_s, 0.0, NAN);
        endings[row] = (int)(interior->ending = ending);
        voltage_v[row] = cell->voltage_v;
        soc[row] = cell->soc;
        if (anode_v)
            anode_v[row] = cell->anode_v;
    }
}
