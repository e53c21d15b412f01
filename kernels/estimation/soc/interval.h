/* The sensitivity-based interval observer (Perez 2016, chapter 3): a backstepping observer of diffusion in the anode's
 * particle, and its derivatives by four uncertain parameters. Radius and time are normalised by R and R^2/D. */
#ifndef BMS_INTERVAL_H
#define BMS_INTERVAL_H

#include "estimation/condition_bank.h"

enum { BMS_RADII = 16 }; /* evenly spaced; the last is the surface, and the centre is not stored */

/* Factors that are nominally 1: Perez's epsilon, q, gamma and delta. */
enum {
    BMS_UNCERTAIN_DIFFUSION,
    BMS_UNCERTAIN_CURRENT,
    BMS_UNCERTAIN_INVERSION,
    BMS_UNCERTAIN_START,
    BMS_UNCERTAINTIES
};

typedef struct {
    bms_lanes profile[BMS_RADII]; /* radius times stoichiometry */
    bms_lanes sensitivity[BMS_UNCERTAINTIES][BMS_RADII];
    bms_lanes exposure[BMS_UNCERTAINTIES],
        age;                        /* integrals over time of each sensitivity's size at the surface, and of 1 */
    bms_lanes seen_soc, seen_error; /* what the last reading implied, counted on since */
    bms_lanes inversion_error;      /* `seen_error`, as the observer has taken it in */
    bms_lanes placed;               /* 1 once the cell has been started */
} bms_interval;

/* A stoichiometry, and the half widths of its two intervals. */
typedef struct {
    double theta, heuristic, analytical;
} bms_enclosure;

typedef struct {
    bms_enclosure bulk, surface;
    double rank[BMS_UNCERTAINTIES]; /* each sensitivity's mean size at the surface since the start */
} bms_interval_result;

/* Starts one cell with an even stoichiometry. */
void bms_interval_place(bms_interval *observer, int cell, double theta);

/* One implicit step, stable for any `elapsed`. For each cell, `moved` is the stoichiometry that the current brought in
 * and `surface` the one that the voltage implies. `diffusion` is epsilon, which is 1 except in a sweep. */
void bms_interval_advance(bms_interval *observer, int count, double elapsed, double diffusion, const double *moved,
                          const double *surface);

bms_interval_result bms_interval_enclose(const bms_interval *observer, int cell);

/* The same observer in a pack's terms. `added` is each cell's added resistance, as a share of the file's. */
void bms_interval_start(bms_interval *observer, int cell, const bms_believed_cells *cells, double soc_variance);
void bms_interval_step(bms_interval *observer, const bms_tick *tick, const bms_readings *readings,
                       const bms_believed_cells *cells, const double *added);

/* Overwrites the SOC, and the half width of its interval, of each cell that has been started and awaits no check. */
void bms_interval_report(const bms_interval *observer, int count, const bms_believed_cells *cells,
                         const double *belief_variance, double *soc, double *margin);

#endif
