/* Fits each cell of a window by Gauss-Newton, with what earlier windows showed as a prior. */
#include "estimation/health/window_fit.h"
#include "model/equations.h"

#define ROWS_PER_VOTE 11.0 /* neighbouring rows repeat each other's model error */
#define LEAST_NOISE 0.1    /* the range of a window's variance, over what the cell file expects */
#define MOST_NOISE 100.0
#define CURVE_VOTES 0.1 /* the weight of the file's own figure for the curve's error */
#define FORGOTTEN_THETA 100.0
#define LARGEST_OFFSET 3.0 /* standard deviations */
#define GOOD_SENSOR_SHARE 0.3
#define SETTLED_COST 0.05
#define UNLIKE_AMOUNT 0.05 /* a third of the distance between the starts that a search tries */
#define UNLIKE_COST 1.5

enum { SIZE = BMS_FIT_UNKNOWNS, LASTING = BMS_FIT_LASTING, AMOUNTS = BMS_FIT_CURVE, ITERATIONS = 12 };

typedef double equations[SIZE][SIZE + 1]; /* a symmetric matrix, and a right-hand side in the last column */

typedef struct {
    double unknown[SIZE], cost, gradient[SIZE]; /* the last two include the prior and the memory */
    bms_normal window;
} point;

typedef struct {
    const bms_window_job *job;
    bms_window_work *work;
    bms_window_result *result;
    double mean[SIZE], precision[SIZE]; /* the prior, but for the amounts' precision, which is the job's */
    double noise, gain_weight;
    point *best, *trial;
    int linearised; /* whether `work` is still at `best` */
} search;

/* Takes from the rows `first` to `end` the multiple of row `pivot` that clears its column. */
BMS_INLINE void eliminate(equations system, int pivot, int first, int end)
{
    double scaled[SIZE + 1], per_pivot = 1.0 / system[pivot][pivot];
    FOR_EACH_CELL(j, SIZE + 1)
        scaled[j] = system[pivot][j] * per_pivot;
    for (int i = first; i < end; i++) {
        double factor = system[i][pivot];
        FOR_EACH_CELL(j, SIZE + 1)
            system[i][j] -= factor * scaled[j];
    }
}

/* Leaves in the rows from `kept` on the equations of those unknowns, with the others integrated out. */
BMS_INLINE void reduce(equations system, int kept)
{
    for (int pivot = 0; pivot < kept; pivot++)
        eliminate(system, pivot, pivot + 1, SIZE);
}

BMS_INLINE void solve(equations system, double *solution)
{
    reduce(system, SIZE - 1);
    for (int i = SIZE - 1; i >= 0; i--) {
        solution[i] = system[i][SIZE] / system[i][i];
        for (int above = 0; above < i; above++)
            system[above][SIZE] -= system[above][i] * solution[i];
    }
}

/* Gauss-Jordan, in place. */
BMS_INLINE void invert(equations system)
{
    for (int pivot = 0; pivot < SIZE; pivot++) {
        double per_pivot = 1.0 / system[pivot][pivot], column[SIZE];
        for (int i = 0; i < SIZE; i++)
            column[i] = system[i][pivot];
        eliminate(system, pivot, 0, pivot);
        eliminate(system, pivot, pivot + 1, SIZE);
        FOR_EACH_CELL(j, SIZE + 1)
            system[pivot][j] *= per_pivot;
        for (int i = 0; i < SIZE; i++)
            system[i][pivot] = -column[i] * per_pivot;
        system[pivot][pivot] = per_pivot;
    }
}

/* Of the window, the prior and the memory together, at the best point. */
BMS_INLINE void information(const search *fit, equations system)
{
    for (int i = 0; i < SIZE; i++) {
        memcpy(system[i], fit->best->window.information[i], SIZE * sizeof(double));
        system[i][SIZE] = -fit->best->gradient[i];
    }
    for (int i = 0; i < LASTING; i++)
        FOR_EACH_CELL(j, LASTING)
            system[i][j] += fit->result->information[i][j];
    for (int i = 0; i < AMOUNTS; i++)
        for (int j = 0; j < AMOUNTS; j++)
            system[i][j] += fit->job->amounts_precision[i][j];
    for (int i = AMOUNTS; i < SIZE; i++)
        system[i][i] += fit->precision[i];
}

BMS_INLINE void add_priors(const search *fit, point *at)
{
    const bms_window_result *memory = fit->result;
    double away[SIZE], remembered[LASTING] = {0};
    at->cost = at->window.cost;
    for (int i = 0; i < SIZE; i++)
        away[i] = at->unknown[i] - fit->mean[i];
    for (int i = 0; i < SIZE; i++) {
        double pull =
            i < AMOUNTS ? dot_product(fit->job->amounts_precision[i], away, AMOUNTS) : fit->precision[i] * away[i];
        /* A cell does not gain, except by what its file was wrong. This steers the fit but narrows no bound. */
        if (i < AMOUNTS)
            pull += fit->gain_weight * larger(away[i], 0.0);
        at->cost += away[i] * pull;
        at->gradient[i] = at->window.gradient[i] + pull;
    }
    for (int i = 0; i < LASTING; i++)
        FOR_EACH_CELL(j, LASTING)
            remembered[j] += memory->information[i][j] * at->unknown[i];
    for (int i = 0; i < LASTING; i++) {
        at->cost += at->unknown[i] * (remembered[i] - 2.0 * memory->pull[i]);
        at->gradient[i] += remembered[i] - memory->pull[i];
    }
}

BMS_INLINE void evaluate(search *fit, point *at)
{
    if (at != fit->best || !fit->linearised)
        bms_window_linearise(fit->job->model, fit->job->tuning, at->unknown, fit->work);
    fit->linearised = at == fit->best;
    bms_window_weigh(fit->work, fit->noise, 1.0 / ROWS_PER_VOTE, &at->window);
    add_priors(fit, at);
}

BMS_INLINE double possible(double amount) { return clamp(amount, 0.3, 1.5); }

/* From `best`, which has been evaluated. The step is shortened when the cost rises. */
BMS_VECTORISED static void descend(search *fit)
{
    double reach = 1.0, step[SIZE];
    int better = 1;
    for (int iteration = 0; iteration < ITERATIONS; iteration++) {
        point *best = fit->best, *trial = fit->trial;
        if (better) {
            equations system;
            information(fit, system);
            for (int i = 0; i < AMOUNTS; i++)
                system[i][i] += best->unknown[i] > 1.0 ? fit->gain_weight : 0.0;
            solve(system, step);
        }
        if (!(-reach * dot_product(step, best->gradient, SIZE) >= SETTLED_COST))
            return;
        for (int i = 0; i < SIZE; i++)
            trial->unknown[i] = best->unknown[i] + reach * step[i];
        for (int i = 0; i < AMOUNTS; i++)
            trial->unknown[i] = possible(trial->unknown[i]);
        evaluate(fit, trial);
        better = trial->cost < best->cost;
        if (better) {
            fit->best = trial;
            fit->trial = best;
            fit->linearised = 1;
        }
        reach = better ? smaller(2.0 * reach, 1.0) : reach / 4.0;
    }
}

BMS_INLINE void descend_from(search *fit, const double *start)
{
    memcpy(fit->best->unknown, start, sizeof fit->best->unknown);
    fit->linearised = 0;
    evaluate(fit, fit->best);
    descend(fit);
}

/* Graphite's steps make local minima, so the job's other amounts are tried besides the last ones. */
BMS_INLINE void try_every_start(search *fit, const double *usual, int cell, int has_best)
{
    const bms_window_job *job = fit->job;
    double start[SIZE];
    memcpy(start, usual, sizeof start);
    for (int which = 0; which <= job->other_starts; which++) {
        point winner = *fit->best;
        if (which)
            memcpy(start, job->other_amounts + ((which - 1) * job->cells + cell) * AMOUNTS, AMOUNTS * sizeof(double));
        descend_from(fit, start);
        if ((has_best || which) && winner.cost <= fit->best->cost) {
            *fit->best = winner;
            fit->linearised = 0;
        }
    }
}

/* Where the search took the pilot cell. */
typedef struct {
    double move[SIZE], amounts[AMOUNTS], window_cost;
} lead;

/* The cells of a pack are mostly alike, so each first moves as the pilot did. Only one that then ends far from the
 * pilot, or fits worse, is searched in full. */
BMS_INLINE void find_basin(search *fit, lead *pilot, int cell)
{
    double usual[SIZE], start[SIZE];
    memcpy(usual, fit->mean, sizeof usual);
    memcpy(usual, fit->result->lasting, sizeof fit->result->lasting);
    if (cell == fit->job->pilot) {
        try_every_start(fit, usual, cell, 0);
        for (int i = 0; i < SIZE; i++)
            pilot->move[i] = fit->best->unknown[i] - usual[i];
        memcpy(pilot->amounts, fit->best->unknown, sizeof pilot->amounts);
        pilot->window_cost = fit->best->window.cost;
        return;
    }
    for (int i = 0; i < SIZE; i++)
        start[i] = i < AMOUNTS ? possible(usual[i] + pilot->move[i]) : usual[i] + pilot->move[i];
    descend_from(fit, start);
    int alike = fit->best->window.cost <= UNLIKE_COST * pilot->window_cost + 1.0;
    for (int i = 0; i < AMOUNTS; i++)
        alike &= fabs(fit->best->unknown[i] - pilot->amounts[i]) <= UNLIKE_AMOUNT;
    if (!alike)
        try_every_start(fit, usual, cell, 1);
}

/* Sizes the noise and the curve's error to what this cell shows (MacKay's evidence updates). */
BMS_INLINE void learn_errors(search *fit)
{
    const point *best = fit->best;
    equations covariance;
    information(fit, covariance);
    invert(covariance);
    double determined = CURVE_VOTES, squares = CURVE_VOTES;
    for (int i = BMS_FIT_CURVE; i < LASTING; i++) {
        determined += 1.0 - covariance[i][i] * fit->precision[i];
        squares += square(best->unknown[i]);
    }
    for (int i = BMS_FIT_CURVE; i < LASTING; i++)
        fit->precision[i] = determined / squares;
    double noise = (best->window.cost * fit->noise + 2.0) / (larger(best->window.samples - 4.0, 0.0) + 2.0);
    fit->noise = clamp(noise, LEAST_NOISE, MOST_NOISE);
    evaluate(fit, fit->best);
}

/* Most sensors have no offset to speak of. Where the window rules out a large one, a small one is assumed. */
BMS_INLINE void judge_sensor(search *fit)
{
    equations system;
    information(fit, system);
    reduce(system, BMS_FIT_OFFSET);
    for (int pivot = SIZE - 1; pivot > BMS_FIT_OFFSET; pivot--)
        eliminate(system, pivot, BMS_FIT_OFFSET, pivot);
    double precision = system[BMS_FIT_OFFSET][BMS_FIT_OFFSET];
    double log_odds_of_offset = 0.5 * square(fit->best->unknown[BMS_FIT_OFFSET]) * precision +
                                0.5 * log(fit->precision[BMS_FIT_OFFSET] / precision);
    if (log_odds_of_offset < -0.5) {
        fit->precision[BMS_FIT_OFFSET] = precision / square(GOOD_SENSOR_SHARE);
        add_priors(fit, fit->best);
        descend(fit);
    }
}

void bms_window_remember(const bms_normal *window, const double *mean, const double *precision,
                         bms_window_result *result)
{
    equations system;
    for (int i = 0; i < SIZE; i++) {
        memcpy(system[i], window->information[i], SIZE * sizeof(double));
        system[i][SIZE] = dot_product(window->information[i], result->unknowns, SIZE) - window->gradient[i];
    }
    for (int i = LASTING; i < SIZE; i++) {
        /* The SOC filter knows no better than these same windows, so its stoichiometry must not count each time. */
        double weight = precision[i] / (i == BMS_FIT_THETA_P ? FORGOTTEN_THETA : 1.0);
        system[i][i] += weight;
        system[i][SIZE] += weight * mean[i];
    }
    for (int pivot = SIZE - 1; pivot >= LASTING; pivot--)
        eliminate(system, pivot, 0, pivot);
    for (int i = 0; i < LASTING; i++) {
        for (int j = 0; j < LASTING; j++)
            result->information[i][j] += system[i][j];
        result->pull[i] += system[i][SIZE];
        result->lasting[i] = result->unknowns[i];
    }
}

BMS_INLINE void conclude(const search *fit)
{
    bms_window_result *result = fit->result;
    equations covariance;
    information(fit, covariance);
    invert(covariance);
    memcpy(result->unknowns, fit->best->unknown, sizeof result->unknowns);
    for (int i = 0; i < AMOUNTS; i++)
        memcpy(result->amounts_covariance[i], covariance[i], sizeof result->amounts_covariance[i]);
    result->theta_p_variance = covariance[BMS_FIT_THETA_P][BMS_FIT_THETA_P];
    /* No sensor is this far off: the log has lost charge somewhere, and the window would only mislead. */
    result->sound = fabs(result->unknowns[BMS_FIT_OFFSET]) < LARGEST_OFFSET * fit->job->tuning->offset_a;
    if (result->sound > 0.0)
        bms_window_remember(&fit->best->window, fit->mean, fit->precision, result);
}

BMS_VECTORISED void bms_window_fit(const bms_window_job *job, bms_window_work *work, bms_window_result *results)
{
    point points[2] = {0};
    lead pilot = {0};
    for (int turn = 0; turn < job->cells; turn++) {
        int cell = (job->pilot + turn) % job->cells;
        search fit = {.job = job,
                      .work = work,
                      .result = &results[cell],
                      .mean = {1.0, 1.0, 1.0, [BMS_FIT_THETA_P] = job->theta_p[cell]},
                      .noise = 1.0,
                      .gain_weight = 1.0 / square(2.0 * job->tuning->fresh_error),
                      .best = &points[0],
                      .trial = &points[1]};
        memcpy(fit.precision, job->precision, sizeof fit.precision);
        fit.precision[BMS_FIT_THETA_P] = 1.0 / square(3.0 * job->theta_p_error[cell] + 0.2);
        bms_window_take(job->model, job->tuning, job->rows, job->row_count, job->readings + cell, job->cells, work);
        find_basin(&fit, &pilot, cell);
        for (int round = 0; round < 2; round++) {
            learn_errors(&fit);
            descend(&fit);
        }
        judge_sensor(&fit);
        conclude(&fit);
    }
}
