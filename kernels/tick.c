#include "model/equations.h"

BMS_VECTORISED int bms_pace_due(bms_pace *restrict pace, const bms_tick *restrict tick,
                                const bms_readings *restrict readings, double interval_s, bms_span *restrict span,
                                double *restrict stands_for_s)
{
    bms_span *pending = &pace->pending;
    bms_span_add(pending, &tick->span);
    /* Each cell has its own wait. With one for the block, some cells that are read in turn would never be heard. */
    int64_t due = interval_s == 0.0;
    FOR_EACH_CELL(cell, readings->count)
        due |= (readings->present[cell] > 0.0) & (pace->since_s[cell] + pending->dt_s >= interval_s);
    if (!due)
        return 0;
    *span = *pending;
    *pending = (bms_span){0};
    double dt_s = span->dt_s;
    FOR_EACH_CELL(cell, readings->count) {
        double since_s = pace->since_s[cell] + dt_s;
        stands_for_s[cell] = readings->present[cell] * larger(since_s, 1e-3);
        pace->since_s[cell] = (1.0 - readings->present[cell]) * since_s;
    }
    return 1;
}
