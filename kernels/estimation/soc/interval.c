/* Central differences in the radius and backward Euler in time. The sensitivities are that scheme's own derivatives. */
#include "estimation/soc/interval.h"
#include "maths.h"

#define LAMBDA (-5.0)
#define BOUNDARY_GAIN (0.5 * (3.0 - LAMBDA)) /* (3.22) is printed with x for the 2 */
#define SPACING (1.0 / BMS_RADII)
/* the trapezoid rule's integral of r^2, which the scheme conserves */
#define BALL (1.0 / 3.0 + SPACING * SPACING / 6.0)
#define BESSEL_TERMS 10

enum { SURFACE = BMS_RADII - 1 };

static const double UNCERTAINTY[BMS_UNCERTAINTIES] = {0.1, 0.1, 0.1, 0.4};

static double radius(int node) { return (node + 1) * SPACING; }
static double weight(int node) { return node == SURFACE ? 0.5 * SPACING : SPACING; }

/* (3.21), from the series of I1(x)/x and I2(x)/x^2, which have no pole at the surface. */
static double inner_gain(double r)
{
    double quarter_x2 = 0.25 * LAMBDA * (r * r - 1.0), term = 0.5, sum = 0.0;
    for (int k = 0; k < BESSEL_TERMS; k++) {
        sum += term * (1.0 - LAMBDA / (k + 2));
        term *= quarter_x2 / ((k + 1) * (k + 2));
    }
    return -0.5 * LAMBDA * r * sum;
}

/* The step's matrix after elimination. It is tridiagonal but for the last column, which holds the injection. */
typedef struct {
    double coupling, gain[BMS_RADII], multiplier[BMS_RADII], per_pivot[BMS_RADII], last[BMS_RADII];
} factors;

static factors factorise(double elapsed, double diffusion)
{
    factors f = {.coupling = diffusion * elapsed / square(SPACING)};
    for (int node = 0; node < BMS_RADII; node++)
        f.last[node] = f.gain[node] = elapsed * inner_gain(radius(node));
    f.gain[SURFACE] += 2.0 * SPACING * f.coupling * BOUNDARY_GAIN;
    f.last[SURFACE - 1] -= f.coupling;
    f.last[SURFACE] = 1.0 + 2.0 * f.coupling * (1.0 - SPACING) + f.gain[SURFACE];
    f.per_pivot[0] = 1.0 / (1.0 + 2.0 * f.coupling);
    for (int node = 1; node < BMS_RADII; node++) {
        f.multiplier[node] = (node == SURFACE ? 2.0 : 1.0) * f.coupling * f.per_pivot[node - 1];
        f.last[node] += f.multiplier[node] * f.last[node - 1];
        f.per_pivot[node] = 1.0 / (node == SURFACE ? f.last[node] : 1.0 + (2.0 - f.multiplier[node]) * f.coupling);
    }
    return f;
}

static void solve(const factors *f, bms_lanes *x, int count)
{
    for (int node = 1; node < BMS_RADII; node++)
        FOR_EACH_CELL(cell, count)
            x[node][cell] += f->multiplier[node] * x[node - 1][cell];
    FOR_EACH_CELL(cell, count)
        x[SURFACE][cell] *= f->per_pivot[SURFACE];
    for (int node = SURFACE - 1; node >= 0; node--) {
        double above = node == SURFACE - 1 ? 0.0 : f->coupling;
        FOR_EACH_CELL(cell, count) {
            double value =
                (x[node][cell] + above * x[node + 1][cell] - f->last[node] * x[SURFACE][cell]) * f->per_pivot[node];
            /* The start's sensitivity decays for ever, and subnormal numbers are slow. */
            x[node][cell] = fabs(value) < 1e-100 ? 0.0 : value;
        }
    }
}

void bms_interval_place(bms_interval *observer, int cell, double theta)
{
    for (int source = 0; source < BMS_UNCERTAINTIES; source++) {
        observer->exposure[source][cell] = 0.0;
        for (int node = 0; node < BMS_RADII; node++)
            observer->sensitivity[source][node][cell] = 0.0;
    }
    for (int node = 0; node < BMS_RADII; node++)
        observer->profile[node][cell] = observer->sensitivity[BMS_UNCERTAIN_START][node][cell] = radius(node) * theta;
    observer->age[cell] = 0.0;
    observer->placed[cell] = 1.0;
}

void bms_interval_advance(bms_interval *observer, int count, double elapsed, double diffusion, const double *moved,
                          const double *surface)
{
    factors f = factorise(elapsed, diffusion);
    bms_lanes *c = observer->profile, inflow;
    FOR_EACH_CELL(cell, count) {
        inflow[cell] = diffusion * moved[cell] * BALL / weight(SURFACE);
        c[SURFACE][cell] += inflow[cell];
        observer->sensitivity[BMS_UNCERTAIN_CURRENT][SURFACE][cell] += inflow[cell];
    }
    for (int node = 0; node < BMS_RADII; node++)
        FOR_EACH_CELL(cell, count) {
            c[node][cell] += f.gain[node] * surface[cell];
            observer->sensitivity[BMS_UNCERTAIN_INVERSION][node][cell] += f.gain[node] * surface[cell];
        }
    solve(&f, c, count);

    bms_lanes *by_diffusion = observer->sensitivity[BMS_UNCERTAIN_DIFFUSION];
    double coupling = elapsed / square(SPACING);
    for (int cell = 0; cell < count; cell++) {
        for (int node = 0; node < SURFACE; node++)
            by_diffusion[node][cell] +=
                coupling * ((node ? c[node - 1][cell] : 0.0) - 2.0 * c[node][cell] + c[node + 1][cell]);
        double slope = c[SURFACE][cell] + BOUNDARY_GAIN * (surface[cell] - c[SURFACE][cell]);
        by_diffusion[SURFACE][cell] +=
            2.0 * coupling * (c[SURFACE - 1][cell] - c[SURFACE][cell] + SPACING * slope) + inflow[cell] / diffusion;
        observer->age[cell] += elapsed;
    }
    for (int source = 0; source < BMS_UNCERTAINTIES; source++) {
        solve(&f, observer->sensitivity[source], count);
        FOR_EACH_CELL(cell, count)
            observer->exposure[source][cell] += elapsed * fabs(observer->sensitivity[source][SURFACE][cell]);
    }
}

bms_interval_result bms_interval_enclose(const bms_interval *observer, int cell)
{
    bms_interval_result result = {.surface.theta = observer->profile[SURFACE][cell]};
    for (int node = 0; node < BMS_RADII; node++)
        result.bulk.theta += weight(node) * radius(node) * observer->profile[node][cell] / BALL;
    double norm = 0.0, slope_norm = 0.0;
    for (int source = 0; source < BMS_UNCERTAINTIES; source++) {
        double squares = 0.0, slope_squares = 0.0, below = 0.0;
        for (int node = 0; node < BMS_RADII; node++) {
            double value = observer->sensitivity[source][node][cell];
            result.bulk.heuristic += UNCERTAINTY[source] * weight(node) * radius(node) * fabs(value) / BALL;
            squares += weight(node) * square(value);
            slope_squares += square(value - below) / SPACING;
            below = value;
        }
        result.surface.heuristic += UNCERTAINTY[source] * fabs(below);
        norm += UNCERTAINTY[source] * sqrt(squares);
        slope_norm += UNCERTAINTY[source] * sqrt(slope_squares);
        result.rank[source] = observer->exposure[source][cell] / larger(observer->age[cell], 1e-30);
    }
    /* Agmon's inequality (3.69) bounds the profile at every radius. */
    result.surface.analytical = sqrt(2.0 * norm * slope_norm);
    result.bulk.analytical = result.surface.analytical * 0.5 / BALL;
    return result;
}
