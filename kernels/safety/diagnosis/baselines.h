/* What the diagnosis has learnt to be usual for this pack. */
#ifndef BMS_BASELINES_H
#define BMS_BASELINES_H

enum { BMS_LEAK_BINS = 16 }; /* of the median cell's SOC */

/* How far a cell's SOC lies from the median cell's. Only bounds are kept, since a flat curve gives no more. */
typedef struct {
    float least[BMS_LEAK_BINS];     /* the best lower bound seen in each bin, plus the usual loss until then */
    float seen_at_h[BMS_LEAK_BINS]; /* the running time of that, or 0 for none */
    double recent_v[2];             /* the two deviations before this one */
    double weight, low, high;       /* weighted sums over the open window */
    double last_loss, loss;         /* SOC certainly lost: by the last window alone, and as believed */
    double lost_since_h, first_loss, first_loss_at_h;
    double bled; /* the most SOC that a balancer has taken in the open window */
} bms_leak_baseline;

/* How much further than the others a cell moves at a step of load, in cell resistances at 25 degC. */
typedef struct {
    double last_v, last_drop_v, last_at_s;
    double excess, usual_excess, steps;
    double unsettled; /* how far the latest steps were from `excess` */
} bms_joint_baseline;

typedef struct {
    bms_leak_baseline leak;
    bms_joint_baseline joint;
    double usual_deviation_v, deviation_v; /* from the median cell: beside the usual sum, and lately */
} bms_cell_baseline;

typedef struct {
    double compared_at_s;
    double window_s, window_weight, window_soc; /* of the leaks' open window */
    double usual_sum_error_v, usual_pack_v;
} bms_pack_baseline;

#endif
