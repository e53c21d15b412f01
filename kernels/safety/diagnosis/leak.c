/* Finds an internal short: a cell that has certainly lost charge against the others, since it was last at this SOC.
 * Losing a lead does not count, because that is what a balancer is for. */
#include "safety/diagnosis/diagnosis.h"

#define BISECTIONS 11
#define LEAST_ROOM 1e-4

/* Only its differences matter. A flat curve is blurred, and has the knee that real cells show under charge. */
BMS_INLINE double curve_v(const bms_setup *setup, double soc)
{
    const bms_plateau_tuning *flat = &setup->plateau;
    if (!flat->used)
        return ocv_v(&setup->model, &setup->model.fresh, soc);
    double below_knee = smaller(soc, 1.0 - 2.0 * flat->knee_width),
           room = clamp(1.0 - soc, LEAST_ROOM, flat->knee_width);
    return ocv_v(&setup->model, &setup->model.fresh, below_knee) +
           lookup(flat->blur_v, BMS_CURVE_POINTS, clamp(below_knee, 0.0, 1.0)) +
           flat->knee_scale_v * fast_log(flat->knee_width / room);
}

enum { SIDES = 3 }; /* of the median cell's SOC: below, at and above it */

/* The searches go side by side, because each alone would wait on every look-up. */
BMS_INLINE void find_socs(const bms_setup *setup, const double voltage_v[2 * SIDES], double soc[2 * SIDES])
{
    double step = 0.25;
    for (int search = 0; search < 2 * SIDES; search++)
        soc[search] = 0.5;
    for (int trial = 0; trial < BISECTIONS; trial++, step *= 0.5)
        for (int search = 0; search < 2 * SIDES; search++)
            soc[search] += choose(curve_v(setup, soc[search]) < voltage_v[search], step, -step);
}

static double middle_of(double first, double second, double third)
{
    return clamp(first, smaller(second, third), larger(second, third));
}

void bms_follow_balancer(bms_pack *pack, const bms_inputs *inputs, double dt_s)
{
    if (!inputs->balancing)
        return;
    double per_h = smaller(BALANCER_A / pack->setup->model.fresh.capacity_ah, BALANCER_PER_H);
    double lowest_v = INFINITY;
    int named = 0;
    for (int cell = 0; cell < pack->setup->cells; cell++) {
        lowest_v = smaller(lowest_v, pack->cell_detectors[cell].raw_v);
        named += inputs->balancing[cell];
    }
    /* A short that has been found gets no allowance, which would put off its becoming grave. */
    for (int cell = 0; cell < pack->setup->cells; cell++) {
        /* An active balancer also names the lowest cell, which it feeds. That is where a leak would be. */
        int fed = named > 1 && pack->cell_detectors[cell].raw_v <= lowest_v;
        if (inputs->balancing[cell] && !fed && !suspected(pack, cell, BIT(BMS_INTERNAL_SHORT)))
            baseline_of(pack, cell)->leak.bled += per_h * dt_s / SECONDS_PER_HOUR;
    }
}

BMS_VECTORISED void bms_leak_add(bms_pack *pack, int cell, const median_cell *middle, double deviation_v,
                                 double error_v)
{
    bms_leak_baseline *leak = &baseline_of(pack, cell)->leak;
    /* One reading alone may be a glitch. Whichever of the two is nearer to no finding counts. */
    double steady_v = middle_of(deviation_v, leak->recent_v[0], leak->recent_v[1]), low = 1.0, high = -1.0;
    /* A cell that reads lower than a sag could make it is no cell that a balancer would choose. */
    double sag_v = deviation_v > -(error_v + BALANCER_SAG_V) ? balancer_sag_v(pack, cell) : 0.0;
    leak->recent_v[1] = leak->recent_v[0];
    leak->recent_v[0] = deviation_v;
    double soc[SIDES], wanted_v[2 * SIDES], found[2 * SIDES];
    for (int side = 0; side < SIDES; side++) {
        soc[side] = clamp(middle->soc + (side - 1) * middle->soc_error, 0.0, middle->most_soc);
        double level_v = curve_v(pack->setup, soc[side]);
        wanted_v[side] = level_v + smaller(steady_v, deviation_v) - error_v;
        wanted_v[SIDES + side] = level_v + larger(steady_v, deviation_v) + error_v + sag_v;
    }
    find_socs(pack->setup, wanted_v, found);
    for (int side = 0; side < SIDES; side++) {
        low = smaller(low, found[side] - soc[side]);
        high = larger(high, found[SIDES + side] - soc[side]);
    }
    double weight = 1.0 / square(middle->error_v);
    leak->weight += weight;
    leak->low += weight * low;
    leak->high += weight * high;
}

/* The most that the cell's SOC is known to have been above the median's, when that was at `soc`. */
static double best_before(const bms_leak_baseline *leak, double soc, double now_h, double *seen_at_h)
{
    double best = -INFINITY;
    for (int bin = 0; bin < BMS_LEAK_BINS; bin++) {
        double least =
            leak->least[bin] - USUAL_LEAK_PER_H * now_h - CAPACITY_ALLOWANCE * fabs(soc - (bin + 0.5) / BMS_LEAK_BINS);
        if (leak->seen_at_h[bin] > 0.0f && least > best) {
            best = least;
            *seen_at_h = leak->seen_at_h[bin];
        }
    }
    return best;
}

static void remember(bms_leak_baseline *leak, double soc, double low, double now_h)
{
    int bin = (int)clamp(soc * BMS_LEAK_BINS, 0.0, BMS_LEAK_BINS - 1.0);
    double least =
        smaller(low, 0.0) + USUAL_LEAK_PER_H * now_h - CAPACITY_ALLOWANCE * fabs(soc - (bin + 0.5) / BMS_LEAK_BINS);
    if (leak->seen_at_h[bin] == 0.0f || least > leak->least[bin]) {
        leak->least[bin] = (float)least;
        leak->seen_at_h[bin] = (float)now_h;
    }
}

void bms_leak_judge(bms_pack *pack, int cell, double soc, double window_s, int excused)
{
    const bms_setup *setup = pack->setup;
    bms_leak_baseline *leak = &baseline_of(pack, cell)->leak;
    double now_h = pack->shared->time_s / SECONDS_PER_HOUR, seen_at_h = now_h;
    for (int bin = 0; bin < BMS_LEAK_BINS; bin++)
        leak->least[bin] -= (float)leak->bled;
    leak->bled = 0.0;
    if (excused) {
        leak->loss = leak->last_loss = 0.0;
    } else if (leak->weight > 0.0) {
        double low = leak->low / leak->weight, high = leak->high / leak->weight;
        double before = best_before(leak, soc, now_h, &seen_at_h), loss = smaller(before - high, leak->last_loss);
        leak->last_loss = larger(before - high, 0.0);
        leak->lost_since_h = loss > leak->loss ? seen_at_h : leak->lost_since_h;
        /* Where the curve says nothing, what was found stands. It goes when the cell is seen back in line. */
        leak->loss = larger(leak->loss - USUAL_LEAK_PER_H * window_s / SECONDS_PER_HOUR, loss);
        leak->loss = clamp(leak->loss, 0.0, larger(-low, 0.0));
        remember(leak, soc, low, now_h);
        int plain = high < -PLAIN_IMBALANCE || low > PLAIN_IMBALANCE || suspected(pack, cell, BIT(BMS_INTERNAL_SHORT));
        if (on_plateau(setup) && plain)
            bms_imbalance_confine(pack, cell, soc, low, high);
    }
    leak->weight = leak->low = leak->high = 0.0;

    int known = suspected(pack, cell, BIT(BMS_INTERNAL_SHORT));
    int found = leak->loss > (setup->plateau.used ? LEAST_PLATEAU_LOSS : LEAST_LOSS) * (known ? CLEARED_SHARE : 1.0);
    if (!known) {
        leak->first_loss = leak->loss;
        leak->first_loss_at_h = now_h;
    }
    double per_h = leak->loss / larger(now_h - leak->lost_since_h, LEAK_WINDOW_S / SECONDS_PER_HOUR) + USUAL_LEAK_PER_H;
    double since = leak->loss - leak->first_loss;
    set_symptom(pack, cell, BMS_INTERNAL_SHORT, found,
                pack->cell_detectors[cell].rested_v / (per_h * setup->model.fresh.capacity_ah));
    int fast = since > larger(GRAVE_LOSS, GRAVE_LEAK_PER_H * (now_h - leak->first_loss_at_h));
    /* Copper dissolves in a cell that has run flat, and a charge then plates it into a worse short. */
    int flat = (slot_of(pack, cell)->active & BIT(BMS_UNDER_VOLTAGE)) != 0;
    set_grave(pack, cell, BMS_INTERNAL_SHORT, found && (fast || flat));
}
