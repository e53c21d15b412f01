/* A window of thinned samples, and the fit of the electrode model to it. The loop only appends rows;
 * the fit runs elsewhere, on a copy. */
#ifndef BMS_WINDOW_FIT_H
#define BMS_WINDOW_FIT_H

#include "tick.h"

enum { BMS_WINDOW_ROWS = 512, BMS_CURVE_KNOTS = 11, BMS_CHUNK_ROWS = 32, BMS_WINDOW_CHUNKS = 16 };

/* The unknowns of one cell. Those before BMS_FIT_LASTING carry over from window to window. */
enum {
    BMS_FIT_NEGATIVE, /* these three over the cell file's */
    BMS_FIT_POSITIVE,
    BMS_FIT_LITHIUM,
    BMS_FIT_CURVE, /* the open-circuit curve's error at even steps of SOC, in standard deviations */
    BMS_FIT_LASTING = BMS_FIT_CURVE + BMS_CURVE_KNOTS,
    BMS_FIT_THETA_P = BMS_FIT_LASTING, /* at the last row */
    BMS_FIT_OFFSET,                    /* amps */
    BMS_FIT_GAIN,                      /* added share of the counted charge */
    BMS_FIT_OHMIC,                     /* these four as added shares of the file's */
    BMS_FIT_LAGGED,
    BMS_FIT_DIFFUSION,
    BMS_FIT_HYSTERESIS,
    BMS_FIT_BRANCH, /* the error of the hysteresis where it was not known */
    BMS_FIT_BIAS,   /* volts */
    BMS_FIT_UNKNOWNS
};

typedef struct {
    double time_s, charge_ah; /* running totals */
    double soc;               /* the pack's, as the loop saw it */
    double unsettled;         /* 1 while the branch of the hysteresis is a guess, fading to 0 */
    bms_operating_point operating;
} bms_window_row;

/* The voltage is NaN where the cell had no reading. */
typedef struct {
    float voltage_v, current_a, inside_c;
} bms_window_reading;

/* A cost, and its Gauss-Newton expansion: cost + 2 gradient.step + step.information.step */
typedef struct {
    double cost, samples;
    double gradient[BMS_FIT_UNKNOWNS], information[BMS_FIT_UNKNOWNS][BMS_FIT_UNKNOWNS];
} bms_normal;

typedef double bms_column[BMS_CHUNK_ROWS];

/* Consecutive readings of one cell, as an array for each quantity, so that they are worked on as vectors. Each pair is
 * the negative electrode's and the positive's. */
typedef struct {
    bms_column voltage_v, per_v2, hours, counted_ah, lead_ah[2], drive[2], kinetic_v, anode_kinetic_v;
    bms_column ohmic_a, lag_a[BMS_LAGS], branch, unknown_branch, warmth_k;
    bms_column error_v, by[BMS_FIT_UNKNOWNS]; /* the model's error, and its gradient */
    int count, first_knot, last_knot;         /* `by` holds only these knots of the curve */
} bms_window_chunk;

/* Room for one cell at a time. */
typedef struct {
    bms_window_chunk chunks[BMS_WINDOW_CHUNKS];
    double beyond[2], beyond_by[2][BMS_FIT_UNKNOWNS]; /* how far it went past full and empty, in standard deviations */
    int chunk_count;
} bms_window_work;

/* The three stages of a cell's cost. Each can be repeated without those before it. `readings` are `stride` apart.
 * `noise` scales the expected variance, and `votes` is the weight of a row. */
void bms_window_take(const bms_model *model, const bms_tuning *tuning, const bms_window_row *rows, int row_count,
                     const bms_window_reading *readings, int stride, bms_window_work *work);
void bms_window_linearise(const bms_model *model, const bms_tuning *tuning, const double *unknown,
                          bms_window_work *work);
void bms_window_weigh(const bms_window_work *work, double noise, double votes, bms_normal *normal);

typedef struct {
    const bms_model *model;
    const bms_tuning *tuning;
    const bms_window_row *rows;
    const bms_window_reading *readings;    /* `cells` for each row */
    const double *theta_p, *theta_p_error; /* where the SOC filter has each cell at the last row */
    const double *other_amounts;           /* `other_starts` by `cells` by the three amounts */
    int row_count, cells, other_starts;
    int pilot; /* a typical cell, which is fitted first */
    /* The prior of the three amounts, and of each other unknown but the stoichiometry. */
    double amounts_precision[BMS_FIT_CURVE][BMS_FIT_CURVE], precision[BMS_FIT_UNKNOWNS];
} bms_window_job;

/* One cell. The first three are its memory: the cost of earlier windows is x.information.x - 2 pull.x, and `lasting`
 * was the best x. The fit adds the window to them if it is `sound`. */
typedef struct {
    double information[BMS_FIT_LASTING][BMS_FIT_LASTING], pull[BMS_FIT_LASTING], lasting[BMS_FIT_LASTING];
    double unknowns[BMS_FIT_UNKNOWNS], amounts_covariance[BMS_FIT_CURVE][BMS_FIT_CURVE], theta_p_variance, sound;
} bms_window_result;

void bms_window_fit(const bms_window_job *job, bms_window_work *work, bms_window_result *results);

/* Adds to the memory a `window` that was expanded at the result's unknowns. The passing ones are integrated out, under
 * a prior of that `mean` and `precision`. */
void bms_window_remember(const bms_normal *window, const double *mean, const double *precision,
                         bms_window_result *result);

#endif
