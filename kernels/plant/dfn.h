/* The Doyle-Fuller-Newman model, with the side reaction and film growth of Arora et al. 1999. It is a plant for the
 * estimators to be tested against; none of them uses it. */
#ifndef BMS_DFN_H
#define BMS_DFN_H

#include "model/model.h"

enum {
    BMS_NODES = 16,        /* finite volumes across each layer */
    BMS_SPHERE_MODES = 12, /* of diffusion in each node's particle */
    BMS_SALT_SPAN = 4,     /* the electrolyte's tables run from no salt to this many times the initial */
    BMS_SALT_POINTS = 41
};
enum { BMS_ANODE, BMS_CATHODE, BMS_SEPARATOR, BMS_LAYERS };

/* Of a whole layer. */
typedef struct {
    double liquid_m3, path_per_m; /* the second, over a conductivity, is the resistance of its pores */
    double solid_ohm;
} bms_layer;

/* Values hold at 25 degC. Each `*_k` is an activation energy over the gas constant. */
typedef struct {
    bms_model model; /* its ohmic and lagged resistances are only what the layers do not explain */
    bms_layer layer[BMS_LAYERS];
    double salt_mol_per_m3, transference;
    double conductivity_s_per_m[BMS_SALT_POINTS], conductivity_k;
    double diffusivity_m2_per_s[BMS_SALT_POINTS], diffusivity_k;
    double mode_share[BMS_SPHERE_MODES], mode_rate[BMS_SPHERE_MODES]; /* rates are per diffusion time */
    double side_a, side_k, side_v, side_transfer;                     /* the side reaction's Tafel law */
    double film_ohm_per_ah;                                           /* of lithium that it has taken */
    double lowest_v, highest_v;
} bms_dfn;

/* Nodes run from the current collector to the separator. */
typedef struct {
    double excess[BMS_NODES];                 /* of a particle's mean stoichiometry over the electrode's */
    double lead[BMS_SPHERE_MODES][BMS_NODES]; /* how far its surface lies below its mean */
    double reaction_a[BMS_NODES];             /* into the electrolyte */
    double side_a[BMS_NODES], lost_ah[BMS_NODES];
} bms_porous_electrode;

typedef enum { BMS_RUNNING, BMS_TOO_LOW, BMS_TOO_HIGH, BMS_OUT_OF_SALT } bms_ending;

/* What a `bms_cell` lacks for this model. All zeros is a rested, unaged cell. */
typedef struct {
    bms_porous_electrode electrode[2];
    double salt_excess[BMS_LAYERS * BMS_NODES]; /* as a share of the initial, from the anode's collector on */
    bms_ending ending;                          /* why the last step stopped short, if it did */
    double refused_a;                           /* the current at which it was cut off */
} bms_interior;

/* Like `bms_cells_step`. Returns the number, from 1, of the first cell that stopped short, or else 0. */
int bms_dfn_cells_step(const bms_dfn *dfn, bms_cell *cells, bms_interior *interiors, int count, double dt_s,
                       double current_a, double ambient_c);

/* Like `bms_cell_simulate`. A cell that stops short is cut off, and rests until the current stops or turns. `endings`
 * gets a `bms_ending` for each row. */
void bms_dfn_simulate(const bms_dfn *dfn, bms_cell *cell, bms_interior *interior, int rows, const double *dt_s,
                      const double *current_a, const double *surface_c, double *voltage_v, double *soc, double *anode_v,
                      int *endings);

#endif
