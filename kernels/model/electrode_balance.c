/* Finds a cell's stoichiometric windows from its three amounts. */
#include "model/equations.h"

#define PIECES 32768 /* then a piece lies within one straight part of each curve, or nearly */
#define NEWTON_STEPS 8

/* The rested cell along its range, which is counted in pieces from its fullest. */
typedef struct {
    const bms_model *model;
    double least_theta_p, piece, theta_n_at_0, theta_n_per_p;
} range;

BMS_INLINE double rested_v(const range *along, int pieces)
{
    double theta_p = along->least_theta_p + pieces * along->piece;
    return ocp_v(&along->model->positive, theta_p) -
           ocp_v(&along->model->negative, along->theta_n_at_0 - along->theta_n_per_p * theta_p);
}

/* Newton's method within a bracket, and bisection where that leaves the bracket or is slow. */
BMS_INLINE double theta_p_where(const range *along, double wanted_v, double guess)
{
    int first = 0, last = PIECES - 1;
    double place = (guess - along->least_theta_p) / along->piece;
    for (int step = 0;; step++) {
        int at = step < NEWTON_STEPS && within(place, first, last + 0.5) ? (int)place : (first + last) / 2;
        double high_v = rested_v(along, at), low_v = rested_v(along, at + 1);
        double share = (high_v - wanted_v) / larger(high_v - low_v, 1e-30);
        if (low_v > wanted_v && at < last)
            first = at + 1;
        else if (high_v <= wanted_v && at > first)
            last = at - 1;
        else
            return along->least_theta_p + (at + clamp(share, 0.0, 1.0)) * along->piece;
        place = at + share;
    }
}

void bms_balance_solve(const bms_model *model, bms_balance *balance)
{
    double at_0 = balance->lithium_ah / balance->negative_ah, per_p = balance->positive_ah / balance->negative_ah;
    double least = larger(0.0, (at_0 - 1.0) / per_p);
    range along = {model, least, (smaller(1.0, at_0 / per_p) - least) / PIECES, at_0, per_p};
    /* Wear hardly moves the cathode at full or the anode at empty. */
    double full = theta_p_where(&along, model->v_full, model->fresh.theta_p_full);
    double empty = theta_p_where(&along, model->v_min, (at_0 - model->fresh.theta_n_empty) / per_p);
    balance->theta_p_full = full;
    balance->theta_p_empty = larger(empty, full + 1e-3);
    balance->theta_n_full = (balance->lithium_ah - balance->theta_p_full * balance->positive_ah) / balance->negative_ah;
    balance->capacity_ah = (balance->theta_p_empty - balance->theta_p_full) * balance->positive_ah;
    balance->theta_n_empty = balance->theta_n_full - balance->capacity_ah / balance->negative_ah;
}
