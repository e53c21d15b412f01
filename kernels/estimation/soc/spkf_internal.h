/* Access to one cell of the sigma-point filter. Internal. */
#ifndef BMS_SPKF_INTERNAL_H
#define BMS_SPKF_INTERNAL_H

#include "estimation/soc/spkf.h"
#include "model/equations.h"

/* These read `filter` and `cell` from the scope that uses them. */
#define X(i) filter->state[i][cell]
#define P(i, j) filter->covariance[packed(i, j, BMS_STATES)][cell]

enum { ELECTRODE_STATES = BMS_GAIN_P + 1 };

/* A cell's charge, and its gradients over the four electrode states. */
typedef struct {
    double left_ah, room_ah, soc, ah_per_theta_n, ah_per_theta_p;
    double soc_by[ELECTRODE_STATES], capacity_by[ELECTRODE_STATES];
} cell_charge;

BMS_INLINE cell_charge charge_of(const bms_spkf *filter, int cell, const bms_model *model)
{
    double per_gain_n = 1.0 / X(BMS_GAIN_N), per_gain_p = 1.0 / X(BMS_GAIN_P);
    double negative_ah = model->fresh.negative_ah * per_gain_n, positive_ah = model->fresh.positive_ah * per_gain_p;
    double left_ah = (X(BMS_THETA_N) - filter->theta_n_empty[cell]) * negative_ah;
    double room_ah = (X(BMS_THETA_P) - filter->theta_p_full[cell]) * positive_ah;
    double per_ah = 1.0 / larger(left_ah + room_ah, 0.05 * model->fresh.capacity_ah), soc = left_ah * per_ah;
    double by_left = (1.0 - soc) * per_ah, by_room = -soc * per_ah;
    return (cell_charge){
        left_ah,
        room_ah,
        soc,
        negative_ah,
        positive_ah,
        {by_left * negative_ah, by_room * positive_ah, -by_left * left_ah * per_gain_n,
         -by_room * room_ah * per_gain_p},
        {negative_ah, positive_ah, -left_ah * per_gain_n, -room_ah * per_gain_p},
    };
}

BMS_INLINE double covariance_of(const bms_spkf *filter, int cell, const double *first_by, const double *second_by)
{
    double sum = 0.0;
    FOR_RANGE(i, 0, ELECTRODE_STATES) {
        double row = 0.0;
        FOR_RANGE(j, 0, ELECTRODE_STATES)
            row += P(i, j) * second_by[j];
        sum += first_by[i] * row;
    }
    return sum;
}

#endif
