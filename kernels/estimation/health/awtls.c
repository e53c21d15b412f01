#include "estimation/health/awtls.h"
#include "maths.h"

#define OBSERVABLE_THETA 0.02 /* the largest standard deviation that an end point may have */
#define LEAST_WINDOW 0.25     /* of stoichiometry */
#define KEPT_EACH_WINDOW 0.85
#define GAIN_ERROR 0.005 /* of the current sensor */
#define Y_SCALE 3.0      /* counted charge is about this much surer than a change in stoichiometry */

void bms_awtls_reset(bms_awtls *fit, double error)
{
    *fit = (bms_awtls){.scale = Y_SCALE, .slope = 1.0};
    double y_variance = square(error) / (1.0 + square(Y_SCALE));
    bms_awtls_add(fit, 1.0, square(Y_SCALE) * y_variance, 1.0, y_variance, 1.0);
}

static double merit(const double *sums, double q)
{
    double by_y = sums[0] * q * q - 2.0 * sums[1] * q + sums[2], by_x = sums[3] * q * q - 2.0 * sums[4] * q + sums[5];
    return (q * q * by_x + by_y) / square(1.0 + q * q);
}

/* By its derivative, since comparing merits would place the minimum to only half the digits. */
static int merit_rises(const double *sums, double q)
{
    double by_x = sums[3] * q * q - 2.0 * sums[4] * q + sums[5];
    double half_rise = q * by_x + q * q * (sums[3] * q - sums[4]) + sums[0] * q - sums[1];
    return half_rise > 2.0 * q * (1.0 + q * q) * merit(sums, q);
}

void bms_awtls_add(bms_awtls *fit, double x, double x_variance, double y, double y_variance, double kept)
{
    y *= fit->scale;
    y_variance *= square(fit->scale);
    const double products[3] = {x * x, x * y, y * y};
    for (int i = 0; i < 3; i++) {
        fit->sums[i] = kept * fit->sums[i] + products[i] / y_variance;
        fit->sums[3 + i] = kept * fit->sums[3 + i] + products[i] / x_variance;
    }
    fit->pairs = kept * fit->pairs + 1.0;

    /* The merit falls again past a maximum, so a scan of the slopes that a cell can have brackets the minimum. */
    double tenth = 0.1 * fit->scale, best = 4.0;
    for (int tenths = 5; tenths <= 16; tenths++)
        best = merit(fit->sums, tenths * tenth) < merit(fit->sums, best * tenth) ? tenths : best;
    double low = (best - 1.0) * tenth, high = (best + 1.0) * tenth;
    for (int cut = 0; cut < 50; cut++) {
        double middle = 0.5 * (low + high);
        if (merit_rises(fit->sums, middle))
            high = middle;
        else
            low = middle;
    }
    double q = 0.5 * (low + high), step = 1e-3 * q, least = merit(fit->sums, q);
    double curvature = (merit(fit->sums, q + step) + merit(fit->sums, q - step) - 2.0 * least) / square(step);
    fit->slope = q / fit->scale;
    fit->variance = 2.0 / larger(curvature * square(fit->scale), 2.0);
    fit->misfit = larger(least, 0.0) / larger(fit->pairs - 1.0, 1.0);
}

int bms_awtls_follow(bms_awtls *fit, double charge, double charge_variance, double theta, double theta_variance)
{
    fit->charge += charge;
    fit->charge_variance += charge_variance;
    if (theta_variance > square(OBSERVABLE_THETA))
        return 0;
    theta_variance = larger(theta_variance, 1e-8);
    /* From the middle of a swing a window might never grow wide enough, so the anchor moves to the swing's end. */
    if (fit->anchor_variance > 0.0 && fit->charge * fit->turn_charge < 0.0 && fabs(fit->charge) < LEAST_WINDOW) {
        fit->anchor_theta = fit->turn_theta;
        fit->anchor_variance = fit->turn_variance;
        fit->charge -= fit->turn_charge;
        fit->turn_charge = 0.0;
    }
    if (fabs(fit->charge) > fabs(fit->turn_charge)) {
        fit->turn_theta = theta;
        fit->turn_variance = theta_variance;
        fit->turn_charge = fit->charge;
    }
    int closed = fit->anchor_variance > 0.0 && fabs(fit->charge) >= LEAST_WINDOW;
    if (closed)
        bms_awtls_add(fit, theta - fit->anchor_theta, theta_variance + fit->anchor_variance, fit->charge,
                      fit->charge_variance + square(GAIN_ERROR * fit->charge), KEPT_EACH_WINDOW);
    if (closed || fit->anchor_variance == 0.0 || fit->charge_variance > square(OBSERVABLE_THETA)) {
        fit->anchor_theta = theta;
        fit->anchor_variance = theta_variance;
        fit->charge = fit->charge_variance = fit->turn_charge = 0.0;
    }
    return closed;
}
