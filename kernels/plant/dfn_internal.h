/* What the DFN's time stepping and its porous electrodes share. Internal. */
#ifndef BMS_DFN_INTERNAL_H
#define BMS_DFN_INTERNAL_H

#include "model/equations.h"
#include "plant/dfn.h"

typedef double nodes[BMS_NODES];

/* One electrode over one step. A node's `level` is its solid's potential over the electrolyte's, plus the salt's
 * diffusion potential. Between nodes it changes by ohmic drops alone, and it rises with the node's reaction. */
typedef struct {
    const bms_electrode *material;
    double current_a, kinetic_v, solid_ohm; /* the last is from one node to the next */
    nodes liquid_ohm;                       /* from the node before */
    nodes idle_theta, exchange_a;           /* the surface with no intercalation; at half lithiation */
    double theta_per_a;
    nodes side_a;
    nodes offset_v, linear_ohm; /* the film's and the salt's part of the level */
} porous_problem;

typedef struct {
    nodes reaction_a, level_v, slope_ohm;
    double collector_v; /* the level of the last node, carried through the solid to the current collector */
} porous_solution;

/* Shares the current out among the nodes, starting from `reaction_a`. Returns whether that converged. */
int bms_porous_solve(const porous_problem *problem, porous_solution *solution);

/* Solves a chain of nodes that are each tied to ground by `own`, and to the one before by `link`, in place of `source`.
 * The first link, and one after the last node, are not used. */
BMS_INLINE void solve_chain(int count, const double *own, const double *link, double *source)
{
    double passed[BMS_LAYERS * BMS_NODES], back = 0.0, carried = 0.0;
    for (int node = 0; node < count; node++) {
        double onward = node + 1 < count ? link[node + 1] : 0.0, per_tie = 1.0 / (own[node] + back + onward);
        source[node] = (source[node] + carried) * per_tie;
        passed[node] = onward * per_tie;
        back = (own[node] + back) * passed[node];
        carried = onward * source[node];
    }
    for (int node = count - 2; node >= 0; node--)
        source[node] += passed[node] * source[node + 1];
}

#endif
