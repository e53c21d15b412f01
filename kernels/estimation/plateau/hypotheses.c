/* The plateau estimator's hypotheses. Some track the count, each with its own grade of sensor and of wear. The others
 * search the whole range for an SOC that has been lost, since one Gaussian cannot follow a staircase. Only tracking
 * teaches the offset and the capacity, so a wrong start or a contradiction is never laid on those. */
#include "estimation/plateau/plateau_internal.h"

enum { SOC = BMS_COUNT_SOC, STATES = BMS_COUNT_STATES };

/* Weighted sums of one state over filters. */
typedef struct {
    double weight, first, second, sharp_weight, sharp_first;
} moments;

static void add(moments *sums, double weight, double mean, double variance)
{
    /* The mean takes the squared weights, so that an unlikely hypothesis widens the bounds and no more. */
    double sharp = square(weight);
    *sums = (moments){sums->weight + weight, sums->first + weight * mean,
                      sums->second + weight * (larger(variance, 0.0) + square(mean)), sums->sharp_weight + sharp,
                      sums->sharp_first + sharp * mean};
}

static moments moments_of(const bms_count_filter *filters, int count, int state)
{
    moments sums = {0};
    for (const bms_count_filter *filter = filters; filter < filters + count; filter++)
        add(&sums, filter->weight, filter->state[state], COVARIANCE(filter, state, state));
    return sums;
}

static double variance_about(moments sums, double centre)
{
    return larger((sums.second - 2.0 * centre * sums.first) / sums.weight + square(centre), 0.0);
}

static double tracked(const bms_hypotheses *hypotheses, int state, double *variance)
{
    moments sums = moments_of(hypotheses->trackers, BMS_TRACKERS, state);
    *variance = variance_about(sums, sums.sharp_first / sums.sharp_weight);
    return sums.sharp_first / sums.sharp_weight;
}

bms_count bms_hypotheses_count(const bms_hypotheses *hypotheses)
{
    bms_count count;
    double unused;
    count.soc = tracked(hypotheses, SOC, &count.soc_variance);
    count.scale = tracked(hypotheses, BMS_COUNT_SCALE, &count.scale_variance);
    count.offset_c = tracked(hypotheses, BMS_COUNT_OFFSET, &count.offset_variance);
    count.drain_c = tracked(hypotheses, BMS_COUNT_DRAIN, &unused);
    count.drop = tracked(hypotheses, BMS_CURVE_DROP, &count.drop_variance);
    if (hypotheses->lost > 0.0) {
        moments both = {0}, found = moments_of(hypotheses->searchers, BMS_SEARCHERS, SOC);
        double found_soc = found.first / found.weight;
        add(&both, 1.0 - hypotheses->lost, count.soc, count.soc_variance);
        add(&both, hypotheses->lost, found_soc, variance_about(found, found_soc));
        count.soc = both.sharp_first / both.sharp_weight;
        count.soc_variance = variance_about(both, count.soc);
    }
    return count;
}

/* Returns what the weights added up to. */
static double normalise(bms_count_filter *filters, int count, double least_weight)
{
    double total = 1e-300;
    for (int index = 0; index < count; index++)
        total += filters[index].weight;
    for (int index = 0; index < count; index++)
        filters[index].weight = larger(filters[index].weight / total, least_weight);
    return total;
}

/* The one Gaussian with the mean and the covariance of these filters. */
static void merge(const bms_count_filter *filters, int count, bms_count_filter *merged)
{
    double total = moments_of(filters, count, SOC).weight;
    *merged = (bms_count_filter){0};
    for (int i = 0; i < STATES; i++)
        merged->state[i] = moments_of(filters, count, i).first / total;
    for (const bms_count_filter *filter = filters; filter < filters + count; filter++)
        for (int i = 0; i < STATES; i++)
            for (int j = 0; j <= i; j++)
                COVARIANCE(merged, i, j) += filter->weight / total *
                                            (COVARIANCE(filter, i, j) + (filter->state[i] - merged->state[i]) *
                                                                            (filter->state[j] - merged->state[j]));
}

static void begin_search(bms_hypotheses *hypotheses, const bms_plateau_tuning *tuning, double lost, double soc,
                         double variance)
{
    merge(hypotheses->trackers, BMS_TRACKERS, &hypotheses->searchers[0]);
    for (int index = BMS_SEARCHERS - 1; index >= 0; index--) {
        bms_count_filter *filter = &hypotheses->searchers[index];
        double at = (index + 0.5) / BMS_SEARCHERS;
        *filter = hypotheses->searchers[0];
        bms_count_place(filter, SOC, at, square(tuning->search_overlap / BMS_SEARCHERS));
        filter->weight = fast_exp(-0.5 * square(at - clamp(soc, 0.0, 1.0)) / variance) + tuning->uncounted_odds;
    }
    normalise(hypotheses->searchers, BMS_SEARCHERS, 0.0);
    hypotheses->lost = lost;
}

static void drop_search(bms_hypotheses *hypotheses)
{
    memset(hypotheses->searchers, 0, sizeof hypotheses->searchers);
    hypotheses->lost = 0.0;
}

/* If the search has won, the trackers take its SOC and what it found of the curve. */
static void end_search(bms_hypotheses *hypotheses)
{
    bms_count_filter found;
    merge(hypotheses->searchers, BMS_SEARCHERS, &found);
    for (int index = 0; hypotheses->lost > 0.5 && index < BMS_TRACKERS; index++)
        for (int i = 0; i < STATES; i++) {
            bms_count_filter *filter = &hypotheses->trackers[index];
            filter->state[i] = is_calibration(i) ? filter->state[i] : found.state[i];
            for (int j = 0; j <= i; j++)
                if (!is_calibration(i) || !is_calibration(j))
                    COVARIANCE(filter, i, j) = is_calibration(i) || is_calibration(j) ? 0.0 : COVARIANCE(&found, i, j);
        }
    hypotheses->confirmed = hypotheses->confirmed > 0.0 || hypotheses->lost > 0.5;
    drop_search(hypotheses);
}

void bms_hypotheses_place(bms_hypotheses *hypotheses, const bms_plateau_tuning *tuning, int state, double value,
                          double variance)
{
    for (int index = 0; index < BMS_TRACKERS; index++)
        bms_count_place(&hypotheses->trackers[index], state, value, variance);
    for (int index = 0; hypotheses->lost > 0.0 && index < BMS_SEARCHERS; index++)
        bms_count_place(&hypotheses->searchers[index], state, value, variance);
    if (state != SOC)
        return;
    hypotheses->lost = hypotheses->confirmed = 0.0;
    if (variance > square(tuning->lost_error))
        begin_search(hypotheses, tuning, 1.0, value, variance);
}

void bms_hypotheses_start(bms_hypotheses *hypotheses, const bms_plateau_tuning *tuning)
{
    for (int index = 0; index < BMS_TRACKERS; index++)
        bms_count_reset(&hypotheses->trackers[index], tuning, index);
    begin_search(hypotheses, tuning, 1.0, 0.5, INFINITY);
}

void bms_hypotheses_widen(bms_hypotheses *hypotheses, double soc_error)
{
    for (int index = 0; index < BMS_TRACKERS; index++)
        COVARIANCE(&hypotheses->trackers[index], SOC, SOC) += square(soc_error);
    for (int index = 0; hypotheses->lost > 0.0 && index < BMS_SEARCHERS; index++)
        COVARIANCE(&hypotheses->searchers[index], SOC, SOC) += square(soc_error);
}

void bms_hypotheses_predict(bms_hypotheses *hypotheses, const bms_setup *setup, bms_span span, double zero_s,
                            double most_soc)
{
    for (int index = 0; index < BMS_TRACKERS; index++) {
        bms_count_filter *filter = &hypotheses->trackers[index];
        double before = filter->state[SOC];
        bms_count_predict(filter, setup, setup->plateau.offset_c[index % BMS_SENSOR_GRADES], span, zero_s);
        filter->state[SOC] = smaller(filter->state[SOC], larger(before, most_soc));
    }
    for (int index = 0; hypotheses->lost > 0.0 && index < BMS_SEARCHERS; index++)
        bms_count_predict(&hypotheses->searchers[index], setup, setup->plateau.offset_c[0], span, zero_s);
}

/* A tracker that has been ruled out starts again from the best one, so that it is at hand if the sensor goes bad. */
static void revive(bms_hypotheses *hypotheses, const bms_plateau_tuning *tuning)
{
    const bms_count_filter *best = hypotheses->trackers;
    for (int index = 1; index < BMS_TRACKERS; index++)
        best = hypotheses->trackers[index].weight > best->weight ? &hypotheses->trackers[index] : best;
    for (int index = 0; index < BMS_TRACKERS; index++) {
        bms_count_filter *filter = &hypotheses->trackers[index], fresh;
        if (filter->weight > tuning->least_odds)
            continue;
        bms_count_reset(&fresh, tuning, index);
        *filter = *best;
        filter->weight = tuning->revival_factor * tuning->least_odds;
        for (int state = BMS_COUNT_SCALE; is_calibration(state); state++)
            COVARIANCE(filter, state, state) =
                larger(COVARIANCE(filter, state, state), COVARIANCE(&fresh, state, state));
    }
}

/* Weighs the trackers by their likelihoods, and returns the mean one. */
static double reweigh(bms_hypotheses *hypotheses, const bms_plateau_tuning *tuning, const double *likelihoods,
                      learning learns)
{
    double mean = 0.0;
    for (int first = 0; first < BMS_TRACKERS; first += BMS_SENSOR_GRADES) {
        bms_count_filter *same_capacity = &hypotheses->trackers[first];
        double before = moments_of(same_capacity, BMS_SENSOR_GRADES, SOC).weight, after = 0.0;
        for (int grade = 0; grade < BMS_SENSOR_GRADES; grade++)
            after += same_capacity[grade].weight * likelihoods[first + grade];
        mean += after;
        /* Small differences would add up over months, and move the SOH of a pack that is never drawn on. */
        double kept = learns == LEARNS_CAPACITY ? 1.0 : before / larger(after, 1e-300);
        for (int grade = 0; learns > LEARNS_SOC && grade < BMS_SENSOR_GRADES; grade++)
            same_capacity[grade].weight *= likelihoods[first + grade] * kept;
    }
    normalise(hypotheses->trackers, BMS_TRACKERS, tuning->least_odds);
    revive(hypotheses, tuning);
    return mean;
}

static double track(bms_hypotheses *hypotheses, const bms_setup *setup, const observation *seen)
{
    double likelihoods[BMS_TRACKERS], unused;
    /* The capacity is the way from full to some place on the curve. The middle serves only while full is fresh. */
    double deep_soc =
        seen->since_full_s < setup->plateau.fresh_full_s ? setup->plateau.shallow_soc : setup->plateau.deep_soc;
    int shallow = isinf(seen->since_full_s) || tracked(hypotheses, SOC, &unused) > deep_soc;
    learning learns = hypotheses->lost > 0.0 || hypotheses->confirmed == 0.0 ? LEARNS_SOC
                      : shallow                                              ? LEARNS_SENSOR
                                                                             : LEARNS_CAPACITY;
    for (int index = 0; index < BMS_TRACKERS; index++)
        likelihoods[index] = 1e-200 + bms_count_observe(&hypotheses->trackers[index], setup, seen, learns);
    /* A wrong curve can look like a broken sensor, so only a full charge may speak for that. */
    for (int broken = BMS_SENSOR_GRADES - 1; broken < BMS_TRACKERS; broken += BMS_SENSOR_GRADES)
        likelihoods[broken] = smaller(likelihoods[broken], larger(likelihoods[broken - 1], likelihoods[broken - 2]));
    return reweigh(hypotheses, &setup->plateau, likelihoods, learns);
}

static double search(bms_hypotheses *hypotheses, const bms_setup *setup, const observation *seen)
{
    for (int index = 0; index < BMS_SEARCHERS; index++)
        hypotheses->searchers[index].weight *=
            bms_count_observe(&hypotheses->searchers[index], setup, seen, LEARNS_SOC);
    return normalise(hypotheses->searchers, BMS_SEARCHERS, setup->plateau.least_odds);
}

static double lost_after(const bms_hypotheses *hypotheses, double searched, double counted)
{
    return hypotheses->lost * searched /
           larger(hypotheses->lost * searched + (1.0 - hypotheses->lost) * counted, 1e-300);
}

void bms_hypotheses_observe(bms_hypotheses *hypotheses, const bms_setup *setup, const observation *seen,
                            double odds_of_loss)
{
    const bms_plateau_tuning *tuning = &setup->plateau;
    if (hypotheses->lost == 0.0) {
        bms_count_filter whole;
        merge(hypotheses->trackers, BMS_TRACKERS, &whole);
        double anywhere = bms_count_anywhere(&whole, setup, seen);
        if (odds_of_loss * anywhere > tuning->search_odds * bms_count_observe(&whole, setup, seen, LEARNS_SOC))
            begin_search(hypotheses, tuning, odds_of_loss, 0.5, INFINITY);
    }
    double counted = hypotheses->lost < 1.0 ? track(hypotheses, setup, seen) : 0.0;
    if (hypotheses->lost == 0.0)
        return;
    double searched = search(hypotheses, setup, seen);
    hypotheses->lost = hypotheses->lost < 1.0 ? larger(lost_after(hypotheses, searched, counted), 1e-9) : 1.0;
    if (bms_hypotheses_count(hypotheses).soc_variance < square(tuning->found_error))
        end_search(hypotheses);
}

void bms_hypotheses_anchor(bms_hypotheses *hypotheses, const bms_plateau_tuning *tuning, double soc, double variance)
{
    int comparable = hypotheses->confirmed > 0.0 && hypotheses->lost <= 0.5;
    drop_search(hypotheses);
    hypotheses->confirmed = 1.0;
    if (!comparable) {
        for (int index = 0; index < BMS_TRACKERS; index++)
            bms_count_restart(&hypotheses->trackers[index], soc, variance);
        return;
    }
    double likelihoods[BMS_TRACKERS];
    for (int index = 0; index < BMS_TRACKERS; index++)
        likelihoods[index] = bms_count_anchor(&hypotheses->trackers[index], tuning, soc, variance);
    reweigh(hypotheses, tuning, likelihoods, LEARNS_SENSOR);
}
