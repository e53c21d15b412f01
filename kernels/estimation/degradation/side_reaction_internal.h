/* The main system of the side-reaction estimators. Internal. */
#ifndef BMS_SIDE_REACTION_INTERNAL_H
#define BMS_SIDE_REACTION_INTERNAL_H

#include "estimation/degradation/side_reaction.h"
#include "model/equations.h"

typedef struct {
    double voltage_v, bulk_v; /* the second is the open-circuit voltage */
    double anode_v;           /* under the film */
} bms_side_reaction_voltages;

/* `rate_a` and `soc_shift` stand for the first two unknowns. The film's drop is left out. */
bms_side_reaction_voltages bms_side_reaction_voltages_at(const bms_model *model, const bms_side_reaction_model *system,
                                                         double current_a, double rate_a, double soc_shift);

/* Returns the voltages at the step's end. */
bms_side_reaction_voltages bms_side_reaction_advance(const bms_model *model, const bms_side_reaction_setup *setup,
                                                     bms_side_reaction_model *system, double dt_s, double current_a,
                                                     const double *unknowns);

/* The model's lasting error at these voltages. */
double bms_side_reaction_model_error_v(const bms_tick *tick, const bms_side_reaction_setup *setup,
                                       const bms_side_reaction_model *system, bms_side_reaction_voltages at);

BMS_INLINE double bms_side_reaction_film_ohm(const bms_side_reaction_setup *setup,
                                             const bms_side_reaction_model *system, const double *unknowns)
{
    return unknowns[BMS_SIDE_REACTION_FILM] +
           (setup->film_ohm_per_ah * unknowns[BMS_SIDE_REACTION_RATE] + unknowns[BMS_SIDE_REACTION_GROWTH]) *
               system->drive_h;
}

#endif
