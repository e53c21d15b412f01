/* A window of thinned samples, and the least-squares terms of the electrode model over it. The loop only appends rows;
 * the fit runs elsewhere, on a copy. */
#ifndef BMS_WINDOW_FIT_H
#define BMS_WINDOW_FIT_H

#include "tick.h"

enum { BMS_WINDOW_ROWS = 512, BMS_CURVE_KNOTS = 11 };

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

/* `readings` has `cells` for each row, and `unknowns` BMS_FIT_UNKNOWNS for each cell. `noise` scales each cell's
 * expected error; a cell whose noise is 0 is passed over. */
void bms_window_normals(const bms_model *model, const bms_tuning *tuning, const bms_window_row *rows, int row_count,
                        const bms_window_reading *readings, int cells, const double *unknowns, const double *noise,
                        bms_normal *normals);

#endif
