/* Newton's method for the currents in a porous electrode. Its unknowns are the electrolyte's currents between nodes, so
 * the reactions add up to the cell's current exactly, however far it has converged. */
#include "plant/dfn_internal.h"

#define SETTLED_V 1e-7
#define MOST_TRIALS 60

enum { FACES = BMS_NODES - 1 };

BMS_INLINE void find_levels(const porous_problem *restrict problem, porous_solution *restrict at)
{
    nodes theta, open_v, fall_v;
    for (int node = 0; node < BMS_NODES; node++) {
        theta[node] = problem->idle_theta[node] - problem->theta_per_a * (at->reaction_a[node] - problem->side_a[node]);
        open_v[node] = ocp_v(problem->material, theta[node]);
        fall_v[node] = 1e6 * (open_v[node] - ocp_v(problem->material, theta[node] + 1e-6));
    }
    FOR_VECTOR(node, BMS_NODES) {
        double sites = reacting_share(theta[node]), per_a = 0.25 / (problem->exchange_a[node] * sqrt(sites));
        double drive = (at->reaction_a[node] - problem->side_a[node]) * per_a;
        double by_sites = choose(sites > 1e-3, drive * problem->theta_per_a * (0.5 - theta[node]) / sites, 0.0);
        at->level_v[node] = open_v[node] + problem->kinetic_v * fast_asinh(drive) + problem->offset_v[node] +
                            problem->linear_ohm[node] * at->reaction_a[node];
        at->slope_ohm[node] = larger(fall_v[node], 0.0) * problem->theta_per_a + problem->linear_ohm[node] +
                              problem->kinetic_v * larger(per_a + by_sites, 0.1 * per_a) / sqrt(1.0 + square(drive));
    }
}

/* Fills in the voltage that is left over round each loop between two nodes, and returns the sum of their squares. */
BMS_INLINE double find_gaps(const porous_problem *problem, porous_solution *at, double *gap_v)
{
    find_levels(problem, at);
    double liquid_a = 0.0, sum_v2 = 0.0;
    at->collector_v = at->level_v[FACES] + 0.5 * problem->current_a * problem->solid_ohm;
    for (int face = 0; face < FACES; face++) {
        liquid_a += at->reaction_a[face];
        double solid_v = (problem->current_a - liquid_a) * problem->solid_ohm;
        gap_v[face] = at->level_v[face + 1] - at->level_v[face] + solid_v - liquid_a * problem->liquid_ohm[face + 1];
        sum_v2 += square(gap_v[face]);
        at->collector_v += solid_v;
    }
    return sum_v2;
}

BMS_VECTORISED int bms_porous_solve(const porous_problem *problem, porous_solution *solution)
{
    nodes start_a = {0}, move_a = {0}, gap_v, own_ohm;
    double least_v2 = INFINITY, reach = 1.0;
    for (int trial = 0; trial < MOST_TRIALS; trial++) {
        double sum_v2 = find_gaps(problem, solution, gap_v);
        if (sum_v2 < square(SETTLED_V))
            return 1;
        if (sum_v2 < least_v2) {
            least_v2 = sum_v2;
            reach = smaller(2.0 * reach, 1.0);
            for (int face = 0; face < FACES; face++)
                own_ohm[face] = problem->solid_ohm + problem->liquid_ohm[face + 1];
            own_ohm[0] += solution->slope_ohm[0];
            own_ohm[FACES - 1] += solution->slope_ohm[FACES];
            solve_chain(FACES, own_ohm, solution->slope_ohm, gap_v);
            for (int node = 0; node < BMS_NODES; node++)
                move_a[node] = (node < FACES ? gap_v[node] : 0.0) - (node > 0 ? gap_v[node - 1] : 0.0);
            memcpy(start_a, solution->reaction_a, sizeof start_a);
        } else if (trial == 0) {
            return 0;
        } else {
            reach *= 0.25;
        }
        for (int node = 0; node < BMS_NODES; node++)
            solution->reaction_a[node] = start_a[node] + reach * move_a[node];
    }
    return 0;
}
