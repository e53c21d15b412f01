/* Zhou's two stages in one. The retrospective input is the model's plus the innovation over its Markov parameter, and a
 * Kalman filter regresses the unknowns on it. Multiplied through by that parameter, it needs no division by it. */
#include "estimation/degradation/side_reaction.h"
#include "maths.h"

#define CHANCE_ERRORS 4.0 /* a misfit this far beyond the foreseen one shows an error that was not stated */
#define HIDDEN_ERROR 5.0  /* of such an error, the estimate may have taken in this many times what is left to see */

static void project(const bms_side_reaction_filter *filter, const double *weights, double *projected)
{
    FOR_RANGE(j, 0, BMS_SIDE_REACTION_UNKNOWNS) {
        projected[j] = 0.0;
        FOR_RANGE(i, 0, BMS_SIDE_REACTION_UNKNOWNS)
            projected[j] += weights[i] * filter->root[i][j];
    }
}

void bms_side_reaction_start_filter(bms_side_reaction_filter *filter, const double *prior_errors)
{
    *filter = (bms_side_reaction_filter){0};
    FOR_RANGE(i, 0, BMS_SIDE_REACTION_UNKNOWNS)
        filter->root[i][i] = prior_errors[i];
}

/* Potter's square-root form, since a good sensor shrinks a variance by more than a double resolves. */
void bms_side_reaction_update(bms_side_reaction_filter *filter, const bms_side_reaction_reading *reading)
{
    double projected[BMS_SIDE_REACTION_UNKNOWNS], unexplained_v[BMS_SHAPED_ERRORS];
    project(filter, reading->volts_by, projected);
    double error_v2 = reading->white_v2 + reading->lasting_v2,
           total_v2 = error_v2 + dot_product(projected, projected, BMS_SIDE_REACTION_UNKNOWNS);
    double shrink = 1.0 / (1.0 + sqrt(error_v2 / total_v2));
    FOR_RANGE(source, 0, BMS_SHAPED_ERRORS)
        unexplained_v[source] = reading->shaped_v[source] -
                                dot_product(reading->volts_by, filter->bias[source], BMS_SIDE_REACTION_UNKNOWNS);
    FOR_RANGE(i, 0, BMS_SIDE_REACTION_UNKNOWNS) {
        double gain = dot_product(filter->root[i], projected, BMS_SIDE_REACTION_UNKNOWNS) / total_v2;
        filter->mean[i] += gain * reading->innovation_v;
        FOR_RANGE(source, 0, BMS_SHAPED_ERRORS)
            filter->bias[source][i] += gain * unexplained_v[source];
        FOR_RANGE(j, 0, BMS_SIDE_REACTION_UNKNOWNS)
            filter->root[i][j] -= shrink * gain * projected[j];
    }
    filter->readings += 1.0;
    filter->lasting += reading->lasting_v2 / error_v2;
    FOR_RANGE(source, 0, BMS_SHAPED_ERRORS)
        filter->shaped += square(unexplained_v[source]) / total_v2;
    double innovation = reading->innovation_v / sqrt(total_v2);
    filter->misfit += square(innovation);
    filter->carried_misfit += innovation * filter->last_innovation;
    filter->last_innovation = innovation;
}

/* The covariance is the inverse of the Fisher information. By Cauchy and Schwarz, an error of unknown shape moves the
 * estimate by no more than that times its sum of squares. This is Zhou's (3.63), for many readings. */
double bms_side_reaction_variance(const bms_side_reaction_filter *filter, const double *weights)
{
    double projected[BMS_SIDE_REACTION_UNKNOWNS];
    project(filter, weights, projected);
    double chance = CHANCE_ERRORS * sqrt(filter->readings + 4.0);
    double white = larger((filter->misfit - filter->carried_misfit) / (filter->readings + chance), 1.0);
    double unstated =
        filter->carried_misfit - white * chance - square(CHANCE_ERRORS) * (filter->lasting + filter->shaped);
    double variance = dot_product(projected, projected, BMS_SIDE_REACTION_UNKNOWNS) *
                      (white + filter->lasting + square(HIDDEN_ERROR) * larger(unstated, 0.0));
    FOR_RANGE(source, 0, BMS_SHAPED_ERRORS)
        variance += square(dot_product(weights, filter->bias[source], BMS_SIDE_REACTION_UNKNOWNS));
    return variance;
}
