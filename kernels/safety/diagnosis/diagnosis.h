/* Diagnosis: finds the cell that behaves unlike the others, and unlike itself before. Errors of the model and of the
 * current sensor are common to all cells, so they cancel in the difference from the median cell. Internal. */
#ifndef BMS_DIAGNOSIS_H
#define BMS_DIAGNOSIS_H

#include "safety/safety.h"

#define LEAST_CELLS 3 /* with fewer, the median cannot tell which is the odd one */
#define RECENT_S 45.0 /* a reading serves for this long; slow boards send one in 36 s */

/* leak.c. Amounts of charge are in SOC. */
#define CHANNEL_ERROR_V 0.009   /* the most that a cheap board's channel differs from the median one */
#define SLOPED_ERROR_V 0.004    /* what is left of that on a sloped curve, where most of it is the same SOC all along */
#define DROP_SPREAD 0.1         /* of the drop, that differs between cells and does not show in a step */
#define EXCESS_ERROR 0.5        /* of the drop that is put down to a cell's own resistance */
#define UNREST_ERROR 0.2        /* of the drop's recent change, since cells are read in turn */
#define PLACE_ERROR 0.02        /* by which the curve's features may lie elsewhere, beyond the SOC's own bounds */
#define LEAK_WINDOW_S 300.0     /* over which the bounds are averaged */
#define CAPACITY_ALLOWANCE 0.35 /* a cell with this share less capacity is weak, and does not leak */
#define USUAL_LEAK_PER_H 0.0005 /* C/2000, that self-discharge and a board's supply may differ by */
#define OFF_LOSS 0.005          /* allowed for each restart, whose length is not known */
#define LEAST_LOSS 0.025        /* a smaller loss is not called a short; */
#define LEAST_PLATEAU_LOSS 0.07 /* on a flat curve a balancer that follows a channel's offset moves more than that */
#define PLAIN_IMBALANCE 0.15    /* beyond it the bounds also correct the SOC, which sees imbalance only at the ends */
#define CLEARED_SHARE 0.5       /* of those, below which the finding is withdrawn */
#define GRAVE_LOSS 0.15         /* lost since the first warning, */
#define GRAVE_LEAK_PER_H 0.02   /* at C/50 or more, makes a short grave: it then warms the cell as a 1C load does */
#define BALANCER_A 2.0          /* the most that a board's balancer draws, */
#define BALANCER_PER_H 0.005    /* and never over C/200, which is a quarter of a grave leak */
#define BALANCER_SAG_V 0.015    /* by which its current in the sense wires moves the cell's reading */

/* joint.c. Resistances are in those of the median cell. */
#define LEAST_STEP_V 0.004  /* of the mean cell; a smaller step is mostly noise */
#define FULL_STEP_V 0.008   /* a step of this size has half the weight of a large one */
#define LEAST_EXPLAINED 0.2 /* of a step, that a recent change of the current must account for */
#define STEP_GAIN 0.3       /* the share that a large step has in a cell's excess */
#define MOST_SURPRISE 1.5   /* that one step counts for, so that a glitch cannot make a loose joint */
#define BASELINE_STEPS 6.0  /* large ones, after which the excess is the pack's usual one, cables included */
#define LEAST_STEP_SOC 0.12 /* outside these, cells differ by their place on the curve */
#define MOST_STEP_SOC 0.93
#define LOW_SOC 0.25     /* below it a cell's own resistance climbs */
#define LOOSE_EXCESS 0.6 /* above the usual, which is a loose joint, */
#define USUAL_EXCESS_ERROR                                                                                             \
    0.4                     /* plus this share of the usual, since cables and cells follow the temperature unlike      \
                             */
#define BUILT_IN_EXCESS 6.0 /* no sound cable has more, so more is never usual */
#define GRAVE_EXCESS 3.0    /* above the usual; the joint then makes several times its cell's heat */

/* diagnosis.c */
#define DRIFT_V 0.025          /* of the cells' sum against the pack's voltage, beyond a board's noise */
#define PACK_DRIFT 0.0002      /* of the pack's voltage, by which its own sensor wanders */
#define GAIN_MISMATCH 0.005    /* of the pack voltage's change, between the sensors of the cells and of the pack */
#define DRIFT_MISMATCH 0.4     /* of the sum's drift; a cell whose own is this close explains it */
#define GRAVE_DRIFT_V 0.1      /* such a reading hides the cell's real distance from its limits */
#define SETTLED_SUM_S 300.0    /* of averaging, before the sum serves as the reference */
#define SETTLING_GAIN 0.5      /* the share of each comparison in a cell's deviation until then, to settle in time */
#define DEVIATION_TIME_S 300.0 /* over which that deviation is averaged afterwards */
#define IMBALANCE_SHARE 0.05   /* of the capacity, lost to imbalance, that is worth the owner's notice */
#define PLATEAU_IMBALANCE_SHARE 0.08 /* the same on a flat curve, where it is known less well */
#define DRIFTED_OFFSET_C 0.03        /* C-rate; about twice the worst offset expected of a sound sensor */
#define CABLE_EXCESS                                                                                                   \
    0.4 /* a cell that has always had this much more resistance has a cable, which hides its condition */
#define ABUSED_PROBABILITY 0.9 /* of a condition, before it is believed */

/* The median cell at the moment of a comparison. */
typedef struct {
    double soc, soc_error, most_soc, unloaded_v, drop_v, error_v;
} median_cell;

BMS_INLINE bms_cell_baseline *baseline_of(const bms_pack *pack, int cell)
{
    return &pack->cell_detectors[cell].baseline;
}

/* How far a balancer may have moved the cell's recent readings. */
BMS_INLINE double balancer_sag_v(const bms_pack *pack, int cell)
{
    return baseline_of(pack, cell)->leak.bled > 0.0 ? BALANCER_SAG_V : 0.0;
}

/* The part of `seen` that an active fault explains, if it still does. A baseline that is learnt anew, as after an
 * upgrade, must leave that out. */
BMS_INLINE double known_part(const bms_pack *pack, int cell, bms_fault fault, double seen)
{
    double evidence = slot_of(pack, cell)->active & BIT(fault) ? slot_of(pack, cell)->evidence[fault] : 0.0;
    return fabs(seen - evidence) < fabs(seen) ? evidence : 0.0;
}

/* Adds one deviation from the median cell to the open window. */
void bms_leak_add(bms_pack *pack, int cell, const median_cell *middle, double deviation_v, double error_v);

/* Closes the window, whose mean SOC was `soc`. A cell is `excused` if its reading is in doubt. */
void bms_leak_judge(bms_pack *pack, int cell, double soc, double window_s, int excused);

/* Returns the median of the cells' excess. */
double bms_joints_judge(bms_pack *pack);

#endif
