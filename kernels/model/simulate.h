/* The quick way through a log for the SPM and SPMe. Internal to the kernels. */
#ifndef BMS_SIMULATE_H
#define BMS_SIMULATE_H

#include "model/model.h"

/* As `bms_cell_simulate`, for a BMS_NONLINEAR model and a cell with no short. */
void bms_particles_simulate(const bms_model *model, bms_cell *cell, int rows, const double *dt_s,
                            const double *current_a, const double *surface_c, double *voltage_v, double *soc,
                            double *anode_v);

#endif
